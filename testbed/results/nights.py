"""A campaign's folder: a folder for each time that it ran, called a night, and in that a result folder per scenario."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from filelock import FileLock, Timeout

from testbed.errors import InputError, MachineError
from testbed.results import manifest, migrations, outputs
from testbed.results.files import from_known, replace_file
from testbed.results.store import Results

_STATE = "night.json"
State = Literal["running", "interrupted", "incomplete", "done"]


@dataclass(frozen=True)
class Night:
    """night.json. It is `done` once every run has a result; `problems` may then still hold missed expectations.

    `compared` counts the figures that were tested against a baseline, if that is on record.
    `doubts` says what could not be. `regressed` names, for each scenario, the metrics that `regressions` are in.
    """

    name: str
    campaign: str
    scenarios: list[str]
    runs: int
    started: str
    state: State = "running"
    finished: str | None = None
    problems: list[str] = field(default_factory=list)
    baseline: str | None = None
    regressions: list[str] = field(default_factory=list)
    regressed: dict[str, list[str]] = field(default_factory=dict)
    untested: int = 0
    compared: int | None = None
    doubts: list[str] = field(default_factory=list)
    format_version: int = migrations.NIGHT_VERSION


class CampaignFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.index_file = self.path / "index.html"
        self._lock = FileLock(self.path / ".campaign.lock")

    @contextmanager
    def held(self) -> Iterator[None]:
        """A campaign never overlaps with itself."""
        outputs.check_replaceable(self.index_file, outputs.PAGE)
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            # Long enough to outlast a look by `status`.
            held = self._lock.acquire(timeout=0.5)
        except Timeout:
            raise MachineError("this campaign is running already", "wait for it to end", str(self.path)) from None
        with held:
            yield

    def nights(self) -> list[Night]:
        """Oldest first. One that says it is running, with nobody running it, was interrupted."""
        found = sorted((self._read(path) for path in self.path.glob(f"*/{_STATE}")), key=lambda night: night.started)
        live = self._running() if found else None
        return [replace(n, state="interrupted") if n.state == "running" and n.name != live else n for n in found]

    def write(self, night: Night, campaign_text: str | None = None) -> None:
        if campaign_text is not None:
            replace_file(self.path / night.name / "campaign.yaml", campaign_text)
        if night.state == "running":
            replace_file(self.path / ".running", night.name)
        replace_file(self.path / night.name / _STATE, json.dumps(vars(night), indent=1, ensure_ascii=False) + "\n")

    def results(self, night: Night) -> dict[str, Results]:
        folders = {name: self.path / night.name / name for name in night.scenarios}
        return {name: Results(folder) for name, folder in folders.items() if (folder / manifest.FILE).exists()}

    def _running(self) -> str | None:
        if not self._lock.is_locked:
            try:
                with self._lock.acquire(blocking=False):
                    return None
            except Timeout:
                pass
            except OSError:
                return None
        return marker.read_text(encoding="utf-8") if (marker := self.path / ".running").exists() else None

    def _read(self, path: Path) -> Night:
        try:
            data = json.loads(path.read_text(encoding="utf-8"))
            night = from_known(Night, migrations.upgraded_night(data, path))
            return replace(night, name=path.parent.name)
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise InputError(f"the night's state cannot be read: {error!r}", "restore the file", str(path)) from None
