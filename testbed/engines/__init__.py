"""One run: the choice of engine, the job, and the record and verdict that it leaves."""
