"""The votes' database. Each write is on disk before its method returns."""

import json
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

SCHEMA_VERSION = 1
FILE = "votes.db"
_schema = sa.MetaData()
_JSON = sa.Text().with_variant(mysql.MEDIUMTEXT(), "mysql", "mariadb")


def _table(name: str, keys: tuple[str, ...], **kinds: Any) -> sa.Table:
    columns: list[sa.Column[Any]] = [
        sa.Column(key, sa.String(80) if key == "study" else sa.Integer(), primary_key=True, autoincrement=False)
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
            url = (
                sa.make_url(place) if "://" in place else sa.URL.create("sqlite", database=str(Path(place).absolute()))
            )
            url = url.set(drivername=f"{url.drivername}+pymysql") if url.drivername in ("mysql", "mariadb") else url
            self.shown = url.render_as_string() if "://" in place else place
            if url.get_backend_name() == "sqlite" and not create and not Path(url.database or "").is_file():
                raise InputError("there is no such database", "check the path", self.shown)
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
                cause = f"the database has schema version {version}" if version else "the database holds no study"
                raise InputError(cause, "upgrade qoe-testbed" if version else "check its name", self.shown)

    def close(self) -> None:
        self._engine.dispose()

    def enrol(self, study: str, fingerprint: str, subjects: int) -> tuple[str, list[str]]:
        """The experimenter's token and each subject's. They stay the same from one start to the next."""
        with self._transaction() as db:
            known = db.execute(_studies.select().filter_by(study=study)).first()
            if not known:
                db.execute(
                    _studies.insert().values(study=study, fingerprint=fingerprint, token=secrets.token_urlsafe(16))
                )
            elif known.fingerprint != fingerprint:
                if db.execute(_viewings.select().filter_by(study=study).limit(1)).first():
                    cause = "the study's stimuli, plan or questions have changed since its first subject began"
                    raise InputError(cause, "undo the change, or give the study a new name", self.shown)
                db.execute(_studies.update().filter_by(study=study).values(fingerprint=fingerprint))
            tokens = [row.token for row in db.execute(_subjects.select().filter_by(study=study).order_by("subject"))]
            for number in range(len(tokens) + 1, subjects + 1):
                tokens.append(secrets.token_urlsafe(16))
                db.execute(_subjects.insert().values(study=study, subject=number, token=tokens[-1]))
            return db.execute(_studies.select().filter_by(study=study)).one().token, tokens

    def standing(self, study: str, subject: int) -> Standing:
        with self._transaction() as db:
            own = {"study": study, "subject": subject}
            form = db.execute(_subjects.select().filter_by(**own)).one().form
            rows = db.execute(_viewings.select().filter_by(**own))
            viewings = {row.step: Viewing(row.plays, row.started_s, row.played, json.loads(row.facts)) for row in rows}
            counts = sa.select(_votes.c.step, sa.func.count()).filter_by(**own).group_by(_votes.c.step)
            return Standing(json.loads(form) if form else None, viewings, dict(db.execute(counts).tuples().all()))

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
        """The last revision of each vote of the main part, with its facts and its subject's form."""
        with self._transaction() as db:
            names = sorted(db.execute(sa.select(_studies.c.study)).scalars())
            if (study := study or (names[0] if len(names) == 1 else "")) not in names:
                raise InputError("say which study with --study", nearest(study, names), self.shown)
            forms = {
                row.subject: json.loads(row.form or "{}")
                for row in db.execute(_subjects.select().filter_by(study=study))
            }
            rows = db.execute(
                _votes.select().filter_by(study=study, training=False).order_by("subject", "step", "revision")
            )
            latest = {(row.subject, row.step): row._asdict() for row in rows}
        return [row | {"facts": json.loads(row["facts"]), "form": forms[row["subject"]]} for row in latest.values()]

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
            raise MachineError(
                f"the database failed: {error.orig}", "check that it runs, and has room", self.shown
            ) from None
