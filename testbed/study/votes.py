"""Anyone's table of votes: long, or wide either way round, with gaps."""

import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from testbed.errors import InputError, InputWarning
from testbed.inputs.table import Row, column_name, rows_of, to_number
from testbed.inputs.text import read_text
from testbed.results.files import cell_text
from testbed.study import export

_MAX_BYTES = 200 * 10**6
_NAMES = {
    "subject": ("subject", "subjectid", "participant", "observer", "user", "userid", "viewer", "rater"),
    "stimulus": ("stimulus", "stimulusid", "pvs", "video", "clip", "sequence", "filename", "file", "item", "name"),
    "quality": ("quality", "vote", "rating", "score", "opinion", "opinionscore"),
    "content_vote": ("contentvote", "contentscore", "contentrating"),
    "source": ("source", "src", "sourceid", "contentid", "content"),
    "condition": ("condition", "hrc"),
    "reference": ("reference", "isreference", "ref"),
    "synthetic": ("synthetic",),
    "codec": ("codec",),
    "loss_pct": ("askedlosspct", "losspct"),
    "freezes": ("freezes",),
}
# A row or column of one of these names sums the votes up, and is left out.
_TOTALS = {"total", "sum", "mos", "dmos", "mean", "average", "median", "std", "sd", "stdev", "ci", "ci95"}
# In a wide table, these columns are not subjects either.
_SUMMARIES = _TOTALS | {"n", "id", "index", "unnamed0", "bitrate", "bitratekbps", "fps", "width", "height", ""}
_GAPS = {"", "na", "n/a", "nan", "-", "–", "null", "none", "?"}
_YES = {"true", "yes", "1", "1.0"}


@dataclass(frozen=True, slots=True)
class Vote:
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


def read_votes(place: str, study: str | None = None) -> list[Vote]:
    """From a CSV file, or from our database."""
    if export.is_database(place):
        table = export.long_rows(export.stored_votes(place, study))
        return votes_of(
            [(n, [c if isinstance(c, str) else cell_text(c) for c in row]) for n, row in enumerate(table, 1)],
            "the database",
        )
    text = unicodedata.normalize("NFC", read_text(Path(place), _MAX_BYTES))
    return votes_of(rows_of(text, Path(place)), place)


def votes_of(rows: Sequence[Row], where: str) -> list[Vote]:
    """The header is the first row with more than one cell that names a column of stimuli or of subjects."""
    headers = (
        n
        for n, (_, cells) in enumerate(rows[:50])
        if sum(map(bool, cells)) > 1 and _columns(cells).keys() & {"stimulus", "subject", "condition"}
    )
    if (start := next(headers, None)) is None:
        raise InputError("no header names a column `stimulus` or `subject`", "see the forms in docs/studies.md", where)
    header, votes = rows[start][1], []
    columns = _columns(header)
    long = {"subject", "quality"} <= columns.keys()
    if (long or "subject" not in columns) and not columns.keys() & {"stimulus", "condition"}:
        raise InputError("the table has no column `stimulus`", "add one, or `source` and `condition`", where)
    if not long and {"subject", "stimulus"} <= columns.keys():
        raise InputError("the table has no column of votes", "name it `quality`, `vote`, `rating` or `score`", where)
    models = {
        name[len(export.MODEL_PREFIX) :]: n
        for n, name in enumerate(header)
        if name.lower().startswith(export.MODEL_PREFIX)
    }
    others = [
        n
        for n, name in enumerate(header)
        if n not in (*columns.values(), *models.values()) and name and column_name(name) not in _SUMMARIES
    ]
    body = [row for row in rows[start + 1 :] if column_name(row[1][0]) not in _TOTALS or (long and all(row[1][:2]))]
    if (notes := [n for n in others if not long and _only_words(body, n)]) and notes != others:
        others = [n for n in others if n not in notes]
        names = ", ".join(header[n] for n in notes)
        warnings.warn(f"{where}: left out, since they hold no number: {names}", InputWarning, stacklevel=1)
    for line, cells in body:
        if any(cells[len(header) :]):
            raise InputError(
                "the row has more cells than the header", "quote a cell that holds the separator", f"{where}:{line}"
            )
        cells = [*cells, *[""] * (len(header) - len(cells))]
        said = dict.fromkeys(_NAMES, "") | {role: cells[n] for role, n in columns.items()}
        stimulus = said["stimulus"] or "_".join(filter(None, (said["source"], said["condition"])))
        if long:
            given = [(said["subject"], stimulus, columns["quality"])]
        elif "subject" in columns:
            given = [(said["subject"], header[n], n) for n in others]
        else:
            given = [(header[n], stimulus, n) for n in others]
        modelled = {name: score for name, n in models.items() if (score := to_number(cells[n])) is not None}
        for subject, name, n in given:
            if (quality := _vote(cells[n], header[n], f"{where}:{line}")) is None:
                continue
            if not subject or not name:
                raise InputError("a vote has no subject or no stimulus", "fill them in", f"{where}:{line}")
            content = _vote(said["content_vote"], "the content vote", f"{where}:{line}")
            flags = said["reference"].lower() in _YES, said["synthetic"].lower() in _YES
            facts = *flags, said["codec"], to_number(said["loss_pct"]), to_number(said["freezes"]), modelled
            votes.append(Vote(subject, name, quality, content, said["source"], said["condition"], *facts))
    if not votes:
        raise InputError("the table holds no vote", "see the forms in docs/studies.md", where)
    return votes


def _only_words(rows: Sequence[Row], column: int) -> bool:
    cells = [row[column] for _, row in rows if column < len(row) and row[column].lower() not in _GAPS]
    return bool(cells) and all(to_number(cell) is None for cell in cells)


def _columns(header: Sequence[str]) -> dict[str, int]:
    names = list(map(column_name, header))
    return {
        role: names.index(found)
        for role, known in _NAMES.items()
        if (found := next((n for n in known if n in names), None))
    }


def _vote(cell: str, column: str, where: str) -> float | None:
    if cell.lower() in _GAPS:
        return None
    if (number := to_number(cell)) is None or abs(number) > 1e6:
        raise InputError(
            f"'{cell[:40]}' under {column} is not a vote", "write a number, leave it empty, or remove the column", where
        )
    return number
