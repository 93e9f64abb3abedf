"""What the runner needs of a place where runs are made: this machine, a lab or a cluster."""

from typing import Protocol

from testbed.engines.choice import Choice
from testbed.engines.job import Job
from testbed.errors import MachineError
from testbed.results.run import RunRecord
from testbed.scenario.plan import Scenario


class SiteGoneError(MachineError):
    """No run can be made there any more."""


class Site(Protocol):
    def choose(self, asked: str, scenario: Scenario) -> Choice:
        """Raises Error if the scenario cannot be run here."""

    def capacity(self, scenario: Scenario, engine: str) -> int:
        """How many of its runs to make at once, unless the user says."""

    def jobs_limit(self) -> int | None:
        """How many are possible at once, whatever the user says."""

    def run(self, job: Job) -> RunRecord:
        """From any thread. It leaves the run's files in the job's folder."""

    def stop(self) -> None:
        """From any thread: end the runs in hand."""

    def close(self) -> None: ...
