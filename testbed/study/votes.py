"""Reads a table of votes into single votes."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.inputs.sheet import counted, listed
from testbed.inputs.table import GAPS, column_name, to_number
from testbed.quality.scales import FIVE, Scale
from testbed.results.ratings import parse_scale
from testbed.study import export
from testbed.study import vote_names as names
from testbed.study.vote_identity import check_spellings, with_qualifiers
from testbed.study.vote_layout import Hints, Layout, layout_of, without_summary_rows
from testbed.study.vote_scale import FoundScale, find_scale
from testbed.study.vote_sheet import normalized, sheet_of_database, sheet_of_file

_MAX_COUNTED = 2_000_000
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
    sheet = sheet.only(hints.where)
    layout = with_qualifiers(layout_of(sheet if hints.exact_names else without_summary_rows(sheet), hints))
    votes, notes = _main_votes(_all_votes(layout, hints), synthetic, sheet.source)
    if summaries := len(sheet.rows) - len(layout.sheet.rows):
        notes.append(f"{counted(summaries, 'summary row')} left out")
    invalid = [vote for vote in votes if vote.invalid_kind]
    votes = [vote for vote in votes if not math.isnan(vote.quality)]
    if not hints.keep_invalid:
        votes = [vote for vote in votes if not vote.invalid_kind]
    if not votes:
        cause = f"every vote is marked as invalid ({listed(sorted({vote.invalid_kind for vote in invalid}))})"
        raise InputError(cause, "repeat the trials, or add --keep-invalid to analyse them anyway", sheet.source)
    if not hints.exact_names:
        _check_names(votes, sheet.source)
    found = _scale(votes, layout, hints)
    if gaps := sum(vote.quality in found.gap_codes for vote in votes):
        codes = listed([f"{code:g}" for code in sorted(found.gap_codes)])
        notes.append(f"{counted(gaps, 'cell')} with {codes} taken as no vote")
        votes = [vote for vote in votes if vote.quality not in found.gap_codes]
    pairs = [(vote.subject, vote.stimulus) for vote in votes if vote.subject]
    if repeats := len(pairs) - len(set(pairs)):
        notes.append(f"{counted(repeats, 'repeated vote')} averaged with the subject's first")
    return VoteTable(votes, invalid, found.scale, found.is_known, _reading(layout, notes))


def _main_votes(votes: list[Vote], synthetic: bool, source: str) -> tuple[list[Vote], list[str]]:
    """Returns the votes without training, either real or synthetic, and notes on what is left out."""
    notes = []
    if training := sum(vote.training for vote in votes):
        notes.append(f"{counted(training, 'training vote')} left out")
    votes = [vote for vote in votes if not vote.training]
    synthetic = synthetic or all(vote.synthetic for vote in votes)
    chosen = [vote for vote in votes if vote.synthetic == synthetic]
    if not chosen:
        raise InputError("the table holds no vote", "see the forms in docs/studies.md", source)
    if not synthetic and len(chosen) < len(votes):
        notes.append(f"{counted(len(votes) - len(chosen), 'synthetic vote')} left out (--synthetic takes those)")
    return chosen, notes


def _check_names(votes: list[Vote], source: str) -> None:
    check_spellings("condition", ((vote.condition, vote.condition) for vote in votes), source)
    check_spellings("source", ((vote.source, vote.source) for vote in votes), source)
    check_spellings("subject", ((vote.subject, vote.stimulus) for vote in votes), source)
    check_spellings("stimulus", ((vote.stimulus, vote.subject or vote.stimulus) for vote in votes), source)


def _scale(votes: list[Vote], layout: Layout, hints: Hints) -> FoundScale:
    needed_for = ""
    if any(vote.reference and vote.source for vote in votes):
        needed_for = "DMOS"
    elif any(vote.models for vote in votes):
        needed_for = "a model's RMSE"

    def where(value: float) -> str:
        return layout.sheet.at(next(vote.line for vote in votes if vote.quality == value))

    given = parse_scale(hints.scale) or _stated_scale(layout)
    return find_scale(Counter(vote.quality for vote in votes), given, needed_for, where)


def _stated_scale(layout: Layout) -> Scale | None:
    """Returns the scale that the table itself gives: by its form, its header, or its grades in words."""
    sheet = layout.sheet
    columns = layout.roles["vote"]
    if layout.form == "counts":
        return Scale(1, len(columns))
    is_our_export = {"stimulus", "source", "condition", "reference", "synthetic"} <= set(sheet.header)
    if is_our_export and (layout.form == "stimuli" or "revision" in sheet.header):
        return FIVE
    if all(column_name(cell) in names.GRADES for n in columns for cell in sheet.filled(n)):
        return FIVE
    return names.stated_scale(sheet.header[columns[0]])


def _reading(layout: Layout, notes: list[str]) -> str:
    sheet = layout.sheet
    parts = [_FORMS[layout.form]]
    for role, columns in layout.roles.items():
        if len(columns) > 3:
            parts.append(f"{role} from {len(columns)} columns, {sheet.name(columns[0])} to {sheet.name(columns[-1])}")
        elif columns:
            parts.append(f"{role} from {sheet.names(columns)}")
    if unused := layout.unused:
        parts.append(f"not used: {sheet.names(unused)}")
    return "; ".join([*parts, *notes])


class _Row:
    """The cells of one row, by role."""

    def __init__(self, layout: Layout, line: int, cells: list[str]) -> None:
        self.layout = layout
        self.line = line
        self.cells = cells

    def error(self, cause: str, fix: str) -> InputError:
        return InputError(cause, fix, self.layout.sheet.at(self.line))

    def text(self, role: str) -> str:
        return "_".join(self.cells[n] for n in self.layout.roles.get(role, ()) if self.cells[n])

    def qualified(self, name: str, role: str) -> str:
        """Returns a name such as `S1 (mobile)`."""
        marks = [self.cells[n] for n in self.layout.roles.get(role, ()) if self.cells[n]]
        return f"{name} ({', '.join(marks)})" if name and marks else name

    def flag(self, role: str, default: bool = False) -> bool:
        text = self.text(role).lower()
        if text in GAPS:
            return default
        if text in names.YES or to_number(text) == 1:
            return True
        if text in names.NO or to_number(text) == 0:
            return False
        column = self.layout.roles[role][0]
        fix = f"write yes or no, or add --column ignore={column + 1}; if it names sources, --column source={column + 1}"
        raise self.error(f"'{self.text(role)[:40]}' under {self.layout.sheet.name(column)} is neither yes nor no", fix)

    def vote(self, column: int) -> float | None:
        cell = self.cells[column]
        if cell.lower() in GAPS:
            return None
        number = names.to_vote(cell)
        if number is None or abs(number) > 1e6:
            fix = f"write a number, empty the cell, or leave out the column with --column ignore={column + 1}"
            raise self.error(f"'{cell[:40]}' under {self.layout.sheet.name(column)} is not a vote", fix)
        return number


def _all_votes(layout: Layout, hints: Hints) -> list[Vote]:
    sheet = layout.sheet
    prefix = export.MODEL_PREFIX
    models = {name[len(prefix) :]: n for n, name in enumerate(sheet.header) if name.lower().startswith(prefix)}
    column_names = _column_names(layout, hints)
    votes: list[Vote] = []
    for number, (line, cells) in enumerate(sheet.rows, 1):
        row = _Row(layout, line, cells)
        shared = _shared_fields(row, number, models)
        if layout.form == "counts":
            votes += _counted_votes(row, shared, _MAX_COUNTED - len(votes))
        else:
            votes += _single_votes(row, shared, column_names)
    return votes


def _column_names(layout: Layout, hints: Hints) -> dict[int, str]:
    """Returns the subject or stimulus of each column of votes. `vote_1` need not be the same person in each row."""
    found = {}
    for place, column in enumerate(layout.roles["vote"], 1):
        name = layout.sheet.header[column] or str(place)
        if layout.form == "stimuli" and not hints.rows and names.matches(name, names.NUMBERED_VOTE):
            name = ""
        # sureal lists a subject's repeated votes.
        found[column] = re.sub(r"^(os\.[^.]+)\.[0-9]+$", r"\1", name)
    return found


def _shared_fields(row: _Row, number: int, models: dict[str, int]) -> Vote:
    """Returns what all votes of a row have in common. A row without a label is named by its number."""
    roles = row.layout.roles
    source = row.text("source")
    condition = row.text("condition")
    stimulus = row.text("stimulus") or "_".join(filter(None, (source, condition)))
    if not (roles.get("stimulus") or "condition" in roles):
        stimulus = str(number)
    if "source" not in roles and set(roles.get("stimulus_qualifier", ())) - set(roles.get("context", ())):
        source = row.text("stimulus")
    subject = row.text("subject")
    if row.layout.form == "subjects" and not roles["subject"]:
        subject = str(number)
    context = "context" if set(roles.get("context", ())) & set(roles.get("stimulus_qualifier", ())) else ""
    return Vote(
        subject=subject,
        stimulus=stimulus,
        quality=0.0,
        content=row.vote(roles["content_vote"][0]) if "content_vote" in roles else None,
        source=row.qualified(source, context),
        condition=row.qualified(condition, context),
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
    if column_name(row.layout.sheet.header[row.layout.roles["valid"][0]]) == "linkvalid":
        return "link"
    return row.text("invalid_reason").partition(":")[0][:40] or "no reason given"


def _single_votes(row: _Row, shared: Vote, column_names: dict[int, str]) -> Iterator[Vote]:
    form = row.layout.form
    for column, name in column_names.items():
        quality = row.vote(column)
        if quality is None and form == "votes" and shared.invalid_kind:
            quality = math.nan
        if quality is None:
            continue
        subject = name if form == "stimuli" else shared.subject
        stimulus = name if form == "subjects" else shared.stimulus
        if not stimulus or (not subject and row.layout.roles.get("subject")):
            raise row.error("a vote has no subject or no stimulus", "fill them in, in every row")
        subject = row.qualified(subject, "subject_qualifier")
        stimulus = row.qualified(stimulus, "stimulus_qualifier")
        yield replace(shared, subject=subject, stimulus=stimulus, quality=quality)


def _counted_votes(row: _Row, shared: Vote, limit: int) -> list[Vote]:
    """Returns a vote for each one counted. With a total, the cells may be shares of it."""
    counts = [row.vote(column) or 0.0 for column in row.layout.roles["vote"]]
    total = to_number(row.text("total"))
    are_whole = all(count % 1 == 0 for count in counts)
    if min(counts) < 0 or sum(counts) < 1e-9 or not (are_whole if total is None else total > 0):
        raise row.error("the row does not count votes", "give whole counts, or shares and a column `total`")
    total = total or sum(counts)
    if total > limit:
        raise row.error(f"the counts add up to more than {_MAX_COUNTED} votes", "split the table")
    if not shared.stimulus:
        raise row.error("the row has no stimulus", "fill it in")
    stimulus = row.qualified(shared.stimulus, "stimulus_qualifier")
    votes = []
    for grade, count in enumerate(counts, 1):
        votes += [replace(shared, stimulus=stimulus, quality=float(grade))] * round(count * total / sum(counts))
    return votes
