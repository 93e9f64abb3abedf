"""Stored results in which every scored client has its `mos`, whichever version stored them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from testbed.assessment.experience import experience_of
from testbed.assessment.pictures.stored import rungs_of, settings_of
from testbed.errors import Error
from testbed.media import cache
from testbed.quality.fluidity import Score
from testbed.results.run import RunRecord
from testbed.results.store import Results

# With a cause after it, a measure that is no column of the summary: the part of `mos_ideal` - `mos` that went to it.
COST = "mos_cost_"


class ScoredResults(Results):
    """What a run lacks is worked out from its events, and no file changes. `source` is for a video that has moved."""

    def __init__(self, results: Results, source: Path | None = None) -> None:
        super().__init__(results.path)
        self.source = source
        self._completed: dict[str, RunRecord] = {}
        self._traces: dict[tuple[str, str], list[Score]] = {}

    def records(self) -> Iterator[RunRecord]:
        for record in super().records():
            if record.lacks_mos:
                if record.run not in self._completed:
                    self._completed[record.run] = self._complete(record)
                record = self._completed[record.run]
            costs = {name: notes.get("mos_costs", {}) for name, notes in record.players.items()}
            clients = {
                name: measures | {COST + cause: cost for cause, cost in costs.get(name, {}).items()}
                for name, measures in record.clients.items()
            }
            yield replace(record, clients=clients)

    def trace(self, run: str, client: str, model: str) -> list[Score]:
        files = self.run(run).host(client)
        if model == "qoe":
            return self._traces.get((run, client)) or files.qoe()
        return [point for point in files.scores() if point.model == model]

    def _complete(self, record: RunRecord) -> RunRecord:
        folder, clients, players = self.run(record.run), dict(record.clients), dict(record.players)
        warnings = list(record.warnings)
        try:
            with cache.in_use():
                settings, rungs = settings_of(record, folder), rungs_of(record, self.source)
                for client in (client for client in settings.clients if client.is_scored):
                    found = experience_of(record.run, settings, client, folder.host(client.name), rungs)
                    clients[client.name] = clients[client.name] | {
                        name: round(value, 6) for name, value in found.measures.items() if value is not None
                    }
                    players[client.name] = players[client.name] | found.notes
                    self._traces[record.run, client.name] = found.trace
                    warnings += found.warnings
        except (Error, OSError) as error:
            cause = error.cause if isinstance(error, Error) else f"{Path(error.filename or '').name}: {error.strerror}"
            warnings.append(f"Some runs were stored without `mos`, and it cannot be worked out: {cause}")
        return replace(record, clients=clients, players=players, warnings=warnings)
