"""Figures and HTML, made from stored results only."""
