"""Keeps a study the same from its first subject to its last, by its content and not by its paths."""

import hashlib
import json
from collections.abc import Callable
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from testbed.errors import InputError
from testbed.media import cache
from testbed.media.recipe import FIRST_METHOD
from testbed.scenario.loading import file_slots
from testbed.study import places, storage
from testbed.study.loading import Stimulus, StudyFile
from testbed.study.plan import steps_of
from testbed.study.stimuli import as_begun, first_encoders, key_of

SERVING = ".serving"
# The first version's fingerprints do not begin so. They name the encoder, and a trace by its path.
_BY_CONTENT = "2:"


def enrol(
    store: storage.Database, study: StudyFile, folder: Path, synthetic: bool, tell: Callable[[str], None]
) -> tuple[StudyFile, dict[str, str]]:
    """The study as it was begun, and the hash of each stimulus voted on. Raises InputError if it has changed."""
    name = study.settings.name
    keys = [name, *[storage.rehearsal_of(name)] * synthetic]
    store.set_rehearsal_apart(name)
    study = _unchanged(store, as_begun(study, folder), keys)
    if any(store.last_begun(key) and not store.fingerprint(key).startswith(_BY_CONTENT) for key in keys):
        tell("an earlier version began this study, and kept no hash of its clips and traces; they are held from now on")
    if (last := max(map(store.last_begun, keys))) > study.settings.subjects:
        tell(f"subject {last} has begun, so {last} subjects are served, and not {study.settings.subjects}")
        study = replace(study, settings=study.settings.model_copy(update={"subjects": last}))
    for key in keys:
        store.keep_fingerprint(key, _fingerprint(study))
    return study, store.seen(keys)


def check_free(study: StudyFile, folder: Path, database: str | None) -> tuple[StudyFile, dict[str, str]]:
    """As `enrol`, before stimuli are made in a folder that has been served. It changes nothing."""
    place, name = places.to_read(folder, database)
    name, study = name or study.settings.name, as_begun(study, folder)
    with closing(storage.Database(place)) as store:
        enrolled = _fitting(study, store.fingerprint(name))
        keys = [name, *[storage.rehearsal_of(name)] * (not enrolled)]
        try:
            with FileLock(folder / SERVING, blocking=False):
                return _unchanged(store, study, keys), store.seen(keys)
        except Timeout:
            if enrolled:
                return enrolled, store.seen(keys)
    raise InputError(
        "the study is being served with other stimuli", "stop that first, or use another --out", str(folder)
    )


def files_of(stimulus: Stimulus) -> list[Path]:
    """Those that its link reads."""
    return [Path(holder[str(key[-1])]) for key, holder in file_slots(stimulus.network)]


def _unchanged(store: storage.Database, study: StudyFile, keys: list[str]) -> StudyFile:
    for key in filter(store.last_begun, keys):
        if not (begun := _fitting(study, store.fingerprint(key))):
            cause = "the study's stimuli, traces, plan or questions have changed since its first subject began"
            mend = "undo the change, or give the study a new name and another --out"
            if key != keys[0]:
                cause, mend = f"{cause} the rehearsal", f"{mend}; or serve it without --synthetic"
            raise InputError(cause, mend, store.shown)
        study = begun
    return study


def _fitting(study: StudyFile, stored: str) -> StudyFile | None:
    """Where its stimuli are gone, only this shows that the first version began the study."""
    first = replace(study, method=FIRST_METHOD)
    if not stored or stored.startswith(_BY_CONTENT):
        return next((form for form in (study, first) if _fingerprint(form) == stored), None)
    fitting = (encoder for encoder in first_encoders(study) if _fingerprint(first, encoder) == stored)
    return next((replace(first, encoder=encoder) for encoder in fitting), None)


def _fingerprint(study: StudyFile, encoder: str = "") -> str:
    """All that gives a vote its meaning. The wording and the number of subjects may change."""
    every = [*(stimulus for row in study.grid for stimulus in row), *study.recordings, *study.overview, *study.training]
    stimuli = [
        (s.name, key_of(study, s, encoder), s.condition.reference, s.network if encoder else _hashed(s)) for s in every
    ]
    plan = [(step.part, step.stimulus.name) for step in steps_of(study, 1)]
    settings = study.settings
    digest = hashlib.sha256(repr([stimuli, plan, settings.design, settings.seed, sorted(settings.questions)]).encode())
    return digest.hexdigest() if encoder else (_BY_CONTENT + digest.hexdigest())[:64]


def _hashed(stimulus: Stimulus) -> str:
    network: dict[str, Any] = deepcopy(stimulus.network)
    for key, holder in file_slots(network):
        holder[str(key[-1])] = cache.content_sha256(Path(holder[str(key[-1])]))
    return json.dumps(network, sort_keys=True)
