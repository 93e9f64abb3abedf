"""The built-in origin's live stream, without I/O."""
