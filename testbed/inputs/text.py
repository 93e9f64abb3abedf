"""The one reader for the text files that users hand us."""

import codecs
import os
import re
import warnings
from pathlib import Path

from testbed.errors import InputError, InputWarning, unreadable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\3\4": ("a workbook or a ZIP archive", "save the sheet as CSV, or unpack it"),
    b"\xd0\xcf\x11\xe0": ("a workbook", "save the sheet as CSV"),
    b"\x1f\x8b": ("compressed by gzip", "unpack it"),
    b"MATLAB 5": ("MATLAB's", "write the matrix as CSV, with writematrix"),
    b"{\\rtf": ("rich text", "save it as plain text"),
}
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5\xd0\xd1][\x80-\xbf]|[\xe2-\xef][\x80-\xbf]{2}")


def read_text(path: Path, limit_bytes: int, has_words: bool = True) -> str:
    """A file's text with Unix line ends. It may be UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252.

    No file says which code page it has, so that guess is told, unless the file has only numbers that matter.
    """
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size, and one read of the limit would set that much memory aside.
            size, data = os.fstat(file.fileno()).st_size, bytearray()
            while max(size, len(data)) <= limit_bytes and (part := file.read(1 << 20)):
                data += part
    except OSError as error:
        raise unreadable(error, path) from None
    if max(size, len(data)) > limit_bytes:
        raise InputError(f"the file is over {limit_bytes // 10**6} MB", "check that it is the right file", str(path))
    for mark, (what, mend) in _NOT_TEXT.items():
        if data.startswith(mark):
            raise InputError(f"this is not a text file, but {what}", mend, str(path))
    text = _decoded(data, path, has_words)
    if "\0" in text:
        raise InputError("this is not a text file: it holds a zero byte", "save it as UTF-8 text", str(path))
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a")
    # Copied from a page of Markdown, with its fence. The lines keep their numbers.
    if (fence := re.match(r"\s*```\w*(?=\n)", text)) and text.rstrip().endswith("\n```"):
        return "\n" * fence[0].count("\n") + text.rstrip()[fence.end() : -3]
    return text


def _decoded(data: bytearray, path: Path, has_words: bool) -> str:
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if not marked and 0 in data[:2]:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        at = error.start
    where = f"{path}:{data.count(10, 0, at) + 1}"
    if 0 in data[:4096] and not data.startswith(tuple(mark for mark, _ in _MARKS)):
        raise InputError("this is not a text file", "check that it is the right file", str(path))
    if not marked and not has_words:
        return data.decode("cp1252", "replace")
    if marked or not data[:at].isascii() or _UTF8_LETTER.search(data):
        raise InputError("a byte here does not fit the encoding of the rest", "save the file as UTF-8", where)
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise InputError("the text is neither Unicode nor Windows-1252", "save the file as UTF-8", where) from None
    sample = text[max(text.rfind("\n", 0, at) + 1, at - 20) : at + 20].splitlines()[0]
    said = f"{where}: not UTF-8, so read as Windows-1252: '{sample}'. If that is garbled, save the file as UTF-8"
    warnings.warn(said, InputWarning, stacklevel=1)
    return text
