"""Adds models to stored results. The picture models of a run come this way too, once nothing is live."""

from collections.abc import Sequence
from dataclasses import replace
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.media import cache
from testbed.results.run import Measures, RunFolder, RunRecord
from testbed.results.writer import ResultWriter
from testbed.runner import scoring
from testbed.runner.load import cores
from testbed.runner.pool import Observer, Progress
from testbed.scenario.endpoints import Client
from testbed.scenario.models import PICTURE_MODELS, why_not_scored
from testbed.scenario.schema import Settings


def add_models(
    writer: ResultWriter,
    names: Sequence[str],
    observer: Observer,
    source: Path | None = None,
    weights: Path | None = None,
) -> None:
    """To each run that lacks them. Nothing that is there is changed, and what is interrupted can be done again."""
    results = writer.results
    lacking = [r.run for r in results.records() if r.status == "done" and r.players and set(names) - set(r.models)]
    if not lacking:
        return
    observer.note(
        f"{results.manifest.name}: scoring {len(lacking)} run{'s' * (len(lacking) > 1)} with {', '.join(names)}"
    )
    warnings: dict[str, None] = {}
    with cache.in_use(), ThreadPool(cores()) as threads:
        jobs = threads.imap_unordered(lambda run: _add(results.run(run), names, source, weights), lacking)
        for done, record in enumerate(jobs, 1):
            warnings |= dict.fromkeys(record.warnings)
            left = len(lacking) - done
            observer.progress(Progress(done, len(lacking), min(cores(), left), done / len(lacking), None))
    for warning in warnings:
        observer.note(f"warning: {warning}")


def _add(folder: RunFolder, asked: Sequence[str], source: Path | None, weights: Path | None) -> RunRecord:
    from testbed.runner.pictures.stored import settings_of

    record = folder.record()
    names = [name for name in asked if name not in record.models]
    if weights:
        record = replace(
            record,
            settings=record.settings | {n: record.settings.get(n, {}) | {"weights": str(weights)} for n in names},
        )
    settings = settings_of(record, folder)
    clients, players, warnings = dict(record.clients), dict(record.players), list(record.warnings)
    for client in (client for client in settings.clients if not client.command):
        if cause := next(filter(None, (why_not_scored(settings, client, name) for name in names)), None):
            raise InputError(cause, "", str(folder.path))
        measures, notes, doubts = _score(record, folder, settings, client, names, source)
        kept = {key: round(value, 6) for key, value in measures.items() if value is not None}
        clients[client.name], players[client.name] = kept | clients[client.name], notes | players[client.name]
        warnings += doubts
    scored = replace(
        record,
        clients=clients,
        players=players,
        models=[*record.models, *names],
        warnings=list(dict.fromkeys(warnings)),
    )
    folder.write_record(scored)
    return scored


def _score(
    record: RunRecord, folder: RunFolder, settings: Settings, client: Client, names: Sequence[str], source: Path | None
) -> tuple[Measures, dict[str, Any], list[str]]:
    from testbed.runner.pictures.scores import PictureScores, score_pictures
    from testbed.runner.pictures.stored import screen_of

    files = folder.host(client.name)
    viewing, found = scoring.replay(settings, client, files), PictureScores()
    if of_pictures := [name for name in names if name in PICTURE_MODELS]:
        found = score_pictures(screen_of(record, folder, client, source), viewing, settings, of_pictures)
        files.add_picture_scores(found.pictures)
        files.write_moments([moment.jpeg for moment in found.moments])
    traces = scoring.traces_of(viewing, settings, client, names) | found.traces
    files.write_scores(
        [*(p for p in files.scores() if p.model not in names), *(p for name in names for p in traces[name])]
    )
    impaired = record.players[client.name]["impaired_s"]
    measures = scoring.measures_of(viewing, traces, settings, client, impaired) | {
        f"{n}_mean": m for n, m in found.means.items()
    }
    moments = [{"time_s": moment.time_s, "frozen": moment.frozen} for moment in found.moments]
    return measures, {"worst_moments": moments} if moments else {}, found.warnings
