"""A table of rated videos, and ratings on any scale as MOS."""

import math
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from testbed.errors import InputError, InputWarning
from testbed.inputs.sheet import Sheet, counted
from testbed.inputs.table import GAPS, column_name, rows_of, to_number
from testbed.inputs.text import read_text
from testbed.quality.scales import FIVE, HUNDRED, Scale, usual_scale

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
Tell = Callable[[str], None]


@dataclass(frozen=True, slots=True)
class RatedVideo:
    path: Path
    rating: float
    source: str


def read_rated_videos(path: Path, tell: Tell = lambda _: None) -> list[RatedVideo]:
    """With columns `video` and `rating` or `mos`, and perhaps `source`. Lines above the header are passed over."""
    rows = rows_of(read_text(path, _MAX_BYTES), path)
    for at, (_, header) in enumerate(rows[:_TITLE_ROWS]):
        if {"video", "rating"} <= (columns := _columns(header)).keys():
            sheet = Sheet.padded(header, [row for row in rows[at + 1 :] if row[1] != header], str(path))
            break
    else:
        raise InputError("there are no columns `video` and `rating`", "name them in a header row", str(path))
    tell("; ".join(f"{role} from {sheet.name(column)}" for role, column in columns.items()))
    found, unrated = [], []
    for line, cells in sheet.rows:
        row, where = {role: cells[column] for role, column in columns.items()}, f"{path}:{line}"
        if any(cells[len(header) :]):
            raise InputError("the row has more cells than the header", "quote a cell that holds the separator", where)
        video = _file(path.parent, row["video"])
        if not video and column_name(next(filter(None, cells))) in _TOTALS:
            continue
        if row["rating"].lower() in GAPS:
            unrated.append(line)
        elif (rating := to_number(row["rating"])) is None:
            raise InputError(f"'{row['rating'][:40]}' is not a rating", "write a number", where)
        elif not video:
            mend = "a path is relative to the file that names it"
            raise InputError(f"there is no file {path.parent / row['video']}", mend, where)
        else:
            found.append(RatedVideo(video, rating, row.get("source", "")))
    if unrated:
        said = f"{path}:{unrated[0]}: {counted(len(unrated), 'row')} without a rating left out"
        warnings.warn(said, InputWarning, stacklevel=1)
    return found


def _columns(header: list[str]) -> dict[str, int]:
    names, found = [column_name(name) for name in header], dict[str, int]()
    for role, patterns in _NAMES.items():
        for column in (
            n for pattern in patterns for n, name in enumerate(names) if name and re.fullmatch(pattern, name)
        ):
            found.setdefault(role, column)
    return found


def _file(folder: Path, name: str) -> Path | None:
    """A table that was made on Windows has its backslashes."""
    return next((path for text in (name, name.replace("\\", "/")) if os.path.isfile(path := folder / text)), None)  # noqa: PTH113


def parse_scale(text: str | None) -> Scale | None:
    try:
        return None if text is None else Scale.parse(text)
    except ValueError as error:
        raise InputError(error.args[0], error.args[1], "--scale") from None


def as_mos(ratings: list[float], scale: str | None, path: Path, tell: Tell = lambda _: None) -> list[float]:
    """Unless `scale` says, ratings that all lie within 1–5 are MOS, and those that pass 11 are out of 100.

    Means seldom reach the ends of their scale, so no other is guessed.
    """
    low, high = min(ratings, default=1), max(ratings, default=1)
    given = parse_scale(scale)
    taken = given or (FIVE if high <= 11 else HUNDRED)
    if low not in taken or high not in taken:
        cause = f"ratings from {low:g} to {high:g} do not fit {given or 'either 1–5 or 0–100'}"
        likely = usual_scale([low, high]) or Scale(math.floor(low), math.ceil(high) + (low == high))
        raise InputError(
            cause, f"mend them, or give their scale, as in --scale={likely.low:g}-{likely.high:g}", str(path)
        )
    if not given and taken == HUNDRED and (median(ratings) <= 11 or high < 40):
        said = f"{path}: ratings from {low:g} to {high:g}, half of them up to {median(ratings):g},"
        warnings.warn(f"{said} are taken to be out of 100; check them, or give --scale", InputWarning, stacklevel=1)
    tell(f"{counted(len(ratings), 'rating')} on {taken}{' (assumed)' * (not given)}")
    return [taken.onto(FIVE, rating) for rating in ratings]
