"""The built-in RTP player."""
