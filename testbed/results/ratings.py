"""A table of rated videos."""

from dataclasses import dataclass
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.table import column_name, rows_of, to_number
from testbed.inputs.text import read_text

_MAX_BYTES = 50 * 10**6


@dataclass(frozen=True, slots=True)
class RatedVideo:
    path: Path
    rating: float
    source: str


def read_rated_videos(path: Path) -> list[RatedVideo]:
    """With columns `video` and `rating` or `mos`, and perhaps `source`. Lines above the header are passed over."""
    rows = rows_of(read_text(path, _MAX_BYTES), path)
    while rows:
        names = list(map(column_name, rows.pop(0)[1]))
        if "video" in names and (rated := next((name for name in ("rating", "mos") if name in names), None)):
            break
    else:
        raise InputError("there are no columns `video` and `rating`", "name them in a header row", str(path))
    found = []
    for line, cells in rows:
        row = dict(zip(names, cells, strict=False))
        if (rating := to_number(row.get(rated, ""))) is None:
            raise InputError(f"'{row.get(rated, '')}' is not a rating", "write a number", f"{path}:{line}")
        if not (video := path.parent / row.get("video", "")).is_file():
            raise InputError(
                f"there is no file {video}", "a path is relative to the file that names it", f"{path}:{line}"
            )
        found.append(RatedVideo(video, rating, row.get("source", "")))
    return found


def as_mos(ratings: list[float], scale: str | None, path: Path) -> list[float]:
    """Unless `scale` says, ratings that all lie within 1–5 are MOS, and others are out of 100."""
    low, high = min(ratings, default=1), max(ratings, default=1)
    out_of_5 = scale == "1-5" or (scale is None and high <= 10)
    if not (1 <= low <= high <= 5 if out_of_5 else 0 <= low <= high <= 100):
        cause = f"ratings from {low:g} to {high:g} do not fit {scale or 'either 1–5 or 0–100'}"
        raise InputError(cause, "bring them onto one of the two scales, and give --scale", str(path))
    return ratings if out_of_5 else [1 + rating / 25 for rating in ratings]
