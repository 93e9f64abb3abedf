"""The files that a pattern matches, by the standard library's `glob`, and what it matched but left out."""

import errno
import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

_ANY_DEPTH = "**"
# Windows hides these by an attribute, which a copy loses.
_HIDDEN_NAMES = ("thumbs.db", "desktop.ini")


class FilePattern:
    """A pattern, relative to a folder. `root` is the folder before the first wildcard.

    Up to there, a part that is the exact name of a file or folder, such as `set [1]`, is not a wildcard.
    `passed_over` has what matched and was skipped, with the reason.
    """

    def __init__(self, folder: Path, text: str) -> None:
        parts = list(Path(os.path.expanduser(text)).parts)  # noqa: PTH111 (it never raises)
        while len(parts) > 1 and _is_literal(folder, parts[0]):
            folder /= parts.pop(0)
        if _is_literal(folder, parts[0]):
            parts[0] = glob.escape(parts[0])
        if parts[-1] == _ANY_DEPTH:
            parts.append("*")
        self.root = Path(os.path.realpath(folder))
        self.passed_over: dict[Path, str] = {}
        self._parts = parts

    def files(self) -> Iterator[Path]:
        """Yields the files, and the broken links, since each was meant to be a file. Raises OSError."""
        self._check_folders()
        for path in self._glob(self._parts):
            if path.name.lower() in _HIDDEN_NAMES:
                self.passed_over[path] = "hidden"
            elif path.is_file() or not path.exists():
                yield path
            elif not path.is_dir():
                self.passed_over[path] = "not a plain file"
            elif self._parts[-2:] != [_ANY_DEPTH, "*"]:
                self.passed_over[path] = "a folder"

    def _glob(self, parts: Sequence[str]) -> Iterator[Path]:
        for name in glob.iglob("/".join(parts), root_dir=self.root, recursive=True):  # noqa: PTH207
            yield self.root / name

    def _check_folders(self) -> None:
        """Reports what `glob` would keep silent: a hidden match, a folder that it cannot read, and a loop of links."""
        for depth, part in enumerate(self._parts):
            for folder in self._folders_searched(depth):
                if not os.access(folder, os.R_OK | os.X_OK):
                    raise OSError(errno.EACCES, os.strerror(errno.EACCES), str(folder))
                if part == _ANY_DEPTH and folder.is_symlink() and any(map(folder.samefile, folder.parents)):
                    raise OSError(errno.ELOOP, "this link leads back to a folder that holds it", str(folder))
                self._note_hidden(folder, part, is_last=depth == len(self._parts) - 1)

    def _folders_searched(self, depth: int) -> Iterator[Path]:
        """Yields the folders in which the pattern's part at this depth is looked for."""
        if self._parts[depth] == _ANY_DEPTH:
            depth += 1
        if self.root.is_dir():
            yield from self._glob([".", *self._parts[:depth], ""])

    def _note_hidden(self, folder: Path, part: str, is_last: bool) -> None:
        if part.startswith("."):
            return
        for name in glob.iglob(part, root_dir=folder, include_hidden=True):  # noqa: PTH207
            if name.startswith(".") and (is_last or (folder / name).is_dir()):
                self.passed_over[folder / name] = "hidden"


def _is_literal(folder: Path, part: str) -> bool:
    if glob.escape(part) == part:
        return True
    return part.strip("*") != "" and os.path.lexists(folder / part)
