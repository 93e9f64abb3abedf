"""How many further attempts an invalid run gets."""

DEFAULT_RETRIES = 2
MAX_RETRIES = 20
