"""The votes' database. Each write is on disk before its method returns."""

import json
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from testbed.errors import InputError, MachineError, nearest
from testbed.redaction import Redactor, redact
from testbed.study import migrations
from testbed.study.identity import LONGEST_NAME, REHEARSAL_PREFIX, Enrolment, rehearsal_of
from testbed.study.migrations import SCHEMA_VERSION

FILE = "votes.db"
_schema = sa.MetaData()
_JSON = sa.Text().with_variant(mysql.MEDIUMTEXT(), "mysql", "mariadb")


def _table(name: str, keys: tuple[str, ...], **kinds: Any) -> sa.Table:
    columns: list[sa.Column[Any]] = [
        sa.Column(
            key, sa.String(LONGEST_NAME) if key == "study" else sa.Integer(), primary_key=True, autoincrement=False
        )
        for key in keys
    ]
    columns += [sa.Column(column, kind) for column, kind in kinds.items()]
    wanted = {"engine": "InnoDB", "charset": "utf8mb4", "collate": "utf8mb4_bin"}
    options: dict[str, Any] = {f"{db}_{key}": value for db in ("mysql", "mariadb") for key, value in wanted.items()}
    return sa.Table(f"qoe_{name}", _schema, *columns, **options)


_version = _table("schema", ("version",))
_studies = _table("studies", ("study",), fingerprint=sa.String(64), token=sa.String(64))
_enrolments = _table(
    "enrolments", ("study",), version=sa.Integer, method=sa.Integer, encoder=sa.String(80), screen=sa.String(20)
)
_subjects = _table("subjects", ("study", "subject"), token=sa.String(64), form=_JSON)
_viewings = _table(
    "viewings", ("study", "subject", "step"), plays=sa.Integer, started_s=sa.Double, played=sa.Boolean, facts=_JSON
)
# A changed vote is one more row, with the next revision.
_votes = _table(
    "votes",
    ("study", "subject", "step", "revision"),
    time=sa.String(40),
    training=sa.Boolean,
    synthetic=sa.Boolean,
    stimulus=sa.String(200),
    source=sa.String(100),
    condition=sa.String(100),
    quality=sa.Integer,
    content=sa.Integer,
    facts=_JSON,
)


class NoStudyError(InputError):
    """The database is not there, or is not one of ours."""


@dataclass(frozen=True, slots=True)
class Viewing:
    plays: int
    started_s: float
    played: bool
    facts: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Standing:
    """Where one subject is. `revisions` counts the votes on each step."""

    form: dict[str, Any] | None
    viewings: dict[int, Viewing]
    revisions: dict[int, int]


