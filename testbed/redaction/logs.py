"""Redacts what a program wrote: its output, its errors and its text files."""

import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout
from io import TextIOBase
from pathlib import Path
from typing import IO, Any, TextIO

from testbed.redaction import PROCESS, Redactor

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


def copy_redacted(source: IO[bytes], target: IO[bytes], redactor: Redactor) -> bool:
    """Copy a whole log, and return whether it had a secret.

    From its first zero byte on it is media or other data, which keeps its length.
    """
    changed = False
    for text, rest in _blocks(source):
        new_text = redactor.redact(text, is_data=True)
        new_rest = redactor.redact_binary(rest)
        changed = changed or new_text != text or new_rest != rest
        target.write(new_text.encode(errors="surrogateescape") + new_rest)
    return changed


def redact_file(path: Path, redactor: Redactor) -> bool:
    """If the file has a secret, replace it with a redacted copy, and return True."""
    unfinished = path.with_name(f".{path.name}.part")
    with path.open("rb") as source, unfinished.open("wb") as target:
        changed = copy_redacted(source, target, redactor)
    if changed:
        unfinished.chmod(path.stat().st_mode)
        unfinished.replace(path)
    else:
        unfinished.unlink()
    return changed


@contextmanager
def redacted_prints() -> Iterator[None]:
    """Redact what this process prints while it runs users' code, which may print its environment."""
    PROCESS.add_environment(os.environ)
    out = RedactedStream(sys.stdout, PROCESS)
    errors = RedactedStream(sys.stderr, PROCESS)
    with closing(out), closing(errors), redirect_stdout(out), redirect_stderr(errors):
        yield


class RedactedStream(TextIOBase):
    """Stands in for standard output or error, and passes each line on without its secrets."""

    def __init__(self, stream: TextIO, redactor: Redactor) -> None:
        self._stream = stream
        self._redactor = redactor
        self._line = ""

    def write(self, text: str) -> int:
        self._line += text
        if "\n" in text:
            self.flush()
        return len(text)

    def flush(self) -> None:
        self._stream.write(self._redactor.redact(self._line, is_data=True))
        self._stream.flush()
        self._line = ""

    def fileno(self) -> int:
        return self._stream.fileno()

    def close(self) -> None:
        """Only flushes. A handler of `logging` may still hold this stream."""
        self.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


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
