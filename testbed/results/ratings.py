"""A table of rated videos, and ratings on any scale as MOS."""

import os
import re
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from testbed.errors import InputError, InputWarning
from testbed.inputs.sheet import counted, listed
from testbed.inputs.table import GAPS, Row, column_name, rows_of, to_number
from testbed.inputs.text import read_text
from testbed.inputs.workbook import is_workbook, read_workbook
from testbed.quality.scales import FIVE, HUNDRED, Scale

_MAX_BYTES = 50 * 10**6
_TITLE_ROWS = 50
# The likeliest name first.
_NAMES = {
    "video": ("video", "(video|clip|pvs|stimulus|sequence)?(file)?(name|path)?"),
    "rating": (
        "rating",
        "mos",
        "(mean|average|avg|overall|subjective)?(mos|rating|score|opinionscore|quality)(mean|[0-9]+)?",
    ),
    "source": ("source", "(source|src|content)(id|name)?"),
}
_TOTALS = ("total", "mean", "average", "sum")
# Ratings are taken to be out of 100 only if most are above every short scale, and some are well up the long one.
_TOP_OF_SHORT_SCALES = 11
_LEAST_TOP_OF_HUNDRED = 40
Tell = Callable[[str], None]


@dataclass(frozen=True, slots=True)
class RatedVideo:
    path: Path
    rating: float
    source: str


@dataclass(frozen=True, slots=True)
class _Table:
    """`columns` has the candidates for each role. `place` is what a row's number follows in a message."""

    place: str
    header: Row
    columns: dict[str, list[int]]
    rows: list[Row]


def read_rated_videos(path: Path, tell: Tell = lambda _: None) -> list[RatedVideo]:
    """Reads a text table or a workbook with the columns `video`, `rating` or `mos`, and perhaps `source`."""
    table = _find_table(path)
    header_line, header = table.header
    if len(table.columns["rating"]) > 1:
        cause = f"several columns could hold the rating: {listed([header[n][:40] for n in table.columns['rating']])}"
        raise InputError(cause, "name the one with each video's mean `rating`", f"{table.place}{header_line}")
    columns = {role: candidates[0] for role, candidates in table.columns.items()}
    tell("; ".join(f"{role} from `{header[column][:40]}`" for role, column in columns.items()))
    found = []
    unrated = []
    for line, cells in table.rows:
        where = f"{table.place}{line}"
        if any(cells[len(header) :]):
            raise InputError("the row has more cells than the header", "quote a cell that holds the separator", where)
        row = {role: cells[column] if column < len(cells) else "" for role, column in columns.items()}
        video = _file(path.parent, row["video"])
        if not video and column_name(next(filter(None, cells))) in _TOTALS:
            continue
        if row["rating"].lower() in GAPS:
            unrated.append(where)
        elif (rating := to_number(row["rating"])) is None:
            raise InputError(f"'{row['rating'][:40]}' is not a rating", "write a number", where)
        elif not video:
            mend = "a path is relative to the file that names it"
            raise InputError(f"there is no file {path.parent / row['video']}", mend, where)
        else:
            found.append(RatedVideo(video, rating, row.get("source", "")))
    if unrated:
        said = f"{unrated[0]}: {counted(len(unrated), 'row')} without a rating left out"
        warnings.warn(said, InputWarning, stacklevel=1)
    return found


def _find_table(path: Path) -> _Table:
    tables = {}
    if is_workbook(path):
        for name, rows in read_workbook(path, _MAX_BYTES).items():
            if table := _table_in(rows, f"{path}, sheet '{name}', row "):
                tables[name] = table
    elif table := _table_in(rows_of(read_text(path, _MAX_BYTES), path), f"{path}:"):
        return table
    if not tables:
        raise InputError("there are no columns `video` and `rating`", "name them in a header row", str(path))
    if len(tables) > 1:
        cause = f"several sheets hold rated videos: {listed(list(tables))}"
        raise InputError(cause, "hide all but one, or save that one as CSV", str(path))
    return tables.popitem()[1]


def _table_in(rows: list[Row], place: str) -> _Table | None:
    """Returns the table below the first row that names a video and a rating. A repeated header is skipped."""
    for index, (line, header) in enumerate(rows[:_TITLE_ROWS]):
        columns = _columns(header)
        if "video" in columns and "rating" in columns:
            body = [row for row in rows[index + 1 :] if row[1] != header]
            return _Table(place, (line, header), columns, body)
    return None


def _columns(header: list[str]) -> dict[str, list[int]]:
    """Returns, for each role, the columns that have the likeliest of its names."""
    names = [column_name(name) for name in header]
    found = {}
    for role, patterns in _NAMES.items():
        for pattern in patterns:
            if matching := [n for n, name in enumerate(names) if name and re.fullmatch(pattern, name)]:
                found[role] = matching
                break
    return found


def _file(folder: Path, name: str) -> Path | None:
    """Returns the file that a cell names. Windows writes backslashes, and macOS stores an accent as a separate mark."""
    slashed = name.replace("\\", "/")
    for spelling in (name, slashed, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed)):
        if os.path.isfile(folder / spelling):  # noqa: PTH113 (it never raises)
            return folder / spelling
    return None


def parse_scale(text: str | None) -> Scale | None:
    try:
        return None if text is None else Scale.parse(text)
    except ValueError as error:
        raise InputError(error.args[0], error.args[1], "--scale") from None


def as_mos(ratings: list[float], scale: str | None, path: Path, tell: Tell = lambda _: None) -> list[float]:
    """Returns the ratings on 1–5. They are on `scale`, or else on the one that their range shows."""
    given = parse_scale(scale)
    if not ratings:
        raise InputError("the file holds no ratings", "check that it is the right file", str(path))
    span = f"ratings from {min(ratings):g} to {max(ratings):g}"
    taken = given or _evident_scale(ratings)
    if taken is None:
        fix = "give the ends of the scale that was rated on, such as --scale=0-1, --scale=1-9 or --scale=0-100"
        raise InputError(f"{span} could be on several scales", fix, str(path))
    if min(ratings) not in taken or max(ratings) not in taken:
        raise InputError(f"{span} do not fit {taken}", "correct them, or --scale", str(path))
    tell(f"{counted(len(ratings), 'rating')} on {taken}")
    return [taken.onto(FIVE, rating) for rating in ratings]


def _evident_scale(ratings: list[float]) -> Scale | None:
    """Returns 1–5, 0–100 or None. Means seldom reach the ends of their scale, so no other can be recognised."""
    low = min(ratings)
    high = max(ratings)
    if low in FIVE and high in FIVE and high > FIVE.low:
        return FIVE
    if low in HUNDRED and high in HUNDRED and median(ratings) > _TOP_OF_SHORT_SCALES and high >= _LEAST_TOP_OF_HUNDRED:
        return HUNDRED
    return None
