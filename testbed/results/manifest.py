"""manifest.json: what made a result folder, and what it should hold."""

import json
import platform
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from testbed.errors import InputError
from testbed.quality import qoe
from testbed.results import migrations
from testbed.results.files import from_known, replace_file
from testbed.results.run import SCORE_COLUMNS, kept_name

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
    whose traces a report sums up. `command` made the folder, if `testbed run` did not. `kept_columns` are in the
    summary because an older release stored them. `files` has, for each class, script, page and command of the user's,
    the SHA-256 of the files that it needs. Older results have None.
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
    kept_columns: list[str] = field(default_factory=list)
    files: list[dict[str, str]] | None = None
    score_version: int = qoe.VERSION
    format_version: int = migrations.RESULTS_VERSION
    created: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    versions: dict[str, str] = field(default_factory=_versions)
    kernel: str = field(default_factory=lambda: f"{platform.system()} {platform.release()} {platform.machine()}")
    host: str = field(default_factory=platform.node)

    def keeping_its_score(self) -> "Manifest":
        """With the columns in which an older version of the score stays, once the runs are scored again."""
        if self.score_version == qoe.VERSION:
            return self
        names = [name for name in SCORE_COLUMNS if name != "qoe_mean" or qoe.NAME in self.models]
        kept = [kept_name(name, self.score_version) for name in names]
        return replace(self, kept_columns=list(dict.fromkeys([*kept, *self.kept_columns])))

    def changed_file(self, other: "Manifest") -> str | None:
        """The name of a user's file of which these runs and the others read different versions."""
        for ours, theirs in zip(self.files or (), other.files or (), strict=False):
            for name, sha256 in ours.items():
                if theirs.get(name, sha256) != sha256:
                    return name
        return None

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
            return from_known(cls, migrations.upgraded_manifest(data, path))
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise InputError(f"the manifest cannot be read: {error!r}", "restore the file", str(path)) from None
