"""Streaming over HTTP: the logic of the built-in player, and the cap that the origin may set."""
