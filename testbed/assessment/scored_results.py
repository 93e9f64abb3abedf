"""Stored results as a report reads them: with today's version of the score, and on the basis that it is compared on."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from testbed.assessment.experience import Basis
from testbed.assessment.pictures.stored import settings_of
from testbed.assessment.stored_scores import rescored
from testbed.errors import Error, describe_failure
from testbed.inputs import units
from testbed.media import cache
from testbed.quality import qoe
from testbed.quality.fluidity import Score
from testbed.results.run import RunRecord
from testbed.results.store import Results

# With a cause after it, a measure that is no column of the summary: the part of `mos_ideal` - `mos` that went to it.
COST = "mos_cost_"
_Case = frozenset[tuple[str, object]]


class ScoredResults(Results):
    """Runs are scored again from their events where that is needed, and no file changes.

    With `like`, each client is scored on the screen, and with the weights, that those results have for the same case.
    A run that cannot be scored again has no `mos`. `source` is for a video that has moved.
    """

    def __init__(self, results: Results, source: Path | None = None, like: Results | None = None) -> None:
        super().__init__(results.path, results.manifest.keeping_its_score())
        self.source = source
        self._bases = _bases_in(like) if like else {}
        self._rescored: dict[str, RunRecord] = {}
        self._traces: dict[tuple[str, str], list[Score]] = {}
        self._notes: Counter[str] = Counter()

    def records(self) -> Iterator[RunRecord]:
        for stored in super().records():
            record = self._current(stored)
            clients = dict(record.clients)
            for name, notes in record.players.items():
                costs = {COST + cause: cost for cause, cost in notes.get("mos_costs", {}).items()}
                clients[name] = clients[name] | costs
            yield replace(record, clients=clients)

    def trace(self, run: str, client: str, model: str) -> list[Score]:
        if model == qoe.NAME and run in self._rescored:
            return self._traces.get((run, client), [])
        return self.run(run).host(client).scores(model)

    def notes(self) -> list[str]:
        """Sentences on the runs, among those read so far, that were scored again or could not be."""
        return [f"{text} ({count} {'run' if count == 1 else 'runs'})." for text, count in self._notes.items()]

    def _current(self, record: RunRecord) -> RunRecord:
        if record.run in self._rescored:
            return self._rescored[record.run]
        if not record.has_players:
            return record
        wanted = {name: basis for name in record.players if (basis := self._wanted_basis(record, name))}
        if record.score_version == qoe.VERSION:
            stored = {name: Basis.of_notes(notes) for name, notes in record.players.items()}
            if wanted.items() <= stored.items():
                return record
            wanted = stored | wanted
        self._rescored[record.run] = self._rescore(record, wanted)
        return self._rescored[record.run]

    def _wanted_basis(self, record: RunRecord, client: str) -> Basis | None:
        """That of the same client in the same case. Where each side has one client, its name does not matter."""
        bases = self._bases.get(_case_of(record), {})
        if len(bases) == len(record.players) == 1:
            return next(iter(bases.values()))
        if client in bases:
            return bases[client]
        return self._shared_basis

    @cached_property
    def _shared_basis(self) -> Basis | None:
        """For a case that the other side lacks, but may be drawn beside. None if either side has several."""
        theirs = _distinct(self._bases)
        if len(theirs) == 1 and len(_distinct(_bases_in(Results(self.path)))) == 1:
            return theirs.pop()
        return None

    def _rescore(self, record: RunRecord, bases: dict[str, Basis]) -> RunRecord:
        try:
            with cache.in_use():
                found = rescored(record, self.run(record.run), self.source, bases)
        except (Error, OSError) as error:
            cause = describe_failure(error)
            self._notes[f"There is no `mos`, since {_why(record)} and it cannot be worked out again: {cause}"] += 1
            return record.without_score()
        for name, experience in found.experiences.items():
            self._traces[record.run, name] = experience.trace
        screens = " and ".join(sorted({notes["screen"] for notes in found.record.players.values()}))
        self._notes[f"`mos` was worked out again from the events, on a {screens} screen, since {_why(record)}"] += 1
        return found.record


def _why(record: RunRecord) -> str:
    if record.score_version is None:
        return "scoring was interrupted"
    if record.score_version != qoe.VERSION:
        return f"the results hold version {record.score_version} of the score, not {qoe.VERSION}"
    return "the stored one is for another screen or other weights"


def _case_of(record: RunRecord) -> _Case:
    """Values match by size, whatever their spelling."""
    return frozenset((name, units.quantity(value) or value) for name, value in record.values.items())


def _distinct(bases: dict[_Case, dict[str, Basis]]) -> set[Basis]:
    return {basis for of_case in bases.values() for basis in of_case.values()}


def _bases_in(results: Results) -> dict[_Case, dict[str, Basis]]:
    bases: dict[_Case, dict[str, Basis]] = {}
    for record in results.records():
        if not record.has_players or _case_of(record) in bases:
            continue
        if record.score_version == qoe.VERSION:
            bases[_case_of(record)] = {name: Basis.of_notes(notes) for name, notes in record.players.items()}
            continue
        try:
            settings = settings_of(record, results.run(record.run))
            scored = (client for client in settings.clients if client.is_scored)
            bases[_case_of(record)] = {client.name: Basis.of_scenario(settings, client) for client in scored}
        except Error:
            # That side then has no `mos` to be compared with.
            continue
    return bases
