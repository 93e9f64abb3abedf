"""The log of the user's files that a run has read. The runner moves it into the manifest."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

# In the folder of the client or server whose code or page it is.
CODE_LOG = ".code-files.jsonl"
PAGE_LOG = ".page-files.jsonl"
# In place of the hash of a file that is not there.
MISSING = ""


def note_read(log: Path, name: str, path: Path) -> None:
    sha256 = MISSING
    with suppress(OSError, ValueError), path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    _append(log, name, sha256)


def note_written(log: Path, name: str) -> None:
    _append(log, name, None)


def take_log(log: Path) -> dict[str, str | None]:
    """Remove the log, and return the SHA-256 of each file by its name. That of a file that was written is None."""
    if not log.exists():
        return {}
    files: dict[str, str | None] = {}
    # A process that was killed may have left half a line.
    for line in log.read_text(encoding="ascii").split("\n")[:-1]:
        name, sha256 = json.loads(line)
        if sha256 is None or name not in files:
            files[name] = sha256
    log.unlink()
    with suppress(OSError):
        # The server has a folder only if there is something else in it.
        log.parent.rmdir()
    return files


def _append(log: Path, name: str, sha256: str | None) -> None:
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("a", encoding="ascii") as file:
        file.write(json.dumps([name, sha256]) + "\n")
