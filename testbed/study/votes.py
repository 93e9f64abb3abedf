"""Reads a table of votes into single votes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet, counted, listed
from testbed.inputs.table import GAPS, column_name, to_number
from testbed.quality.scales import FIVE, Scale
from testbed.results.ratings import parse_scale
from testbed.study import export
from testbed.study import vote_names as names
from testbed.study.vote_identity import add_qualifiers, check_spellings
from testbed.study.vote_layout import Form, Hints, Roles, layout_of, unused_columns
from testbed.study.vote_scale import find_scale
from testbed.study.vote_sheet import normalized, sheet_of_database, sheet_of_file, without_summary_rows

_MAX_COUNTED = 2_000_000
_COUNTERPARTS = {"condition": "condition", "source": "source", "subject": "stimulus", "stimulus": "subject"}
_FORMS = {
    "votes": "a row for each vote",
    "stimuli": "a row for each stimulus, a column for each subject",
    "subjects": "a row for each subject, a column for each stimulus",
    "counts": "a row for each stimulus, a column for how many gave each grade",
}


@dataclass(frozen=True, slots=True)
class Vote:
    """`subject` is empty where the table does not say who cast it. `invalid_kind` is empty for a valid vote.

    `quality` is NaN for an invalid trial that ended without a grade. Such a one is only counted.
    """

    subject: str
    stimulus: str
    quality: float
    content: float | None = None
    source: str = ""
    condition: str = ""
    reference: bool = False
    synthetic: bool = False
    codec: str = ""
    loss_pct: float | None = None
    freezes: float | None = None
    models: dict[str, float] = field(default_factory=dict)
    training: bool = False
    invalid_kind: str = ""
    line: int = 0


@dataclass(frozen=True)
class VoteTable(Sequence[Vote]):
    """The votes to analyse. `invalid` are those marked invalid, which are among `votes` only if that was asked for."""

    votes: list[Vote]
    invalid: list[Vote]
    scale: Scale
    scale_is_known: bool
    reading: str

    def __getitem__(self, index: Any) -> Any:
        return self.votes[index]

    def __len__(self) -> int:
        return len(self.votes)


def read_votes(place: str, study: str | None = None, hints: Hints | None = None, synthetic: bool = False) -> VoteTable:
    """Returns the votes of a text table, a workbook, JSON or our database. An ambiguous table is refused."""
    hints = hints or Hints()
    if export.is_database(place):
        sheet = sheet_of_database(place, study, synthetic)
        hints = replace(hints, exact_names=True)
    else:
        named = [flag.partition("=")[2] for flag in hints.columns]
        sheet = normalized(sheet_of_file(Path(place), hints.sheet, named))
    whole = sheet.only(hints.where)
    sheet = whole if hints.exact_names else without_summary_rows(whole)
    form, roles = layout_of(sheet, hints)
    add_qualifiers(sheet, roles)
    every = _all_votes(sheet, form, roles, hints)
    rated = [vote for vote in every if not vote.training]
    synthetic = synthetic or all(vote.synthetic for vote in rated)
    chosen = [vote for vote in rated if vote.synthetic == synthetic]
    invalid = [vote for vote in chosen if vote.invalid_kind]
    kept = [vote for vote in chosen if not math.isnan(vote.quality) and (hints.keep_invalid or not vote.invalid_kind)]
    if invalid and not kept:
        cause = f"every vote is marked as invalid ({listed(sorted({vote.invalid_kind for vote in invalid}))})"
        raise InputError(cause, "repeat the trials, or add --keep-invalid to analyse them anyway", sheet.source)
    if not kept:
        raise InputError("the table holds no vote", "see the forms in docs/studies.md", sheet.source)
    if not hints.exact_names:
        for kind, counterpart in _COUNTERPARTS.items():
            check_spellings(kind, map(attrgetter(kind, counterpart), kept), sheet.source)
    scale, is_known = _scale(kept, sheet, parse_scale(hints.scale) or _stated_scale(sheet, form, roles["vote"]))
    votes = [vote for vote in kept if vote.quality in scale]
    pairs = [(vote.subject, vote.stimulus) for vote in votes if vote.subject]
    notes = (
        (len(whole.rows) - len(sheet.rows), "summary row", "left out"),
        (len(every) - len(rated), "training vote", "left out"),
        (len(rated) - len(chosen), "real vote" if synthetic else "synthetic vote", "left out (see --synthetic)"),
        (len(kept) - len(votes), "cell", "with a code such as -9999 or 0 taken as no vote"),
        (len(pairs) - len(set(pairs)), "repeated vote", "averaged with the subject's first"),
    )
    reading = [_FORMS[form]]
    reading += [f"{role} from {sheet.names(columns)}" for role, columns in roles.items() if columns]
    if unused := unused_columns(sheet, roles):
        reading.append(f"not used: {sheet.names(unused)}")
    reading += [f"{counted(count, noun)} {fate}" for count, noun, fate in notes if count]
    return VoteTable(votes, invalid, scale, is_known, "; ".join(reading))


def _scale(votes: list[Vote], sheet: Sheet, given: Scale | None) -> tuple[Scale, bool]:
    needed_for = ""
    if any(vote.reference and vote.source for vote in votes):
        needed_for = "DMOS"
    elif any(vote.models for vote in votes):
        needed_for = "a model's RMSE"

    def where(value: float) -> str:
        return sheet.at(next(vote.line for vote in votes if vote.quality == value))

    return find_scale([vote.quality for vote in votes], given, needed_for, where)


def _stated_scale(sheet: Sheet, form: Form, columns: list[int]) -> Scale | None:
    """Returns the scale that the table itself gives: by its form, or in its header."""
    if form == "counts":
        return Scale(1, len(columns))
    is_our_export = {"stimulus", "source", "condition", "reference", "synthetic"} <= set(sheet.header)
    if is_our_export and (form == "stimuli" or "revision" in sheet.header):
        return FIVE
    return names.stated_scale(sheet.header[columns[0]])


@dataclass
class _Row:
    """The cells of one row, by role."""

    sheet: Sheet
    roles: Roles
    line: int
    cells: list[str]

    def error(self, column: int, cause: str, fix: str) -> InputError:
        cause = f"'{self.cells[column][:40]}' under {self.sheet.name(column)} {cause}"
        return InputError(cause, f"{fix}, or add --column ignore={column + 1}", self.sheet.at(self.line))

    def text(self, role: str) -> str:
        return "_".join(self.cells[n] for n in self.roles.get(role, ()) if self.cells[n])

    def qualified(self, name: str, role: str) -> str:
        """Returns a name such as `S1 (mobile)`."""
        marks = []
        for n in self.roles.get(f"{role}_qualifier", ()):
            if not self.cells[n]:
                raise self.error(n, "names nothing, unlike other rows", "fill it in")
            marks.append(self.cells[n])
        return f"{name} ({', '.join(marks)})" if name and marks else name

    def flag(self, role: str, default: bool = False) -> bool:
        text = self.text(role).lower()
        if text in GAPS:
            return default
        if text in names.YES:
            return True
        if text in names.NO:
            return False
        raise self.error(self.roles[role][0], "is neither yes nor no", "correct it, give it another role with --column")

    def vote(self, column: int) -> float | None:
        if self.cells[column].lower() in GAPS:
            return None
        number = names.to_vote(self.cells[column])
        if number is None or abs(number) > 1e6:
            raise self.error(column, "is not a vote", "write a number, empty the cell")
        return number


def _all_votes(sheet: Sheet, form: Form, roles: Roles, hints: Hints) -> list[Vote]:
    prefix = export.MODEL_PREFIX
    models = {name[len(prefix) :]: n for n, name in enumerate(sheet.header) if name.lower().startswith(prefix)}
    columns = {}
    for place, column in enumerate(roles["vote"], 1):
        # sureal lists a subject's repeated votes.
        columns[column] = re.sub(r"^(os\.[^.]+)\.[0-9]+$", r"\1", sheet.header[column]) or str(place)
        if form == "stimuli" and not hints.rows and names.matches(columns[column], names.NUMBERED_VOTE):
            # `vote_1` need not be the same person in each row.
            columns[column] = ""
    votes: list[Vote] = []
    for number, (line, cells) in enumerate(sheet.rows, 1):
        row = _Row(sheet, roles, line, cells)
        shared = _shared_fields(row, str(number), models)
        if form == "counts":
            cast = _counted_votes(row, _MAX_COUNTED - len(votes))
        else:
            cast = [(name, row.vote(column)) for column, name in columns.items()]
        for name, quality in cast:
            if quality is None and not (form == "votes" and shared.invalid_kind):
                continue
            subject = name if form == "stimuli" else shared.subject
            stimulus = name if form == "subjects" else shared.stimulus
            if not stimulus or (not subject and roles.get("subject")):
                raise InputError("a vote has no subject or no stimulus", "fill them in, in every row", sheet.at(line))
            subject = row.qualified(subject, "subject")
            stimulus = row.qualified(stimulus, "stimulus")
            value = math.nan if quality is None else quality
            votes.append(replace(shared, subject=subject, stimulus=stimulus, quality=value))
    return votes


def _shared_fields(row: _Row, number: str, models: dict[str, int]) -> Vote:
    """Returns what all votes of a row have in common. A wide table without labels has its rows' numbers instead."""
    roles = row.roles
    source = row.text("source")
    condition = row.text("condition")
    stimulus = row.text("stimulus") or "_".join(filter(None, (source, condition)))
    return Vote(
        subject=number if roles.get("subject") == [] else row.text("subject"),
        stimulus=stimulus if roles.get("stimulus") or "condition" in roles else number,
        quality=0.0,
        content=row.vote(roles["content_vote"][0]) if "content_vote" in roles else None,
        source=row.qualified(source, "source"),
        condition=row.qualified(condition, "source"),
        reference=row.flag("reference"),
        synthetic=row.flag("synthetic"),
        codec=row.text("codec"),
        loss_pct=to_number(row.text("loss_pct").rstrip(" %")),
        freezes=to_number(row.text("freezes")),
        models={name: score for name, n in models.items() if (score := to_number(row.cells[n])) is not None},
        training=row.flag("training"),
        invalid_kind=_invalid_kind(row),
        line=row.line,
    )


def _invalid_kind(row: _Row) -> str:
    """Returns the kind of reason for which the row is invalid, such as `link`; nothing if it is valid."""
    if row.flag("valid", default=True):
        return ""
    if column_name(row.sheet.header[row.roles["valid"][0]]) == "linkvalid":
        return "link"
    return row.text("invalid_reason").partition(":")[0][:40] or "no reason given"


def _counted_votes(row: _Row, limit: int) -> list[tuple[str, float | None]]:
    """Returns a grade without a subject for each vote counted. With a total, the cells may be shares of it."""
    counts = [row.vote(column) or 0.0 for column in row.roles["vote"]]
    total = to_number(row.text("total"))
    if total is None and all(count % 1 == 0 for count in counts):
        total = sum(counts)
    if min(counts) < 0 or sum(counts) < 1e-9 or total is None or not 0 < total <= limit:
        fix = f"give whole counts, or shares and a column `total`; a table may count {_MAX_COUNTED} votes"
        raise InputError("the row does not count votes, or counts too many", fix, row.sheet.at(row.line))
    votes: list[tuple[str, float | None]] = []
    for grade, count in enumerate(counts, 1):
        votes += [("", float(grade))] * round(count * total / sum(counts))
    return votes
