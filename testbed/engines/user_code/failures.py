"""How users' code failed, and where in that code."""

import linecache
import os
import re
import traceback
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from testbed.engines.user_code.entry import Entry
from testbed.redaction import printable
from testbed.scenario.imports import is_installed

_MOST_FRAMES = 20
_MOST_CAUSES = 3
_MOST_MESSAGE = 1000
_MOST_SOURCE = 200
_DUMPED_FRAME = re.compile(r'  File "(.*)", line (\d+) in (.*)')


class Frame(NamedTuple):
    file: str
    line: int
    function: str


@dataclass(frozen=True, slots=True)
class CodeFailure:
    """`frames` are the user's, from the outermost in. `cause` is the exception that led to this one."""

    message: str
    frames: tuple[Frame, ...] = ()
    cause: "CodeFailure | None" = None

    def __str__(self) -> str:
        lines = [printable(self.message, _MOST_MESSAGE)]
        for file, line, function in self.frames:
            lines.append("  " + printable(f'File "{file}", line {line}, in {function}', _MOST_MESSAGE))
            linecache.checkcache(file)
            if source := linecache.getline(file, line).strip():
                lines.append("    " + printable(source, _MOST_SOURCE))
        if self.cause:
            lines.append(f"  caused by {self.cause}")
        return "\n".join(lines)


def is_users(entry: Entry, file: str) -> bool:
    """Whether the file is the user's, and not a library's or ours."""
    if file.startswith("<"):
        return False
    if file == entry.file or not is_installed(file):
        return True
    own = re.escape(entry.own_package)
    return bool(own and re.search(rf"-packages/{own}(/|\.py$)", file))


def users_frames(entry: Entry, stack: Iterable[traceback.FrameSummary]) -> tuple[Frame, ...]:
    frames = [Frame(frame.filename, frame.lineno or 0, frame.name) for frame in stack]
    return _kept(entry, frames)


def dumped_frames(entry: Entry, dump: str) -> tuple[Frame, ...]:
    """From the text of `faulthandler`, which lists the innermost frame first and escapes all but ASCII."""
    frames = []
    for file, line, function in reversed(_DUMPED_FRAME.findall(dump)):
        frames.append(Frame(file.encode().decode("unicode_escape", "replace"), int(line), function))
    return _kept(entry, frames)


def failure_of(entry: Entry, error: BaseException, depth: int = 1) -> CodeFailure:
    frames = users_frames(entry, traceback.extract_tb(error.__traceback__))
    if isinstance(error, SystemExit):
        return CodeFailure(f"it called sys.exit({'' if error.code is None else repr(error.code)})", frames)
    if isinstance(error, SyntaxError) and error.filename and os.path.isfile(error.filename):  # noqa: PTH113
        frames += (Frame(error.filename, error.lineno or 0, "<module>"),)
    earlier = error.__cause__ if error.__suppress_context__ else error.__context__
    cause = failure_of(entry, earlier, depth + 1) if earlier and depth < _MOST_CAUSES else None
    message = f"{type(error).__name__}: {error}".removesuffix(": ")
    return CodeFailure(" ".join(message.split()), frames, cause if cause and cause.frames else None)


def _kept(entry: Entry, frames: Iterable[Frame]) -> tuple[Frame, ...]:
    """A recursion's frames are listed once."""
    own = dict.fromkeys(frame for frame in frames if is_users(entry, frame.file))
    return tuple(own)[-_MOST_FRAMES:]
