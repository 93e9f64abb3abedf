"""Writes into places that a user names, without replacing a file that the command did not write."""

import hashlib
import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.errors import InputError, writing
from testbed.results.files import replace_file

_HEAD_BYTES = 10_000
# How the files begin that commands write again, in every release.
JUNIT = r'<\?xml version="1.0" encoding="utf-8"\?>\n<testsuites>\n'
WEIGHTS = r'\{\s*"format_version": \d+,\s*"model": "[^"]*",\s*"weights"'
SEARCH_ANSWER = r'\{\s*"format_version": \d+,.*"last_holding"'
P1203_INPUT = r'\{\n "I(Gen|[0-9]{2})": '
PAGE = r"<!doctype html>.*· qoe-testbed</title>"
JOINT_REPORT = r"<!doctype html>.*<title>[^<]* and [^<]*· qoe-testbed</title>"
STIMULUS_MANIFEST = r"\W*stimulus\W+source\W+condition\W+file\W"


def check_replaceable(path: Path, beginning: str, option: str = "--out") -> None:
    """Refuses a path that exists, unless it is an empty file or begins with the pattern, as the command's own do."""
    with writing("file", path):
        if not path.exists():
            return
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES).decode("utf-8", "replace")
            if not head or re.match(beginning, head, re.DOTALL):
                return
    raise not_ours(path, option)


def not_ours(path: Path, option: str = "--out") -> InputError:
    cause = "this would be overwritten, and it is not this command's own earlier output"
    return InputError(cause, f"choose another {option}, or move it away", str(path))


@contextmanager
def output_folder(folder: Path, command: str) -> Iterator[Path]:
    """Yields an empty folder to write into, and then copies its files to `folder`: all of them, or none.

    `.testbed-COMMAND` there lists each file's SHA-256. Only a listed file that is unchanged is replaced, or is
    removed because the new output lacks it.
    """
    record = folder / f".testbed-{command}"
    with writing("output", folder), tempfile.TemporaryDirectory(prefix="testbed-") as temporary:
        staging = Path(temporary)
        yield staging
        new = {path.relative_to(staging).as_posix(): _sha256(path) for path in staging.rglob("*") if path.is_file()}
        earlier = _unchanged_files(record)
        for name, digest in sorted(new.items()):
            target = folder / name
            is_ours = name in earlier or (target.is_file() and _sha256(target) == digest)
            if target.is_symlink() or (target.exists() and not is_ours):
                raise not_ours(target)
        for name in new:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name in earlier:
            (folder / name).unlink()
        folder.mkdir(parents=True, exist_ok=True)
        replace_file(record, json.dumps(new, indent=1, sort_keys=True) + "\n")
        for name in new:
            shutil.copyfile(staging / name, folder / name)


def _unchanged_files(record: Path) -> set[str]:
    """Returns the names in the record whose files are inside its folder and as they were written."""
    try:
        listed = dict(json.loads(record.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return set()
    folder = record.parent.resolve()
    unchanged = set()
    for name, digest in listed.items():
        path = folder / str(name)
        if path.is_file() and path.resolve().is_relative_to(folder) and _sha256(path) == digest:
            unchanged.add(name)
    return unchanged


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
