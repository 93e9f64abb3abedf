"""This machine as a site."""

import platform
import shutil
import sys
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from testbed.engines import choice
from testbed.engines.capacity import jobs_for
from testbed.engines.choice import Choice
from testbed.engines.job import Job
from testbed.engines.virtual.workers import Workers
from testbed.errors import MachineError
from testbed.results.run import RunRecord
from testbed.scenario.plan import Scenario
from testbed.scenario.schema import Settings

if TYPE_CHECKING:
    from testbed.engines.live.local_host import LocalHost


class Engines:
    """The processes behind the engines start when first needed, and end with `close`."""

    def __init__(self) -> None:
        self._workers = Workers()
        self._host: LocalHost | None = None

    def host(self) -> "LocalHost":
        if sys.platform != "linux":
            raise MachineError(f"network namespaces need Linux, not {platform.system()}", "use --engine virtual")
        if self._host is None:
            from testbed.engines.live.local_host import LocalHost

            self._host = LocalHost()
        return self._host

    def probe(self, hosts: int, bridged: bool, congestion_control: str | None) -> bool:
        return self.host().probe(hosts, bridged, congestion_control)

    def missing_qdiscs(self) -> list[str]:
        return self.host().missing_qdiscs()

    def choose(self, asked: str, scenario: Scenario) -> Choice:
        chosen = choice.choose(asked, scenario, self.probe, platform.release(), self.missing_qdiscs)
        for condition in scenario.conditions:
            _find_players(condition.settings)
            for _, program in choice.programs_of(condition.settings):
                if not shutil.which(Path(condition.folder, program) if "/" in program else program):
                    mend = "install it; or make it executable, and give its path from the scenario's folder: ./play"
                    raise MachineError(f"there is no program '{program}' to run", mend, str(scenario.path))
        return chosen

    def capacity(self, scenario: Scenario, engine: str) -> int:
        return jobs_for(scenario, engine)

    def jobs_limit(self) -> int | None:
        return None

    def run(self, job: Job) -> RunRecord:
        _find_players(job.plan.settings)
        return self._workers.run(job) if job.engine == "virtual" else self.host().run(job)

    def stop(self) -> None:
        self._workers.stop()
        if self._host:
            self._host.stop()

    def close(self) -> None:
        self._workers.close()
        if self._host:
            self._host.close()


def _find_players(settings: Settings) -> None:
    """Here, since inside a run nothing can be fetched."""
    for find in dict.fromkeys(find for _, find in choice.finders_of(settings)):
        resolve_name(find)(fetch=True)
