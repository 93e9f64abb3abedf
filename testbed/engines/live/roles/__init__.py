"""The agents of a live run. Each takes a job, says when it is ready, and gives back files and a report."""
