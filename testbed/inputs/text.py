"""The one reader for the text files that users hand us."""

import os
from pathlib import Path

import charset_normalizer

from testbed.errors import InputError, unreadable

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252"]


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """Returns the content of a file or a pipe, and refuses one that is over the limit."""
    data = bytearray()
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size, and one read of the limit would set that much memory aside.
            size = os.fstat(file.fileno()).st_size
            while max(size, len(data)) <= limit_bytes and (part := file.read(1 << 20)):
                data += part
    except OSError as error:
        raise unreadable(error, path) from None
    if max(size, len(data)) > limit_bytes:
        raise InputError(f"the file is over {limit_bytes // 10**6} MB", "check that it is the right file", str(path))
    return bytes(data)


def read_text(path: Path, limit_bytes: int) -> str:
    """Returns a file's text, with Unix line ends and plain spaces. It may be UTF-8, UTF-16, UTF-32 or Windows-1252."""
    readings = charset_normalizer.from_bytes(read_bytes(path, limit_bytes), cp_isolation=_ENCODINGS)
    # The library's own first choice is Windows-1252 for some UTF-8 files, such as one with a single Cyrillic name.
    decoded = min(readings, key=lambda reading: reading.encoding != "utf_8", default=None)
    if decoded is None or "\0" in str(decoded):
        fix = "check that it is the right file, unpack it if it is compressed, and save it as UTF-8 text"
        raise InputError("this is not a text file in Unicode or Windows-1252", fix, str(path))
    text = str(decoded).replace("\r\n", "\n").replace("\r", "\n")
    # Joined files have a byte-order mark in the middle, and DOS programs end a file with Ctrl-Z.
    return text.replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a")
