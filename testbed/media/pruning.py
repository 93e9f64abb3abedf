"""What the cache holds, and the removal of what has not been used for a while."""

import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from testbed.media import cache
from testbed.media.clip import Index
from testbed.scenario.players import PLAYERS

# Only these are ever removed, since TESTBED_CACHE may name a folder that holds other things too.
_FETCHED = {name: row.fetches for name, row in PLAYERS.items() if row.fetches}
_KINDS = {
    "media": "clip",
    "packages": "DASH and HLS package",
    "cameras": "camera for calls",
    "store": "file sent to this worker",
    **_FETCHED,
}
_NAMES = {"store": "[0-9a-f]" * 64, **dict.fromkeys(_FETCHED, "[0-9]*.[0-9]*.[0-9]*")}
_KEY = "[0-9a-f]" * 24


@dataclass(frozen=True, slots=True)
class Entry:
    path: Path
    what: str
    bytes: int
    idle_s: float


def entries() -> list[Entry]:
    """The one that was used last comes first."""
    found = []
    for kind, folder in _folders():
        with suppress(FileNotFoundError):
            size = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
            found.append(Entry(folder, _describe(kind, folder), size, max(0.0, time.time() - folder.stat().st_mtime)))
    return sorted(found, key=lambda entry: entry.idle_s)


def prune(idle_s: float) -> list[Entry]:
    """Gives what was removed. Raises MachineError while the cache is in use."""
    with cache.in_use(alone=True):
        stale = [entry for entry in entries() if entry.idle_s >= idle_s or _unfinished(entry.path)]
        for entry in stale:
            # Renamed first, so that what an interruption leaves is not taken for whole.
            name = entry.path.name.removesuffix(".part")
            half = entry.path.with_name(f"{name}.part")
            if half != entry.path:
                shutil.rmtree(half, ignore_errors=True)
                entry.path.rename(half)
            shutil.rmtree(half, ignore_errors=not half.exists())
            entry.path.with_name(f"{name}.lock").unlink(missing_ok=True)
        return stale


def _folders() -> Iterator[tuple[str, Path]]:
    for kind in _KINDS:
        name = _NAMES.get(kind, _KEY)
        found = {
            path for form in (name, f"{name}.part", ".part-*") for path in cache.cache_folder().glob(f"{kind}/{form}")
        }
        yield from ((kind, path) for path in sorted(found) if path.is_dir() and not path.is_symlink())


def _unfinished(folder: Path) -> bool:
    return folder.name.endswith(".part") or folder.name.startswith(".part-")


def _describe(kind: str, folder: Path) -> str:
    if _unfinished(folder):
        return f"unfinished {_KINDS[kind]}"
    if kind == "media":
        with suppress(OSError, ValueError, TypeError, KeyError):
            r = Index.read(folder).recipe
            return (
                f"{Path(r.source).name}: {r.codec} {r.width}x{r.height}, {r.fps:g} fps, {r.bitrate_bps / 1000:g} kbit/s"
            )
    return _KINDS[kind]
