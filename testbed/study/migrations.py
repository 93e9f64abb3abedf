"""Numbered converters for what studies store. No other code knows about an older format.

Three things have a version: the votes' database, each study's enrolment in it, and each stimulus's note. An enrolment
is converted apart from its database, because that takes the study file, and a database may hold several studies.

Releases af12627 and ec26937 both wrote version 1, with different conventions:

|             | af12627                                  | ec26937                                |
|-------------|------------------------------------------|----------------------------------------|
| Key         | Covers the encoder's name                | Does not                               |
| Fingerprint | Covers those keys, and a trace's path    | Begins with "2:", and goes by content  |
| Note        | Has the file's size; none for a package  | Has the SHA-256                        |
| Rehearsal   | Under the study's own name               | Under a name of its own                |
| Playback    | Has no `loss_pct`                        | Has it                                 |

SQLAlchemy is imported where it is used, since stimuli can be made without the extra `study`.
"""

import hashlib
import json
import secrets
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.errors import InputError
from testbed.media import cache
from testbed.study.identity import ENROLMENT_VERSION, Enrolment, fingerprint_of, key_of, loss_seed, rehearsal_of
from testbed.study.loading import Stimulus, StudyFile
from testbed.study.plan import steps_of

if TYPE_CHECKING:
    from sqlalchemy import Connection, CursorResult, Engine

SCHEMA_VERSION = 2
NOTE_VERSION = 2

Note = dict[str, Any]
Tell = Callable[[str], None]

# The recipe methods. ec26937 also went on with studies that af12627 had begun, by their method.
_AF12627_METHOD = 2
_EC26937_METHOD = 4
# Version 1 took VMAF at the size of the study's media, or for the screen of a recording's run.
_UNKNOWN_SCREEN = "unknown"


def upgrade_database(engine: "Engine", stored_version: int) -> None:
    """Converts the database in place. If a step is interrupted, the database stays whole at the version before it."""
    for number in range(stored_version, SCHEMA_VERSION):
        _DATABASE_CONVERTERS[number](engine)


def upgraded_copy(engine: "Engine", stored_version: int) -> "Engine":
    """A converted copy in memory, for reading. The database itself is only read."""
    import sqlalchemy as sa

    copy = sa.create_engine("sqlite://", poolclass=sa.StaticPool)
    with engine.begin() as source, copy.begin() as target:
        # A row is read before those that it refers to, which a running server may be adding.
        for table, key in _TABLE_KEYS[stored_version].items():
            found = _run(source, f"SELECT * FROM {table}")
            columns = list(found.keys())
            target.exec_driver_sql(f"CREATE TABLE {table} ({', '.join(columns)}, PRIMARY KEY ({key}))")
            if rows := [tuple(row) for row in found]:
                target.exec_driver_sql(f"INSERT INTO {table} VALUES ({', '.join('?' for _ in columns)})", rows)
    upgrade_database(copy, stored_version)
    return copy


def upgraded_enrolment(enrolment: Enrolment, study: StudyFile, tell: Tell) -> Enrolment:
    """The enrolment in today's format. If the study has changed since, the fingerprint will not match it."""
    for number in range(enrolment.version, ENROLMENT_VERSION):
        enrolment = _ENROLMENT_CONVERTERS[number](enrolment, study, tell)
    return enrolment


def upgraded_note(note: Note, study: StudyFile, stimulus: Stimulus, path: Path) -> Note:
    """The note on the stimulus at `path` in today's format. It may be empty if it describes another stimulus."""
    stored_version = note.get("format", 1)
    if stored_version not in range(1, NOTE_VERSION + 1):
        raise InputError(f"the note on this stimulus has format {stored_version}", "upgrade qoe-testbed", str(path))
    for number in range(int(stored_version), NOTE_VERSION):
        if note:
            note = _NOTE_CONVERTERS[number](note, study, stimulus, path)
    return note


