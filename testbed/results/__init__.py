"""The files on disk: the only code that knows their names and columns."""
