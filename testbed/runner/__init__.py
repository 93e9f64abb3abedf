"""Many runs: an experiment, its pool, a search, and scoring them again."""
