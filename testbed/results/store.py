"""A result folder, for reading."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from testbed.quality import qoe
from testbed.quality.fluidity import Score
from testbed.results import manifest
from testbed.results.files import Cell
from testbed.results.manifest import Manifest
from testbed.results.outcomes import PLAYED, Outcome
from testbed.results.run import Measures, RunFolder, RunRecord, kept_name
from testbed.scenario import metrics
from testbed.scenario.secrets import redactor_for, words_in_file


@dataclass(frozen=True, slots=True)
class Row:
    """One row of the summary: one client in one run. Its `outcome` is as `RunRecord.outcome` gives it."""

    run: str
    client: str
    repeat: int
    status: str
    valid: bool
    values: dict[str, str]
    measures: Measures
    seed: int
    problems: tuple[str, ...]
    outcome: Outcome | None = None

    @property
    def failure(self) -> Outcome | None:
        """The outcome, if it is known and is not `played`."""
        if self.outcome and self.outcome.name != PLAYED:
            return self.outcome
        return None

    @property
    def is_unexplained(self) -> bool:
        """Whether the player failed in a valid run, for a reason other than the link."""
        return self.valid and self.outcome is not None and self.outcome.is_unexplained

    def cells(self, measures: tuple[str, ...]) -> dict[str, Cell]:
        outcome = self.outcome.name if self.outcome else None
        own: tuple[Cell, ...] = self.run, self.client, self.repeat, self.status, self.valid, outcome
        identity = dict(zip(metrics.IDENTITY, own, strict=True))
        return {**identity, **self.values, **{name: self.measures.get(name) for name in measures}}


def rows_of(record: RunRecord) -> list[Row]:
    problems = tuple(record.problems)
    return [
        Row(
            record.run,
            client,
            record.repeat,
            record.status,
            record.valid,
            record.values,
            found,
            record.seed,
            problems,
            record.outcome(client),
        )
        for client, found in record.clients.items()
    ]


class Results:
    """The stored results of one scenario. The public parts are `path`, `summary`, `outcome` and `mos`."""

    def __init__(self, path: Path, stored: Manifest | None = None) -> None:
        self.path = path
        self.manifest = stored or Manifest.read(path)
        columns = metrics.summary_columns(self.manifest.models, self.manifest.swept)
        self.measures = (*columns, *self.manifest.kept_columns)
        self.scenario_file = path / "scenario.yaml"
        self.summary_file = path / "summary.csv"
        self.report_file = path / "report.html"
        self.figures_folder = path / "figures"
        self.runs_folder = path / "runs"

    def summary(self) -> list[dict[str, Cell]]:
        """The rows of summary.csv, with numbers as numbers, `valid` as a bool and None for what was not measured."""
        return [row.cells(self.measures) for row in self.rows()]

    def outcome(self, run: str, client: str = "viewer") -> Outcome | None:
        """How a client's session came out, with the cause. None where the summary's `outcome` is empty."""
        return self._record_with(run, client).outcome(client)

    def mos(self, run: str, client: str = "viewer", model: str | None = None) -> list[Score]:
        """A client's series by `qoe`, or by this model: points with `time_s`, `model`, `score` and `mos`.

        A run that holds an older version of the score gives all its series, unless a model is named.
        """
        record = self._record_with(run, client)
        if not model and record.score_version in (qoe.VERSION, None):
            model = qoe.NAME
        return self.run(run).host(client).scores(model)

    def scenario_text(self) -> str:
        """The scenario as it was given, without its secrets. Empty if the file is gone."""
        if not self.scenario_file.exists():
            return ""
        text = self.scenario_file.read_text(encoding="utf-8")
        return redactor_for(words_in_file(text), {}).redact_yaml(text)

    def run(self, name: str) -> RunFolder:
        return RunFolder(self.runs_folder / name)

    def run_names(self) -> list[str]:
        names = os.listdir(self.runs_folder) if self.runs_folder.is_dir() else []  # noqa: PTH208 (spares the Paths)
        return sorted(name for name in names if not name.startswith("."))

    def records(self) -> Iterator[RunRecord]:
        return (self.run(name).record() for name in self.run_names())

    def rows(self) -> list[Row]:
        """In the order of the sweep, then by repeat."""
        places = {name: {value: n for n, value in enumerate(values)} for name, values in self.manifest.swept.items()}
        rows = [row for record in self.records() for row in rows_of(self._of_one_version(record))]
        return sorted(rows, key=lambda row: ([at.get(row.values[n], len(at)) for n, at in places.items()], row.repeat))

    def _record_with(self, run: str, client: str) -> RunRecord:
        if run not in self.run_names() or client not in (record := self.run(run).record()).clients:
            raise KeyError(f"there is no client '{client}' in a run '{run}'")
        return record

    def _of_one_version(self, record: RunRecord) -> RunRecord:
        """Once rescoring has begun, a run that it has not reached has its figures only in the kept columns."""
        if record.score_version is not None and kept_name("mos", record.score_version) in self.measures:
            return record.without_score()
        return record


def find_results(path: Path) -> Results:
    """The results in this folder or, for a scenario's folder of results, the latest."""
    if path.is_dir() and not (path / manifest.FILE).exists():
        stamped = sorted(found.parent for found in path.glob(f"[0-9]*Z*/{manifest.FILE}"))
        path = stamped[-1] if stamped else path
    return Results(path)