def _database_1_to_2(engine: "Engine") -> None:
    """Adds the table of enrolments, moves rehearsals to their own names, and completes the votes' facts."""
    options = ""
    if engine.dialect.name in ("mysql", "mariadb"):
        options = "ENGINE=InnoDB CHARSET=utf8mb4 COLLATE utf8mb4_bin"
    # MySQL commits at CREATE TABLE, so that comes first and can be repeated. Version 1 ignores the empty table.
    with engine.begin() as db:
        _run(
            db,
            "CREATE TABLE IF NOT EXISTS qoe_enrolments (study VARCHAR(80) NOT NULL, version INTEGER, method INTEGER, "
            f"encoder VARCHAR(80), screen VARCHAR(20), PRIMARY KEY (study)) {options}",
        )
    with engine.begin() as db:
        # This takes the lock. Of two servers that start together, the second finds nothing to do.
        if not _run(db, "UPDATE qoe_schema SET version = 2 WHERE version = 1").rowcount:
            return
        for study in _run(db, "SELECT study FROM qoe_studies WHERE study NOT LIKE '~%'").scalars().all():
            _move_rehearsal(db, study)
        _run(db, "INSERT INTO qoe_enrolments SELECT study, 1, 0, '', '1920x1080' FROM qoe_studies")
        for vote in _run(db, "SELECT study, subject, step, revision, facts FROM qoe_votes").all():
            facts = json.loads(vote.facts)
            completed = _facts_1_to_2(facts) | _validity_1_to_2(facts)
            _run(
                db,
                "UPDATE qoe_votes SET facts = :facts "
                "WHERE study = :study AND subject = :subject AND step = :step AND revision = :revision",
                **(vote._asdict() | {"facts": json.dumps(completed)}),
            )
        # A subject may have watched a clip, and not yet have voted on it.
        for viewing in _run(db, "SELECT study, subject, step, facts FROM qoe_viewings WHERE played").all():
            facts = json.loads(viewing.facts)
            _run(
                db,
                "UPDATE qoe_viewings SET facts = :facts WHERE study = :study AND subject = :subject AND step = :step",
                **(viewing._asdict() | {"facts": json.dumps(facts | _validity_1_to_2(facts))}),
            )


def _validity_1_to_2(facts: dict[str, Any]) -> dict[str, Any]:
    """Whether a vote or a viewing is valid. Version 1 checked only the link of a streamed trial."""
    if facts.get("link_valid") is False:
        return {"valid": False, "invalid_reason": f"link: {facts.get('problems', '')}"}
    return {"valid": True, "invalid_reason": ""}


def _move_rehearsal(db: "Connection", study: str) -> None:
    """Moves the subjects of af12627's rehearsal to the rehearsal's name. One who also has a real vote stays."""
    names = {"study": study, "rehearsal": rehearsal_of(study)}
    marks = _run(db, "SELECT DISTINCT subject, synthetic FROM qoe_votes WHERE study = :study", **names).all()
    real = {mark.subject for mark in marks if not mark.synthetic}
    rehearsed = {mark.subject for mark in marks if mark.synthetic}
    if not rehearsed or _run(db, "SELECT study FROM qoe_studies WHERE study = :rehearsal", **names).first():
        return
    _run(
        db,
        "INSERT INTO qoe_studies SELECT :rehearsal, fingerprint, :token FROM qoe_studies WHERE study = :study",
        token=secrets.token_urlsafe(16),
        **names,
    )
    for row in _run(db, "SELECT subject, form FROM qoe_subjects WHERE study = :study", **names).all():
        # Where there are real votes, a subject who has not voted yet is taken to be real.
        if row.subject in real or (real and row.subject not in rehearsed):
            continue
        values = {"subject": row.subject, "form": row.form, "token": secrets.token_urlsafe(16), **names}
        _run(db, "INSERT INTO qoe_subjects VALUES (:rehearsal, :subject, :token, :form)", **values)
        _run(db, "UPDATE qoe_subjects SET form = NULL WHERE study = :study AND subject = :subject", **values)
        for table in ("qoe_viewings", "qoe_votes"):
            _run(db, f"UPDATE {table} SET study = :rehearsal WHERE study = :study AND subject = :subject", **values)


def _facts_1_to_2(facts: dict[str, Any]) -> dict[str, Any]:
    """Adds the playback's loss and the screen of any VMAF, to a vote's facts or a note. Nothing is taken away."""
    if "playback" not in facts:
        return facts
    playback = {"loss_pct": facts.get("loss_pct") or 0.0} | facts["playback"]
    completed = facts | {"playback": playback}
    if "vmaf" in facts.get("measures", {}) or any("vmaf" in segment for segment in playback["segments"]):
        completed["vmaf_screen"] = _UNKNOWN_SCREEN
    return completed


