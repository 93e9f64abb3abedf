"""Servers and players. They take bytes and the time, and give back packets, events and their next deadline."""
