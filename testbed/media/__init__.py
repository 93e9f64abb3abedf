"""The video that a run streams: making it, keeping it and decoding it."""
