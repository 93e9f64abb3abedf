"""Chromium for the web players, and the watching of its pages."""
