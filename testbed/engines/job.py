"""What an engine is given for one run, and what it finds."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from testbed.engines.host_stalls import CpuSample
from testbed.network.lateness import Lateness
from testbed.network.router import RouterReport
from testbed.redaction import Redactor
from testbed.results.problems import Problem
from testbed.results.run import RunFolder
from testbed.scenario.plan import RunPlan
from testbed.scenario.secrets import redactor_for, words_of


@dataclass(frozen=True, slots=True)
class Job:
    """`clips` are the media's folders in the cache, from the top rung down, if the built-in server runs.

    Unless it is the `last_try`, a live run ends as soon as it is invalid. `environment` has the variables that the
    scenario names, as they are where it was started.

    `code_files` are those that each file or module of the user's is known to read, and are sent to another machine.
    There, `code_folders` are searched for imports, by client or server.
    """

    plan: RunPlan
    engine: str
    folder: RunFolder
    clips: tuple[Path, ...]
    last_try: bool = True
    environment: dict[str, str] = field(default_factory=dict, repr=False)
    code_files: dict[str, list[str]] = field(default_factory=dict)
    code_folders: dict[str, list[str]] = field(default_factory=dict)

    def redactor(self) -> Redactor:
        """A new one, which knows the scenario's secrets."""
        return redactor_for(words_of(self.plan.settings), self.environment)

    def to_json(self) -> dict[str, Any]:
        paths = {"folder": str(self.folder.path), "clips": list(map(str, self.clips))}
        plain = {"engine": self.engine, "last_try": self.last_try, "environment": self.environment}
        return {"plan": self.plan.to_json(), **paths, **plain, "code_folders": self.code_folders}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Job":
        folder, clips = RunFolder(Path(data["folder"])), tuple(map(Path, data["clips"]))
        plan = RunPlan.from_json(data["plan"])
        return cls(plan, data["engine"], folder, clips, data["last_try"], data["environment"], {}, data["code_folders"])


@dataclass
class Evidence:
    """`end_s` is early if all clients ended early. The tables are by role, and empty on a virtual clock.

    `datagrams` has what the built-in server surely sent, by address, and each of its players' `received` and `gaps`.
    `failures` leave a run without a result, and `faults` make it invalid. `http` has the versions by which each client
    reached the built-in origin. `cpu_samples` tell when the programs of each agent were held up.
    """

    end_s: float
    router: RouterReport
    addresses: dict[str, str]
    started_unix_s: float | None = None
    congestion_control: str | None = None
    lateness: dict[str, Lateness] = field(default_factory=dict)
    cpu_s: dict[str, float] = field(default_factory=dict)
    socket_drops: dict[str, int] = field(default_factory=dict)
    commands: dict[str, dict[str, Any]] = field(default_factory=dict)
    programs: dict[str, str] = field(default_factory=dict)
    failures: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)
    datagrams: dict[str, dict[str, int]] = field(default_factory=dict)
    faults: list[Problem] = field(default_factory=list)
    http: dict[str, list[str]] = field(default_factory=dict)
    cpu_samples: dict[str, list[CpuSample]] = field(default_factory=dict)
