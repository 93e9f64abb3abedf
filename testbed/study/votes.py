"""Anyone's table of votes, read into single votes, with how it was understood."""

import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from testbed.errors import InputError, InputWarning
from testbed.inputs.records import is_json, json_values, sheet_of_json
from testbed.inputs.sheet import Sheet, counted
from testbed.inputs.table import GAPS, rows_of, to_number
from testbed.inputs.text import read_text
from testbed.quality.scales import FIVE, Scale
from testbed.results.files import cell_text
from testbed.results.ratings import parse_scale
from testbed.study import export, vote_doubts
from testbed.study.vote_layout import YES, Hints, Layout, layout_of, sheet_of_rows
from testbed.study.vote_names import parser_of

_MAX_BYTES = 200 * 10**6
_MAX_COUNTED = 2_000_000
_FORMS = {
    "votes": "a row for each vote",
    "stimuli": "a row for each stimulus, a column for each subject",
    "subjects": "a row for each subject, a column for each stimulus",
    "counts": "a row for each stimulus, a column for how many gave each grade",
}
_Parse = Callable[[str], float | None]


@dataclass(frozen=True, slots=True)
class Vote:
    """`subject` is empty where the table does not say who cast it."""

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


@dataclass(frozen=True)
class VoteTable(Sequence[Vote]):
    votes: list[Vote]
    scale: Scale
    reading: str
    doubts: list[str]

    def __getitem__(self, index: Any) -> Any:
        return self.votes[index]

    def __len__(self) -> int:
        return len(self.votes)


def read_votes(place: str, study: str | None = None, hints: Hints | None = None, synthetic: bool = False) -> VoteTable:
    """From a table, from JSON, or from our database. Each doubt is also told as an InputWarning."""
    hints = hints or Hints()
    scale = parse_scale(hints.scale)
    if export.is_database(place):
        header, *rows = (
            [cell if isinstance(cell, str) else cell_text(cell) for cell in row]
            for row in export.long_rows(export.stored_votes(place, study, synthetic))
        )
        sheet, scale = Sheet(header, list(enumerate(rows, 2)), "the database"), scale or FIVE
    elif is_json(text := unicodedata.normalize("NFC", read_text(Path(place), _MAX_BYTES))):
        sheet = sheet_of_json([value for _, value in json_values(text, place)], place)
    else:
        sheet = sheet_of_rows(rows_of(text, Path(place)), place)
    table = _table(vote_doubts.told_apart(layout_of(sheet.only(hints.where), hints)), scale, synthetic)
    for doubt in table.doubts:
        warnings.warn(f"{sheet.source}: {doubt}", InputWarning, stacklevel=1)
    return table


def _table(layout: Layout, given: Scale | None, synthetic: bool) -> VoteTable:
    sheet, roles = layout.sheet, layout.roles
    votes, values = [], dict[float, tuple[int, int]]()
    every = list(_votes(layout))
    synthetic |= all(vote.synthetic for _, vote in every)
    for line, vote in (pair for pair in every if pair[1].synthetic == synthetic):
        votes.append(vote)
        count, first = values.get(vote.quality, (0, line))
        values[vote.quality] = count + 1, first
    if not votes:
        raise InputError("the table holds no vote", "see the forms in docs/studies.md", sheet.source)
    scale, codes, doubts = vote_doubts.scale_of(values, given, sheet)
    if not synthetic and (others := len(every) - len(votes)):
        doubts.append(f"{counted(others, 'synthetic vote')} left out; --synthetic takes those instead")
    votes = [vote for vote in votes if vote.quality not in codes]
    if not given and scale.high not in (5, 100) and any(vote.reference for vote in votes):
        doubts.append(f"DMOS rests on the top of the scale, which is taken to be {scale.high:g}; --scale sets it")
    elif not given and 11 < max(values.keys() - codes) < scale.high / 2:
        doubts.append(f"the scale is taken to be {scale}, though no vote is in its upper half; --scale sets it")
    doubts += vote_doubts.repeats((vote.subject, vote.stimulus) for vote in votes if vote.subject)
    doubts += vote_doubts.lookalikes("subjects", (vote.subject for vote in votes))
    doubts += vote_doubts.lookalikes("stimuli", (vote.stimulus for vote in votes))
    doubts += vote_doubts.lookalikes("conditions", (vote.condition for vote in votes))
    if layout.form == "votes" and "subject" not in roles:
        doubts.append("no column names the subjects, so each vote is taken for another person's; see --column subject=")
    said = [_FORMS[layout.form]]
    for role, columns in roles.items():
        many = f"{len(columns)} columns, {sheet.name(columns[0])} to {sheet.name(columns[-1])}"
        said.append(f"{role} from {many if len(columns) > 3 else sheet.names(columns)}")
    if "training" in roles and (count := sum(cell.lower() in YES for cell in sheet.cells(roles["training"][0]))):
        said.append(f"{counted(count, 'row')} of training left out")
    said.append(f"scale {scale}{' (assumed)' * (not given)}")
    said += [f"not used: {sheet.names(layout.unused)}"] * bool(layout.unused)
    return VoteTable(votes, scale, "; ".join(said), layout.doubts + doubts)


