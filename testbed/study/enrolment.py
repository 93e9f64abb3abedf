"""Keeps a study the same from its first subject to its last, by its content and not by its paths."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from testbed.errors import InputError
from testbed.scenario.loading import file_slots
from testbed.study import migrations, places, storage
from testbed.study.identity import Enrolment, fingerprint_of, rehearsal_of
from testbed.study.loading import Stimulus, StudyFile
from testbed.study.stimuli import as_begun

SERVING = ".serving"


def enrol(
    store: storage.Database, study: StudyFile, folder: Path, synthetic: bool, tell: Callable[[str], None]
) -> tuple[StudyFile, dict[str, str]]:
    """The study as it was begun, and the hash of each stimulus voted on. Raises InputError if it has changed."""
    names = [study.settings.name]
    if synthetic:
        names.append(rehearsal_of(study.settings.name))
    study = _unchanged(store, as_begun(study, folder), names, tell)
    last = max(map(store.last_begun, names))
    if last > study.settings.subjects:
        tell(f"subject {last} has begun, so {last} subjects are served, and not {study.settings.subjects}")
        study = replace(study, settings=study.settings.model_copy(update={"subjects": last}))
    enrolment = Enrolment(fingerprint_of(study), study.method, study.encoder, study.screen_name)
    for name in names:
        store.keep_enrolment(name, enrolment)
    return study, store.seen(names)


def check_free(study: StudyFile, folder: Path, database: str | None) -> tuple[StudyFile, dict[str, str]]:
    """As `enrol`, before stimuli are made in a folder that has been served. It changes nothing."""
    place, name = places.to_read(folder, database)
    name = name or study.settings.name
    study = as_begun(study, folder)
    with closing(storage.Database(place)) as store:
        enrolled = _as_enrolled(store, study, name, _say_nothing)
        names = [name] if enrolled else [name, rehearsal_of(name)]
        try:
            with FileLock(folder / SERVING, blocking=False):
                return _unchanged(store, study, names, _say_nothing), store.seen(names)
        except Timeout:
            if enrolled:
                return enrolled, store.seen(names)
    raise InputError(
        "the study is being served with other stimuli", "stop that first, or use another --out", str(folder)
    )


def files_of(stimulus: Stimulus) -> list[Path]:
    """Those that its link reads."""
    return [Path(holder[str(key[-1])]) for key, holder in file_slots(stimulus.network)]


def _unchanged(store: storage.Database, study: StudyFile, names: list[str], tell: Callable[[str], None]) -> StudyFile:
    """The study as it was begun under `names`: its own, and perhaps its rehearsal's. Raises InputError if changed."""
    begun: StudyFile | None = None
    for name in filter(store.last_begun, names):
        enrolled = _as_enrolled(store, begun or study, name, tell)
        if not enrolled or (begun and enrolled.method != begun.method):
            cause = "the study's stimuli, traces, plan or questions have changed since its first subject began"
            fix = "undo the change, or give the study a new name and another --out"
            if name != names[0]:
                cause += " the rehearsal"
                fix += "; or serve it without --synthetic"
            raise InputError(cause, fix, store.shown)
        begun = enrolled
    return begun or study


def _as_enrolled(store: storage.Database, study: StudyFile, name: str, tell: Callable[[str], None]) -> StudyFile | None:
    """The study with the method and encoder stored under `name`, or None if another study or none is stored there."""
    stored = store.enrolment(name)
    if not stored:
        return None
    enrolment = migrations.upgraded_enrolment(stored, study, tell)
    enrolled = replace(study, method=enrolment.method, encoder=enrolment.encoder or study.encoder)
    return enrolled if fingerprint_of(enrolled) == enrolment.fingerprint else None


def _say_nothing(_text: str) -> None:
    pass
