"""Runs in real time, in namespaces: the sandbox, its agents, and their conductor."""
