"""Scores a stored run again from its events, with today's version of `qoe`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from testbed.assessment import scoring
from testbed.assessment.experience import Basis, ClientRun, Experience, experience_of
from testbed.assessment.pictures.stored import rungs_of, settings_of
from testbed.quality import qoe
from testbed.results.problems import Problem
from testbed.results.run import RunFolder, RunRecord


@dataclass(frozen=True, slots=True)
class Rescored:
    record: RunRecord
    experiences: dict[str, Experience]


def rescored(
    record: RunRecord, folder: RunFolder, source: Path | None = None, bases: Mapping[str, Basis] | None = None
) -> Rescored:
    """Score each client on its basis in `bases`, or else on that of its scenario. No file changes.

    Raises Error or OSError if the events, the source video or the weights are gone.
    """
    settings = settings_of(record, folder)
    rungs = rungs_of(record, source)
    cleared = record.without_score()
    clients = dict(cleared.clients)
    players = dict(cleared.players)
    warnings: list[Problem] = []
    experiences = {}
    for client in settings.clients:
        if not client.is_scored:
            continue
        name = client.name
        session = ClientRun(record.run, settings, client, folder.host(name), rungs, players[name]["impaired_s"])
        viewing = session.viewing()
        experience = experience_of(session, viewing, (bases or {}).get(name) or Basis.of_scenario(settings, client))
        measures = experience.measures | scoring.course_measures(viewing, settings, client)
        if qoe.NAME in record.models:
            measures |= scoring.model_means({qoe.NAME: experience.trace})
        clients[name] = scoring.rounded(measures) | clients[name]
        players[name] = players[name] | experience.notes
        warnings += scoring.named(experience.warnings, settings, client)
        experiences[name] = experience
    scored = replace(cleared, clients=clients, players=players, score_version=qoe.VERSION)
    return Rescored(scored.with_warnings(warnings), experiences)
