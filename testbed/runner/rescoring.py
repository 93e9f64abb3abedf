"""Adds models to stored results. The picture models of a run come this way too, once nothing is live."""

from collections.abc import Sequence
from dataclasses import replace
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from testbed.assessment import scoring
from testbed.assessment.experience import experience_of
from testbed.errors import InputError
from testbed.media import cache
from testbed.processes import cores
from testbed.results.run import Measures, RunFolder, RunRecord
from testbed.results.writer import ResultWriter
from testbed.runner.pool import Observer, Progress
from testbed.scenario.coherence import why_not_scored
from testbed.scenario.endpoints import Client
from testbed.scenario.models import MODELS
from testbed.scenario.schema import Settings


def add_models(
    writer: ResultWriter,
    names: Sequence[str],
    observer: Observer,
    source: Path | None = None,
    weights: Path | None = None,
) -> None:
    """To each run that lacks them, or `mos`. No figure that is there changes, and an interruption does no harm."""
    results, scored = writer.results, (r for r in writer.results.records() if r.status == "done" and r.players)
    wanted = {r.run: ["qoe"] * r.lacks_mos + [name for name in names if name not in r.models] for r in scored}
    lacking = [run for run, missing in wanted.items() if missing]
    if not lacking:
        return
    models = ", ".join(dict.fromkeys(name for missing in wanted.values() for name in missing))
    observer.note(f"{results.manifest.name}: scoring {len(lacking)} run{'s' * (len(lacking) > 1)} with {models}")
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
    from testbed.assessment.pictures.stored import settings_of

    record = folder.record()
    names = [name for name in asked if name not in record.models]
    if weights:
        weighted = {name: record.settings.get(name, {}) | {"weights": str(weights)} for name in names}
        record = replace(record, settings=record.settings | weighted)
    settings = settings_of(record, folder)
    clients, players, warnings = dict(record.clients), dict(record.players), list(record.warnings)
    for client in (client for client in settings.clients if client.is_scored):
        if cause := next(filter(None, (why_not_scored(settings, client, name) for name in names)), None):
            raise InputError(cause, "", str(folder.path))
        measures, notes, doubts = _score(record, folder, settings, client, names, source)
        kept = {key: round(value, 6) for key, value in measures.items() if value is not None}
        clients[client.name], players[client.name] = kept | clients[client.name], notes | players[client.name]
        warnings += doubts
    models, warnings = [*record.models, *names], list(dict.fromkeys(warnings))
    scored = replace(record, clients=clients, players=players, models=models, warnings=warnings)
    folder.write_record(scored)
    return scored


def _score(
    record: RunRecord, folder: RunFolder, settings: Settings, client: Client, names: Sequence[str], source: Path | None
) -> tuple[Measures, dict[str, Any], list[str]]:
    from testbed.assessment.pictures.scores import PictureScores, score_pictures
    from testbed.assessment.pictures.stored import rungs_of, screen_of

    files = folder.host(client.name)
    experience = experience_of(record.run, settings, client, files, rungs_of(record, source))
    viewing, found = experience.viewing, PictureScores()
    if of_pictures := [name for name in names if MODELS[name].pictures]:
        found = score_pictures(screen_of(record, folder, client, source), viewing, settings, of_pictures)
        files.add_picture_scores(found.pictures)
        files.write_moments([moment.jpeg for moment in found.moments])
    traces = scoring.traces_of(viewing, settings, client, names) | found.traces
    if names:
        kept = [point for point in files.scores() if point.model not in names]
        files.write_scores([*kept, *(point for name in names for point in traces[name])])
    impaired = record.players[client.name]["impaired_s"]
    measures = scoring.model_measures(viewing, traces, settings, client, impaired)
    measures |= {f"{name}_mean": mean for name, mean in found.means.items()}
    moments = [{"time_s": moment.time_s, "frozen": moment.frozen} for moment in found.moments]
    notes = {"worst_moments": moments} if moments else {}
    if not record.lacks_mos:
        return measures, notes, found.warnings + experience.warnings * ("qoe" in names)
    experience.write(files)
    return experience.measures | measures, experience.notes | notes, found.warnings + experience.warnings
