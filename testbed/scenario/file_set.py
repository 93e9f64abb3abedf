"""`sweep: {NAME: {files: PATTERN}}`: each file that matches is a value."""

import hashlib
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from testbed.errors import InputError, unreadable
from testbed.inputs.document import Document, Key
from testbed.inputs.fields import Section, one_or_many, validate, written
from testbed.scenario.file_pattern import FilePattern

MAX_FILES = 10_000
_NAMED = 8


class Files(Section):
    """In place of a list under `sweep`: each file that matches is a value."""

    files: Annotated[tuple[str, ...], BeforeValidator(one_or_many)] = Field(
        min_length=1, description="Patterns with `*`, `?` and `[0-9]`, and `**` for any depth of folders."
    )
    without: Annotated[tuple[str, ...], BeforeValidator(one_or_many)] = written(
        (), alias="except", description="Patterns of files to leave out, such as `README*` or `old/*`."
    )


@dataclass(frozen=True, slots=True)
class SweptFile:
    """`label` is its path from where the pattern's wildcards begin. `path` is absolute, and has no link in it."""

    label: str
    path: str
    sha256: str


@dataclass(frozen=True, slots=True)
class FileSet:
    """`faults` are of the files that match but cannot be among `files`."""

    files: list[SweptFile]
    notes: list[str]
    faults: list[InputError]


def file_sets(document: Document, folder_of: Callable[[Key], Path]) -> dict[str, FileSet]:
    """By swept name. `folder_of` gives the folder to which the path under a key is relative."""
    sweep = document.data.get("sweep")
    return {
        name: _file_set(document, name, folder_of(("sweep", name, "files")))
        for name, value in (sweep.items() if isinstance(sweep, dict) else ())
        if isinstance(value, dict) and "files" in value
    }


def error_of(faults: Sequence[InputError]) -> InputError:
    """Returns one error that names every file. Those with the same fix stand together."""
    if len(faults) == 1:
        return faults[0]
    by_fix: defaultdict[str, list[str]] = defaultdict(list)
    for fault in faults:
        by_fix[fault.mend].append(f"  {fault.where}: {fault.cause}")
    lines = [f"{len(faults)} of the swept files cannot be used:"]
    for fix, causes in by_fix.items():
        lines += causes
        if fix:
            lines.append(f"    mend: {fix}")
    fix = "correct each file, or leave it out with `except`; a key for all traces goes in trace: {file: $NAME, KEY: …}"
    return InputError("\n".join(lines), fix)


def some_of(names: Sequence[str]) -> str:
    more = len(names) - _NAMED
    return ", ".join(names[:_NAMED]) + f" and {more} more" * (more > 0)


def _file_set(document: Document, name: str, folder: Path) -> FileSet:
    key = ("sweep", name)
    asked = validate(Files, document.data["sweep"][name], document, lambda inner: (*key, *inner))
    try:
        matched, passed_over = _matches(folder, asked)
    except ValueError as error:
        raise document.error((*key, "files"), *error.args) from None
    files: dict[str, SweptFile] = {}
    faults = []
    for label in _in_order(matched):
        try:
            file = _swept_file(label, matched[label])
        except InputError as error:
            faults.append(error)
        else:
            if (first := files.setdefault(file.path, file)) is not file:
                passed_over[label] = f"the same file as {first.label}"
    if not files:
        raise error_of(faults)
    notes = [f"passed over {_passed(passed_over)}"] * bool(passed_over)
    firsts = {file.sha256: file.label for file in reversed(files.values())}
    if copies := [
        f"{file.label} (of {firsts[file.sha256]})" for file in files.values() if firsts[file.sha256] != file.label
    ]:
        notes.append(f"some files are copies, and count twice: {some_of(copies)}")
    return FileSet(list(files.values()), [f"sweep.{name}: {note}" for note in notes], faults)


def _matches(folder: Path, asked: Files) -> tuple[dict[str, Path], dict[str, str]]:
    """By label, the files and why the rest is passed over. Raises ValueError, with the cause and the mend."""
    if not all(Path(text).name and "\0" not in text for text in (*asked.files, *asked.without)):
        raise ValueError("this cannot be a pattern", "write one such as traces/*")
    patterns = [FilePattern(folder, text) for text in asked.files]
    root = os.path.commonpath([pattern.root for pattern in patterns])

    def label(path: Path) -> str:
        return path.relative_to(root).as_posix()

    matched: dict[str, Path] = {}
    passed_over: dict[str, str] = {}
    for text, pattern in zip(asked.files, patterns, strict=True):
        try:
            found = list(islice(pattern.files(), MAX_FILES + 1))
        except OSError as error:
            raise ValueError(f"cannot read {error.filename}: {error.strerror}", "check the path") from None
        passed = {label(path): reason for path, reason in pattern.passed_over.items()}
        passed |= {label(path): "by `except`" for path in found if any(map(path.match, asked.without))}
        if not (kept := {label(path): path for path in found if label(path) not in passed}):
            raise ValueError(*_no_match(text, pattern, passed))
        matched, passed_over = matched | kept, passed_over | passed
        if max(len(found), len(matched)) > MAX_FILES:
            raise ValueError(f"more than {MAX_FILES} files match", "narrow the pattern, or split the scenario")
    return matched, {label: reason for label, reason in passed_over.items() if label not in matched}


def _no_match(text: str, pattern: FilePattern, passed_over: dict[str, str]) -> tuple[str, str]:
    cause = f"no file matches '{text}'"
    if passed_over:
        inside = f"for the files inside a folder, write {text.rstrip('/')}/*"
        mend = inside if "a folder" in passed_over.values() else "change the pattern, or `except`"
        return f"{cause}; passed over {_passed(passed_over)}", mend
    where = f" in {pattern.root}" if os.path.isdir(pattern.root) else f": there is no folder {pattern.root}"  # noqa: PTH112 (it never raises)
    relative = "a pattern is relative to the file that names it, or in --set to the current folder"
    return cause + where, "write / between folders" if "\\" in text else f"{relative}; capitals matter"


def _passed(reasons: dict[str, str]) -> str:
    return some_of([f"{_printable(label)} ({reasons[label]})" for label in _in_order(reasons)])


def _swept_file(label: str, path: Path) -> SweptFile:
    real = os.path.realpath(path)
    if _printable(label + real) != label + real:
        raise InputError("its name has a control character, or is not UTF-8", "rename it", _printable(str(path)))
    try:
        with path.open("rb") as file:
            return SweptFile(label, real, hashlib.file_digest(file, "sha256").hexdigest())
    except OSError as error:
        raise unreadable(error, path) from None


def _printable(name: str) -> str:
    return "".join("?" if unicodedata.category(sign) in ("Cc", "Cs") else sign for sign in name)


def _in_order(labels: Iterable[str]) -> list[str]:
    """As people count, with 2 before 10, and the same on every system and in every locale."""

    def pieces(name: str) -> list[str | int]:
        return [int(piece) if n % 2 else piece for n, piece in enumerate(re.split("([0-9]+)", name.casefold()))]

    return sorted(labels, key=lambda label: (list(map(pieces, label.split("/"))), label))
