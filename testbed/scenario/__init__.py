"""Scenario files: schema, units, loading, traces and sweep expansion."""