def _votes(layout: Layout) -> Iterator[tuple[int, Vote]]:
    sheet, prefix, total = layout.sheet, export.MODEL_PREFIX, 0
    models = {name[len(prefix) :]: n for n, name in enumerate(sheet.header) if name.lower().startswith(prefix)}
    parse = parser_of(cell for n in layout.roles["vote"] for cell in sheet.filled(n))
    for number, (line, cells) in enumerate(sheet.rows, 1):
        where = sheet.at(line)
        said = {
            role: "_".join(filter(None, (cells[n] for n in columns)))
            for role, columns in layout.roles.items()
            if role != "vote"
        }
        if said.get("training", "").lower() in YES:
            continue
        source, condition, codec, setting = (said.get(role, "") for role in ("source", "condition", "codec", "setting"))
        facts = (
            _vote(said.get("content_vote", ""), "the content vote", where, parse),
            _marked(source or (said.get("stimulus", "") if "factor" in said else ""), setting),
            _marked(condition, setting),
            said.get("reference", "").lower() in YES,
            said.get("synthetic", "").lower() in YES,
            codec,
            to_number(said.get("loss_pct", "").rstrip(" %")),
            to_number(said.get("freezes", "")),
            {name: score for name, n in models.items() if (score := to_number(cells[n])) is not None},
        )
        found = [_vote(cells[n], sheet.header[n] or sheet.name(n), where, parse) for n in layout.roles["vote"]]
        for subject, stimulus, quality, count in _in_row(layout, number, found, said, where):
            if (total := total + count) > _MAX_COUNTED and layout.form == "counts":
                raise InputError(f"the counts add up to more than {_MAX_COUNTED} votes", "split the table", where)
            subject = _marked(subject, said.get("panel", ""), setting)
            vote = Vote(subject, _marked(stimulus, said.get("factor", ""), setting), quality, *facts)
            yield from [(line, vote)] * count


def _in_row(
    layout: Layout, number: int, found: list[float | None], said: dict[str, str], where: str
) -> Iterator[tuple[str, str, float, int]]:
    """Each subject, stimulus and vote, and how often it was cast. What has no name has its number."""
    sheet, columns = layout.sheet, layout.roles["vote"]
    named = layout.roles.keys() & {"stimulus", "source", "condition"}
    stimulus = said.get("stimulus") or "_".join(filter(None, (said.get("source"), said.get("condition"))))
    stimulus = stimulus if named else str(number)
    if layout.form == "counts":
        counts = [count or 0.0 for count in found]
        cast = to_number(said.get("total", "")) or sum(counts)
        if (
            min(counts) < 0
            or not 0 < sum(counts) < 1e9
            or not 0 < cast < 1e9
            or ("total" not in said and any(n % 1 for n in counts))
        ):
            raise InputError("the row does not count votes", "give whole counts, or shares and a column `total`", where)
        yield from (("", stimulus, float(grade), round(n * cast / sum(counts))) for grade, n in enumerate(counts, 1))
        return
    for place, (column, quality) in enumerate(zip(columns, found, strict=True), 1):
        if quality is not None:
            own = sheet.header[column] or str(place)
            subject = (
                own if layout.form == "stimuli" else said.get("subject", str(number) * (layout.form == "subjects"))
            )
            if not (name := own if layout.form == "subjects" else stimulus) or (not subject and "subject" in said):
                raise InputError("a vote has no subject or no stimulus", "fill them in", where)
            yield subject, name, quality, 1


def _marked(name: str, *marks: str) -> str:
    return f"{name} ({', '.join(filter(None, marks))})" if name and any(marks) else name


def _vote(cell: str, column: str, where: str, parse: _Parse) -> float | None:
    if cell.lower() in GAPS:
        return None
    if (number := parse(cell.rstrip(" %"))) is None or abs(number) > 1e6:
        mend = "write a number, leave it empty, or pass over the column with --column ignore=NAME"
        raise InputError(f"'{cell[:40]}' under {column[:40]} is not a vote", mend, where)
    return number
