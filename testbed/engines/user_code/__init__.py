"""Runs users' own Python: ABR rules, sender policies and page scripts."""
