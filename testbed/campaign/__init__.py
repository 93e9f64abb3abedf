"""Scenarios that run night after night, and their schedule."""
