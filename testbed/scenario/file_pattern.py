"""The files that a pattern matches. Unlike `glob`, this tells what it passes over, and of a folder it cannot read."""

import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

_WILD = re.compile(r"[*?[]")
_ANY_DEPTH = "**"
# Windows hides these by an attribute, which a copy loses.
_HIDDEN_NAMES = ("thumbs.db", "desktop.ini")


class FilePattern:
    """`root` is the folder before the first wildcard. A part that is the very name of something is no wildcard.

    `passed_over` has what matched and is not given, with the reason. Raises OSError.
    """

    def __init__(self, folder: Path, text: str) -> None:
        parts = list(Path(os.path.expanduser(text)).parts)  # noqa: PTH111 (it never raises)
        while len(parts) > 1 and _is_literal(folder, parts[0]):
            folder /= parts.pop(0)
        self.root = Path(os.path.realpath(folder))
        self._parts = [*parts, *["*"] * (parts[-1] == _ANY_DEPTH)]
        self._entered: set[tuple[Path, int]] = set()
        self.passed_over: dict[Path, str] = {}

    def files(self) -> Iterator[Path]:
        """With the links that lead nowhere, since each was meant to be a file."""
        for path in self._matches(self.root, self._parts):
            if path.is_file() or not path.exists():
                yield path
            elif not (path.is_dir() and self._parts[-2:] == [_ANY_DEPTH, "*"]):
                self.passed_over[path] = "a folder" if path.is_dir() else "not a plain file"

    def _matches(self, folder: Path, parts: Sequence[str]) -> Iterator[Path]:
        if not parts:
            yield folder
            return
        part, rest = parts[0], parts[1:]
        if not folder.is_dir():
            return
        if part == _ANY_DEPTH:
            # A link may lead back to a folder that holds it.
            if (place := (folder.resolve(), len(rest))) not in self._entered:
                self._entered.add(place)
                yield from self._matches(folder, rest)
                for inner in self._entries(folder, "*", only_folders=True):
                    yield from self._matches(inner, parts)
        elif not _is_literal(folder, part):
            for entry in self._entries(folder, part, only_folders=bool(rest)):
                yield from self._matches(entry, rest)
        elif os.path.lexists(folder / part):
            yield from self._matches(folder / part, rest)

    def _entries(self, folder: Path, part: str, only_folders: bool) -> Iterator[Path]:
        for path in sorted(folder.iterdir()):
            if not fnmatchcase(path.name, part) or (only_folders and not path.is_dir()):
                continue
            if (path.name.startswith(".") and not part.startswith(".")) or path.name.lower() in _HIDDEN_NAMES:
                self.passed_over[path] = "hidden"
            else:
                yield path


def _is_literal(folder: Path, part: str) -> bool:
    return not _WILD.search(part) or (part.strip("*") != "" and os.path.lexists(folder / part))