class Database:
    """`place` is a URL, or the path of an SQLite file. It is created or converted only if opened to `write`."""

    def __init__(self, place: str, write: bool = False) -> None:
        try:
            url = _url_of(place)
            self._redactor = Redactor([url.password or ""])
            self._redactor.learn(place)
            self.shown = redact(url.render_as_string()) if "://" in place else place
            if url.get_backend_name() == "sqlite" and not write and not Path(url.database or "").is_file():
                raise NoStudyError("there is no such database", "check the path", self.shown)
            self._engine = sa.create_engine(url, pool_pre_ping=True)
        except (sa.exc.ArgumentError, ValueError):
            raise InputError("the database's URL cannot be read", "write mysql://NAME:PASSWORD@HOST/DATABASE") from None
        except ModuleNotFoundError as error:
            raise MachineError(
                f"this database needs {error.name}", "use SQLite, MySQL or MariaDB, or install that"
            ) from None
        if url.get_backend_name() == "sqlite":
            sa.event.listen(
                self._engine, "connect", lambda connection, _: connection.execute("PRAGMA synchronous=EXTRA")
            )
        with self._transaction() as db:
            if write and not self._stored_version(db):
                _schema.create_all(db)
                db.execute(_version.insert().values(version=SCHEMA_VERSION))
            version = self._stored_version(db)
        if not version:
            raise NoStudyError("the database holds no study", "check its name", self.shown)
        if not 1 <= version <= SCHEMA_VERSION:
            raise InputError(f"the database has schema version {version}", "upgrade qoe-testbed", self.shown)
        with self._reporting_errors():
            if write:
                migrations.upgrade_database(self._engine, version)
            elif version < SCHEMA_VERSION:
                copy = migrations.upgraded_copy(self._engine, version)
                self._engine.dispose()
                self._engine = copy

    def close(self) -> None:
        self._engine.dispose()

    def enrolment(self, study: str) -> Enrolment | None:
        joined = _enrolments.join(_studies, _studies.c.study == _enrolments.c.study)
        query = sa.select(_enrolments, _studies.c.fingerprint).select_from(joined).where(_studies.c.study == study)
        with self._transaction() as db:
            row = db.execute(query).first()
        if not row:
            return None
        return Enrolment(row.fingerprint, row.method, row.encoder, row.screen, row.version)

    def keep_enrolment(self, study: str, enrolment: Enrolment) -> None:
        values = asdict(enrolment)
        fingerprint = values.pop("fingerprint")
        with self._transaction() as db:
            if not db.execute(_studies.update().filter_by(study=study).values(fingerprint=fingerprint)).rowcount:
                db.execute(_studies.insert().values(study=study, fingerprint=fingerprint, token=_token()))
            if not db.execute(_enrolments.update().filter_by(study=study).values(values)).rowcount:
                db.execute(_enrolments.insert().values(study=study, **values))

    def study_with(self, token: str) -> str | None:
        with self._transaction() as db:
            return db.execute(sa.select(_studies.c.study).filter_by(token=token)).scalar()

    def last_begun(self, study: str) -> int:
        """The highest subject who has played a clip, or 0."""
        with self._transaction() as db:
            return db.execute(sa.select(sa.func.max(_viewings.c.subject)).filter_by(study=study)).scalar() or 0

    def seen(self, studies: list[str]) -> dict[str, str]:
        """The SHA-256 of each stimulus, as its votes have it."""
        with self._transaction() as db:
            rows = db.execute(sa.select(_votes.c.stimulus, _votes.c.facts).where(_votes.c.study.in_(studies)))
            return {name: found for name, facts in rows if (found := json.loads(facts).get("sha256"))}

    def tokens(self, study: str, subjects: int) -> tuple[str, list[str]]:
        """The experimenter's and each subject's. They stay the same from one start to the next."""
        with self._transaction() as db:
            tokens = {row.subject: row.token for row in db.execute(_subjects.select().filter_by(study=study))}
            for number in (number for number in range(1, subjects + 1) if number not in tokens):
                tokens[number] = _token()
                db.execute(_subjects.insert().values(study=study, subject=number, token=tokens[number]))
            own = db.execute(_studies.select().filter_by(study=study)).one().token
        return own, [tokens[number] for number in range(1, subjects + 1)]

    def standing(self, study: str, subject: int) -> Standing:
        with self._transaction() as db:
            own = {"study": study, "subject": subject}
            form = db.execute(_subjects.select().filter_by(**own)).one().form
            rows = db.execute(_viewings.select().filter_by(**own))
            viewings = {row.step: Viewing(row.plays, row.started_s, row.played, json.loads(row.facts)) for row in rows}
            counts = sa.select(_votes.c.step, sa.func.count()).filter_by(**own).group_by(_votes.c.step)
            return Standing(
                json.loads(form) if form else None, viewings, {row[0]: row[1] for row in db.execute(counts)}
            )

    def keep_form(self, study: str, subject: int, form: dict[str, Any]) -> None:
        with self._transaction() as db:
            db.execute(_subjects.update().filter_by(study=study, subject=subject).values(form=json.dumps(form)))

    def keep_viewing(self, study: str, subject: int, step: int, viewing: Viewing) -> None:
        values = {
            "plays": viewing.plays,
            "started_s": viewing.started_s,
            "played": viewing.played,
            "facts": json.dumps(viewing.facts),
        }
        with self._transaction() as db:
            if not db.execute(
                _viewings.update().filter_by(study=study, subject=subject, step=step).values(values)
            ).rowcount:
                db.execute(_viewings.insert().values(study=study, subject=subject, step=step, **values))

    def keep_vote(
        self, study: str, subject: int, step: int, revision: int, facts: dict[str, Any], values: dict[str, Any]
    ) -> None:
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        with self._transaction() as db:
            key = {"study": study, "subject": subject, "step": step, "revision": revision}
            db.execute(_votes.insert().values(**key, time=now, facts=json.dumps(facts), **values))

    def answers(self, study: str, subject: int, step: int, revision: int) -> tuple[int | None, int | None, str]:
        """The grades for quality and content, and the browser tab that they came from."""
        with self._transaction() as db:
            row = db.execute(
                _votes.select().filter_by(study=study, subject=subject, step=step, revision=revision)
            ).one()
            return row.quality, row.content, json.loads(row.facts).get("tab", "")

    def votes(self, study: str | None) -> list[dict[str, Any]]:
        """The last revision of each vote of the main part, a rehearsal's too.

        Each comes with its facts, its subject's form and its study's screen.
        """
        with self._transaction() as db:
            stored = db.execute(sa.select(_studies.c.study)).scalars()
            names = sorted(name for name in stored if not name.startswith(REHEARSAL_PREFIX))
            if (study := study or (names[0] if len(names) == 1 else "")) not in names:
                raise InputError("say which study with --study", nearest(study, names), self.shown)
            keys = [study, rehearsal_of(study)]
            subjects = db.execute(_subjects.select().where(_subjects.c.study.in_(keys)))
            forms = {(row.study, row.subject): _read(row.form or "{}") for row in subjects}
            main = _votes.select().where(_votes.c.study.in_(keys)).filter_by(training=False)
            rows = db.execute(main.order_by("subject", "step", "revision"))
            latest = {(row.study, row.subject, row.step): row._asdict() for row in rows}
            screens = {row.study: row.screen for row in db.execute(_enrolments.select())}
        return [
            row | {"facts": _read(row["facts"]), "form": forms[key[:2]], "screen": screens[row["study"]]}
            for key, row in latest.items()
        ]

    def _stored_version(self, db: sa.Connection) -> int | None:
        return (
            db.execute(sa.select(sa.func.max(_version.c.version))).scalar()
            if sa.inspect(db).has_table(_version.name)
            else None
        )

    @contextmanager
    def _transaction(self) -> Iterator[sa.Connection]:
        with self._reporting_errors(), self._engine.begin() as connection:
            yield connection

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.DBAPIError as error:
            if getattr(error.orig, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                raise InputError(f"the database is damaged: {error.orig}", "restore the file", self.shown) from None
            cause = f"the database failed: {self._redactor.redact(str(error.orig))}"
            raise MachineError(cause, "check that it runs, and has room", self.shown) from None


def _url_of(place: str) -> sa.URL:
    """The password may hold an @ as it is."""
    if "://" not in place:
        return sa.URL.create("sqlite", database=str(Path(place).absolute()))
    base, *query = re.split(r"(?=\?\w+=)", place, maxsplit=1)
    url = sa.make_url(base.replace("@", "%40", max(0, base.count("@") - 1)) + "".join(query).replace("@", "%40"))
    return url.set(drivername=f"{url.drivername}+pymysql") if url.drivername in ("mysql", "mariadb") else url


def _token() -> str:
    return secrets.token_urlsafe(16)


def _read(stored: str) -> Any:
    """A browser can send half of a character, which no file can hold."""
    return json.loads(re.sub("[\ud800-\udfff]", "\ufffd", json.dumps(json.loads(stored), ensure_ascii=False)))
