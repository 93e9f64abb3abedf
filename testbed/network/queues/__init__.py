"""The queues that can stand before a rate limit, a file each. `scenario/queues.py` has their table."""