def _enrolment_1_to_2(enrolment: Enrolment, study: StudyFile, tell: Tell) -> Enrolment:
    """Finds the recipe method and the encoder, which version 1 stored only inside the fingerprint's hash."""
    converted = replace(enrolment, version=2, method=study.method, encoder=study.encoder)
    if enrolment.fingerprint.startswith("2:"):
        for method in (_EC26937_METHOD, _AF12627_METHOD):
            if fingerprint_of(replace(study, method=method)) == enrolment.fingerprint:
                return replace(converted, method=method)
        return converted
    begun = replace(study, method=_AF12627_METHOD)
    for encoder in _af12627_encoders(study):
        if _af12627_fingerprint(begun, encoder) == enrolment.fingerprint:
            tell("an earlier version began this study and kept no hash of its clips and traces; they are held from now")
            return replace(converted, fingerprint=fingerprint_of(begun), method=_AF12627_METHOD, encoder=encoder)
    return converted


def _note_1_to_2(note: Note, study: StudyFile, stimulus: Stimulus, path: Path) -> Note:
    """Finds the recipe method and the encoder, which version 1 stored only inside the key's hash."""
    converted = _facts_1_to_2(note) | {"format": 2, "encoder": note.get("encoder", "")}
    if "sha256" in note:
        for method in (_EC26937_METHOD, _AF12627_METHOD):
            if key_of(replace(study, method=method), stimulus) == note.get("key"):
                return converted | {"method": method}
        return {}
    begun = replace(study, method=_AF12627_METHOD)
    for encoder in _af12627_encoders(study):
        if _af12627_key(begun, stimulus, encoder) == note.get("key"):
            is_whole = path.is_file() and path.stat().st_size == note.get("bytes")
            return converted | {
                "key": key_of(begun, stimulus),
                "sha256": cache.content_sha256(path) if is_whole else "",
                "method": _AF12627_METHOD,
                "encoder": encoder,
            }
    return {}


def _af12627_encoders(study: StudyFile) -> Iterator[str]:
    """Each encoder that af12627 could run on, the likeliest first."""
    if study.encoder:
        yield study.encoder
    yield f"PyAV {version('av')}"
    for major, minor, patch in product(range(18, 22), range(5), range(3)):
        yield f"PyAV {major}.{minor}.{patch}"


def _af12627_key(study: StudyFile, stimulus: Stimulus, encoder: str) -> str:
    if stimulus.recording:
        return key_of(study, stimulus)
    condition = stimulus.condition
    recipe_keys = [replace(recipe, encoder=encoder).key for recipe in study.recipes(stimulus)]
    seed = loss_seed(study, stimulus) if condition.loss else 0
    parts = [1, recipe_keys, condition.loss, condition.freezes, condition.live, seed]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _af12627_fingerprint(study: StudyFile, encoder: str) -> str:
    stimuli = [
        (stimulus.name, _af12627_key(study, stimulus, encoder), stimulus.condition.reference, stimulus.network)
        for stimulus in study.stimuli
    ]
    plan = [(step.part, step.stimulus.name) for step in steps_of(study, 1)]
    settings = study.settings
    parts = [stimuli, plan, settings.design, settings.seed, sorted(settings.questions)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _run(db: "Connection", statement: str, **values: Any) -> "CursorResult[Any]":
    """Converters use plain SQL, so that they do not change when today's tables do."""
    import sqlalchemy as sa

    return db.execute(sa.text(statement), values)


# Each is listed under the version that it converts from.
_DATABASE_CONVERTERS = {1: _database_1_to_2}
_ENROLMENT_CONVERTERS = {1: _enrolment_1_to_2}
_NOTE_CONVERTERS = {1: _note_1_to_2}
# The tables of each older schema, with their primary keys.
_TABLE_KEYS = {
    1: {
        "qoe_votes": "study, subject, step, revision",
        "qoe_viewings": "study, subject, step",
        "qoe_subjects": "study, subject",
        "qoe_studies": "study",
        "qoe_schema": "version",
    }
}
