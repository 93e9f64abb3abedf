"""Redacts what a program wrote: its output, its errors and its text files."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

from testbed.redaction.redactor import Redactor

_BLOCK_BYTES = 1 << 20
_SNIFFED_BYTES = 8192


def is_text(path: Path) -> bool:
    with path.open("rb") as file:
        return b"\0" not in file.read(_SNIFFED_BYTES)


def learn_from(source: IO[bytes], redactor: Redactor) -> None:
    """Let the redactor learn the secrets that the log's syntax shows."""
    for text, rest in _blocks(source):
        redactor.learn(text)
        if rest:
            return


def copy_redacted(source: IO[bytes], target: IO[bytes], redactor: Redactor) -> None:
    """Copy a whole log. From its first zero byte on it is media or other data, which keeps its length."""
    for text, rest in _blocks(source):
        target.write(redactor.redact(text).encode(errors="surrogateescape"))
        target.write(redactor.redact_binary(rest))


def redact_file(path: Path, redactor: Redactor) -> None:
    """Replace the file with a redacted copy that has the same permissions."""
    unfinished = path.with_name(f".{path.name}.part")
    with path.open("rb") as source, unfinished.open("wb") as target:
        copy_redacted(source, target, redactor)
    unfinished.chmod(path.stat().st_mode)
    unfinished.replace(path)


def _blocks(source: IO[bytes]) -> Iterator[tuple[str, bytes]]:
    """Whole lines at a time: those that are text, and those from the first zero byte on."""
    source.seek(0)
    is_binary = False
    while block := source.read(_BLOCK_BYTES) + source.readline(_BLOCK_BYTES):
        if is_binary:
            yield "", block
            continue
        end = len(block)
        if b"\0" in block:
            is_binary = True
            end = block.rfind(b"\n", 0, block.index(b"\0")) + 1
        yield block[:end].decode(errors="surrogateescape"), block[end:]
