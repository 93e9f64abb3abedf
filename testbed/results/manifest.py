"""manifest.json: what made a result folder, and what it should hold."""

import json
import platform
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from testbed.errors import InputError
from testbed.hiding import hide
from testbed.results.files import from_known, replace_file

FORMAT_VERSION = 1
FILE = "manifest.json"
_LIBRARIES = ("qoe-testbed", "av", "numpy", "scipy", "pyroute2", "pydantic", "matplotlib")


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            continue
    return found


@dataclass(frozen=True)
class Manifest:
    """`fingerprint` changes with anything that would change a run: settings, source video, encoder or traces.

    `sets` has, for each swept name that is a set of files, the SHA-256 of each value. `trace_set` names the one over
    whose traces a report sums up. `command` made the folder, if `testbed run` did not.
    """

    name: str
    source: str
    overrides: list[str]
    swept: dict[str, list[str]]
    models: list[str]
    expect: list[str]
    runs: int
    engine: str
    engine_reason: str
    fingerprint: str
    notes: list[str]
    site: str = "local"
    sets: dict[str, dict[str, str]] = field(default_factory=dict)
    trace_set: str | None = None
    command: str = ""
    format_version: int = FORMAT_VERSION
    created: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    versions: dict[str, str] = field(default_factory=_versions)
    kernel: str = field(default_factory=lambda: f"{platform.system()} {platform.release()} {platform.machine()}")
    host: str = field(default_factory=platform.node)

    def write(self, folder: Path) -> None:
        replace_file(folder / FILE, json.dumps(vars(self), indent=1, ensure_ascii=False) + "\n")

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / FILE
        if not path.is_file():
            raise InputError(
                f"not a result folder: it has no {FILE}", "give the folder that a run printed", str(folder)
            )
        try:
            data = json.loads(path.read_text(encoding="utf-8"))
            if data["format_version"] > FORMAT_VERSION:
                cause = f"these results have format {data['format_version']}, and this version reads {FORMAT_VERSION}"
                raise InputError(cause, "upgrade qoe-testbed", str(path))
            # The first version stored them with their passwords.
            return from_known(cls, data | {"overrides": list(map(hide, data["overrides"]))})
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise InputError(f"the manifest cannot be read: {error!r}", "restore the file", str(path)) from None
