"""The names that other modules still import."""

from testbed.redaction import printable
from testbed.redaction import redact as hide

__all__ = ["hide", "printable"]
