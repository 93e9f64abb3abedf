"""One run, many runs, and the verdict on a run."""
