"""A private screen for a desktop player, and the reading of it."""
