"""Takes secrets out of text before it is cut, stored or shown. All redaction is in this package.

An agent serves one run, so it adds that run's secrets to `PROCESS`. Other processes leave it empty.
"""

import re
from typing import BinaryIO

from testbed.redaction.redactor import MASK, Redactor

__all__ = ["MASK", "PROCESS", "Redactor", "last_lines", "printable", "redact"]

PROCESS = Redactor()

_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_WORD_CHARACTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-+%"
# Text is searched this far beyond a cut. That is more than any secret's length, and bounds the work for a huge message.
_BEYOND_CUT = 20_000


def redact(text: str) -> str:
    """The text without what its syntax shows to be secret, and without the secrets that this process knows."""
    return PROCESS.redact(text)


def printable(text: str, most: int) -> str:
    """A page's or a program's words as one line of at most this length, with no secret and no terminal code.

    The cut never divides a word, since half of a secret would not be recognised if it is learnt later.
    """
    text = _TERMINAL_CODE.sub("", text[: most + _BEYOND_CUT])
    text = PROCESS.redact_message(text)
    if len(text) > most:
        kept = text[: most - 1]
        if text[most - 1] in _WORD_CHARACTERS:
            kept = kept.rstrip(_WORD_CHARACTERS)
        text = f"{kept}…"
    return "".join(sign if sign.isprintable() else " " for sign in text).strip()


def last_lines(file: BinaryIO, most_bytes: int = 1 << 16) -> list[str]:
    """The whole lines at the end of a log. The end of a longer line lacks what would show a secret in it."""
    start = max(0, file.seek(0, 2) - most_bytes)
    file.seek(start)
    lines = file.read().decode(errors="replace").rstrip().splitlines()
    return lines[1:] if start else lines
