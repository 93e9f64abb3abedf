"""Adds to stored results: further models, and today's `mos`. A run's own slow scoring comes this way too."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.assessment import scoring
from testbed.errors import Error, InputError, MachineError, describe_failure, unreadable
from testbed.media import cache
from testbed.processes import cores
from testbed.quality import qoe
from testbed.results.problems import Problem
from testbed.results.run import Measures, RunFolder, RunRecord
from testbed.results.writer import ResultWriter
from testbed.runner.pool import Observer, Progress
from testbed.scenario.coherence import why_not_scored
from testbed.scenario.endpoints import Client
from testbed.scenario.models import MODELS
from testbed.scenario.schema import Settings

if TYPE_CHECKING:
    from testbed.assessment.stored_scores import Rescored


def add_models(
    writer: ResultWriter,
    names: Sequence[str],
    observer: Observer,
    source: Path | None = None,
    weights: Path | None = None,
) -> None:
    """Add these models to each run that lacks them. No stored figure changes, and an interruption does no harm."""
    results = writer.results
    lacking = [r.run for r in results.records() if r.has_players and not set(names) <= set(r.models)]
    _for_each(writer, lacking, ", ".join(names), lambda folder: _add(folder, names, source, weights), observer)


def update_scores(writer: ResultWriter, observer: Observer, source: Path | None = None) -> None:
    """Give each run today's version of `mos`. The figures and series of an older version stay, under other names."""
    results = writer.results
    lacking = [r.run for r in results.records() if r.has_players and r.score_version != qoe.VERSION]
    if results.manifest.score_version != qoe.VERSION:
        if lacking:
            # If the source video has moved, this fails before anything has changed.
            _rescored(results.run(lacking[0]), source)
        stored = results.manifest.score_version
        observer.note(f"{results.manifest.name}: version {stored} of the score stays, in columns such as mos_v{stored}")
        writer.change_manifest(results.manifest.keeping_its_score())
    _for_each(writer, lacking, qoe.NAME, lambda folder: _update(folder, source), observer)
    if writer.results.manifest.score_version != qoe.VERSION:
        writer.change_manifest(replace(writer.results.manifest, score_version=qoe.VERSION))


def _for_each(
    writer: ResultWriter, runs: Sequence[str], models: str, score: Callable[[RunFolder], RunRecord], observer: Observer
) -> None:
    if not runs:
        return
    results = writer.results
    observer.note(f"{results.manifest.name}: scoring {len(runs)} {'run' if len(runs) == 1 else 'runs'} with {models}")
    warnings: dict[str, None] = {}
    with cache.in_use(), ThreadPool(cores()) as threads:
        for done, record in enumerate(threads.imap_unordered(score, map(results.run, runs)), 1):
            warnings |= dict.fromkeys(record.warnings)
            left = len(runs) - done
            observer.progress(Progress(done, len(runs), min(cores(), left), done / len(runs), None))
    for warning in warnings:
        observer.note(f"warning: {warning}")


def _rescored(folder: RunFolder, source: Path | None) -> "Rescored":
    from testbed.assessment.stored_scores import rescored

    try:
        with cache.in_use():
            return rescored(folder.record(), folder, source)
    except OSError as error:
        raise unreadable(error, error.filename) from None


def _update(folder: RunFolder, source: Path | None) -> RunRecord:
    stored = folder.record()
    try:
        found = _rescored(folder, source)
    except Error as error:
        if isinstance(error, InputError | MachineError) or stored.score_version is not None:
            raise
        # A new run whose frames cannot be rebuilt has failed, which must not keep the others from their scores.
        failed = replace(stored, status="failed").with_problems([Problem("scoring_failed", describe_failure(error))])
        folder.write_record(failed)
        return failed
    for name, experience in found.experiences.items():
        files = folder.host(name)
        if stored.score_version is not None:
            files.keep_score(stored.score_version)
        experience.write(files)
    folder.write_record(found.record)
    return found.record


def _add(folder: RunFolder, asked: Sequence[str], source: Path | None, weights: Path | None) -> RunRecord:
    from testbed.assessment.pictures.stored import settings_of

    record = folder.record()
    names = [name for name in asked if name not in record.models]
    if weights:
        weighted = {name: record.settings.get(name, {}) | {"weights": str(weights)} for name in names}
        record = replace(record, settings=record.settings | weighted)
    settings = settings_of(record, folder)
    clients = dict(record.clients)
    players = dict(record.players)
    warnings: list[Problem] = []
    for client in (client for client in settings.clients if client.is_scored):
        if cause := next(filter(None, (why_not_scored(settings, client, name) for name in names)), None):
            raise InputError(cause, "", str(folder.path))
        measures, notes, more_warnings = _score(record, folder, settings, client, names, source)
        clients[client.name] = scoring.rounded(measures) | clients[client.name]
        players[client.name] = notes | players[client.name]
        warnings += more_warnings
    scored = replace(record, clients=clients, players=players, models=[*record.models, *names]).with_warnings(warnings)
    folder.write_record(scored)
    return scored


def _score(
    record: RunRecord, folder: RunFolder, settings: Settings, client: Client, names: Sequence[str], source: Path | None
) -> tuple[Measures, dict[str, Any], list[Problem]]:
    from testbed.assessment.pictures.scores import PictureScores, score_pictures
    from testbed.assessment.pictures.stored import screen_of

    files = folder.host(client.name)
    viewing = scoring.replay(settings, client, files)
    found = PictureScores()
    if of_pictures := [name for name in names if MODELS[name].pictures]:
        found = score_pictures(screen_of(record, folder, client, source), viewing, settings, of_pictures)
        files.add_picture_scores(found.pictures)
        files.write_moments([moment.jpeg for moment in found.moments])
    traces = scoring.traces_of(viewing, settings, client, names) | found.traces
    files.add_scores(traces)
    if qoe.NAME in names:
        traces[qoe.NAME] = files.scores(qoe.NAME)
    measures = scoring.model_means(traces) | {f"{name}_mean": mean for name, mean in found.means.items()}
    moments = [{"time_s": moment.time_s, "frozen": moment.frozen} for moment in found.moments]
    notes = {"worst_moments": moments} if moments else {}
    return measures, notes, found.warnings
