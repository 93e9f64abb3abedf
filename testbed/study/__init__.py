"""Subjective tests: plans, stimuli, the rating pages, votes and their statistics."""
