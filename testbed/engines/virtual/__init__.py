"""Runs on a clock that jumps ahead."""
