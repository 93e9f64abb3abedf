"""MOS models and statistics: pure functions."""
