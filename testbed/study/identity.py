"""What identifies a stimulus and a study: their content, and never their paths or the screen."""

import hashlib
import json
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from testbed.errors import InputError, nearest
from testbed.media import cache
from testbed.results.run import HostFolder, RunFolder
from testbed.scenario.loading import file_slots
from testbed.scenario.plan import derive_seed
from testbed.study.loading import Stimulus, StudyFile
from testbed.study.plan import steps_of
from testbed.study.schema import Recording

LONGEST_NAME = 80
REHEARSAL_PREFIX = "~"
ENROLMENT_VERSION = 2
# Goes up whenever the same study gives other stimuli.
_KEY_VERSION = 1
_FINGERPRINT_VERSION = 2


@dataclass(frozen=True, slots=True)
class Enrolment:
    """What the database holds about a study. `method` and `encoder` are as in StudyFile, and `screen` is as WxH."""

    fingerprint: str
    method: int
    encoder: str
    screen: str
    version: int = ENROLMENT_VERSION


def key_of(study: StudyFile, stimulus: Stimulus) -> str:
    """The same for the same stimulus, wherever its files lie and whichever PyAV encodes it."""
    if stimulus.recording:
        _, files = viewer_of(stimulus.recording)
        parts: list[Any] = [cache.content_sha256(files.events)]
    else:
        condition = stimulus.condition
        recipe_keys = [replace(recipe, encoder="").key for recipe in study.recipes(stimulus)]
        seed = loss_seed(study, stimulus) if condition.loss else 0
        parts = [recipe_keys, condition.loss, condition.freezes, condition.live, seed]
        if condition.live:
            parts.append(study.settings.media.segment_s)
    return hashlib.sha256(repr([_KEY_VERSION, *parts]).encode()).hexdigest()[:24]


def fingerprint_of(study: StudyFile) -> str:
    """A hash of all that gives a vote its meaning. The wording, the screen and the number of subjects may change."""
    stimuli = [
        (stimulus.name, key_of(study, stimulus), stimulus.condition.reference, _network_by_content(stimulus))
        for stimulus in study.stimuli
    ]
    plan = [(step.part, step.stimulus.name) for step in steps_of(study, 1)]
    settings = study.settings
    digest = hashlib.sha256(repr([stimuli, plan, settings.design, settings.seed, sorted(settings.questions)]).encode())
    return f"{_FINGERPRINT_VERSION}:{digest.hexdigest()}"[:64]


def rehearsal_of(study: str) -> str:
    """The name under which a study's rehearsal is stored. No study's name begins so."""
    if len(study) < LONGEST_NAME:
        return REHEARSAL_PREFIX + study
    return REHEARSAL_PREFIX + hashlib.sha256(study.encode()).hexdigest()


def loss_seed(study: StudyFile, stimulus: Stimulus) -> int:
    return derive_seed(study.settings.seed, "loss", stimulus.name)


def viewer_of(recording: Recording) -> tuple[str, HostFolder]:
    """The name and the files of the client that a recording shows."""
    folder = RunFolder(Path(recording.run))
    players = folder.record().players
    name = recording.client or next(iter(players), "")
    if name not in players:
        raise InputError(f"the run has no player '{name}'", nearest(name, players), recording.run)
    return name, folder.host(name)


def _network_by_content(stimulus: Stimulus) -> str:
    network: dict[str, Any] = deepcopy(stimulus.network)
    for key, holder in file_slots(network):
        holder[str(key[-1])] = cache.content_sha256(Path(holder[str(key[-1])]))
    return json.dumps(network, sort_keys=True)
