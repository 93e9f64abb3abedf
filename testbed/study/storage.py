"""The votes' database. Each write is on disk before its method returns."""

import hashlib
import json
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from testbed.errors import InputError, MachineError, nearest
from testbed.hiding import hide, secrets_in, spellings

SCHEMA_VERSION = 1
FILE = "votes.db"
_REHEARSAL, _LONGEST_NAME = "~", 80
_schema = sa.MetaData()
_JSON = sa.Text().with_variant(mysql.MEDIUMTEXT(), "mysql", "mariadb")


def _table(name: str, keys: tuple[str, ...], **kinds: Any) -> sa.Table:
    columns: list[sa.Column[Any]] = [
        sa.Column(
            key, sa.String(_LONGEST_NAME) if key == "study" else sa.Integer(), primary_key=True, autoincrement=False
        )
        for key in keys
    ]
    columns += [sa.Column(column, kind) for column, kind in kinds.items()]
    wanted = {"engine": "InnoDB", "charset": "utf8mb4", "collate": "utf8mb4_bin"}
    options: dict[str, Any] = {f"{db}_{key}": value for db in ("mysql", "mariadb") for key, value in wanted.items()}
    return sa.Table(f"qoe_{name}", _schema, *columns, **options)


_version = _table("schema", ("version",))
_studies = _table("studies", ("study",), fingerprint=sa.String(64), token=sa.String(64))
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
    """`place` is a URL, or the path of an SQLite file."""

    def __init__(self, place: str, create: bool = False) -> None:
        try:
            url = _url_of(place)
            self._secrets = {form for text in (url.password, *secrets_in(place)) if text for form in spellings(text)}
            self.shown = hide(url.render_as_string()) if "://" in place else place
            if url.get_backend_name() == "sqlite" and not create and not Path(url.database or "").is_file():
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
            if create and not self._stored_version(db):
                _schema.create_all(db)
                db.execute(_version.insert().values(version=SCHEMA_VERSION))
            if (version := self._stored_version(db)) != SCHEMA_VERSION:
                if not version:
                    raise NoStudyError("the database holds no study", "check its name", self.shown)
                raise InputError(f"the database has schema version {version}", "upgrade qoe-testbed", self.shown)

    def close(self) -> None:
        self._engine.dispose()

    def fingerprint(self, study: str) -> str:
        with self._transaction() as db:
            return db.execute(sa.select(_studies.c.fingerprint).filter_by(study=study)).scalar() or ""

    def keep_fingerprint(self, study: str, fingerprint: str) -> None:
        with self._transaction() as db:
            if not db.execute(_studies.update().filter_by(study=study).values(fingerprint=fingerprint)).rowcount:
                db.execute(_studies.insert().values(study=study, fingerprint=fingerprint, token=_token()))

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

    def set_rehearsal_apart(self, study: str) -> None:
        """The first version kept a rehearsal with the study. A subject who has a real vote too stays where they are."""
        apart = rehearsal_of(study)
        with self._transaction() as db:
            marks = set(db.execute(sa.select(_votes.c.subject, _votes.c.synthetic).filter_by(study=study).distinct()))
            real = {subject for subject, synthetic in marks if not synthetic}
            if len(marks) == len(real) or db.execute(_studies.select().filter_by(study=apart)).first():
                return
            row = db.execute(_studies.select().filter_by(study=study)).one()
            db.execute(_studies.insert().values(study=apart, fingerprint=row.fingerprint, token=_token()))
            for row in db.execute(_subjects.select().filter_by(study=study)).all():
                if row.subject not in real and (not real or (row.subject, True) in marks):
                    own = {"study": study, "subject": row.subject}
                    db.execute(
                        _subjects.insert().values(study=apart, subject=row.subject, token=_token(), form=row.form)
                    )
                    db.execute(_subjects.update().filter_by(**own).values(form=None))
                    for table in (_viewings, _votes):
                        db.execute(table.update().filter_by(**own).values(study=apart))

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

    def answers(self, study: str, subject: int, step: int, revision: int) -> tuple[int, int | None]:
        with self._transaction() as db:
            row = db.execute(
                _votes.select().filter_by(study=study, subject=subject, step=step, revision=revision)
            ).one()
            return row.quality, row.content

    def votes(self, study: str | None) -> list[dict[str, Any]]:
        """The last revision of each vote of the main part, with its facts and its subject's form; a rehearsal's too."""
        with self._transaction() as db:
            names = sorted(n for n in db.execute(sa.select(_studies.c.study)).scalars() if not n.startswith(_REHEARSAL))
            if (study := study or (names[0] if len(names) == 1 else "")) not in names:
                raise InputError("say which study with --study", nearest(study, names), self.shown)
            keys = [study, rehearsal_of(study)]
            subjects = db.execute(_subjects.select().where(_subjects.c.study.in_(keys)))
            forms = {(row.study, row.subject): _read(row.form or "{}") for row in subjects}
            main = _votes.select().where(_votes.c.study.in_(keys)).filter_by(training=False)
            rows = db.execute(main.order_by("subject", "step", "revision"))
            latest = {(row.study, row.subject, row.step): row._asdict() for row in rows}
        return [row | {"facts": _read(row["facts"]), "form": forms[key[:2]]} for key, row in latest.items()]

    def _stored_version(self, db: sa.Connection) -> int | None:
        return (
            db.execute(sa.select(sa.func.max(_version.c.version))).scalar()
            if sa.inspect(db).has_table(_version.name)
            else None
        )

    @contextmanager
    def _transaction(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.begin() as connection:
                yield connection
        except sa.exc.DBAPIError as error:
            if getattr(error.orig, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                raise InputError(f"the database is damaged: {error.orig}", "restore the file", self.shown) from None
            cause = f"the database failed: {hide(str(error.orig), self._secrets)}"
            raise MachineError(cause, "check that it runs, and has room", self.shown) from None


def rehearsal_of(study: str) -> str:
    """The name under which its rehearsal is stored. No study's name begins so."""
    return _REHEARSAL + (study if len(study) < _LONGEST_NAME else hashlib.sha256(study.encode()).hexdigest())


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
