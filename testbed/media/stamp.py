"""The stamp: a row of black and white cells along the top of a picture, which tells its number and its rung.

Three cells at each end are black, white, black, by which it is found at any size. Between them are 13 bits of the
number, 5 of the rung, and 8 that check the others.
"""

import math
from binascii import crc_hqx
from collections.abc import Iterator
from typing import NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from testbed.media.converting import EXACT_BICUBIC

CELLS, NUMBERS = 32, 1 << 13
_END = 0b010
_BLACK, _WHITE, _GREY = 16, 235, 128
# A cell is read only if it is plainly one or the other.
_DARK, _LIGHT = 96, 160
# Of a picture's height. What is hidden from scores has room for rounding, and for what a scaler smears.
_DRAWN, _HIDDEN = 1 / 24, 1 / 12
_RAMP, _NEARLY = 14, 48
_ROW_STEP = 2
_LEAST_CELL = 3
Levels = NDArray[np.uint8]


class Stamp(NamedTuple):
    """`number` counts the clip's pictures, and begins again at NUMBERS."""

    number: int
    rung: int


class Place(NamedTuple):
    """Where a stamp lies on a screen: a row, and the middles of its first and last cells."""

    row: int
    first: int
    last: int

    @property
    def columns(self) -> NDArray[np.intp]:
        return np.linspace(self.first, self.last, CELLS).round().astype(np.intp)


def stamped(picture: av.VideoFrame, number: int, rung: int) -> av.VideoFrame:
    """A copy, since the picture may be shown again or compared."""
    width, height = picture.width, picture.height
    data, rows = picture.to_ndarray().copy(), 2 * math.ceil(height * _DRAWN / 2)
    cells = np.unpackbits(np.frombuffer(_word(number % NUMBERS, rung).to_bytes(4), np.uint8))
    data[:rows] = np.where(cells[(2 * np.arange(width) + 1) * CELLS // (2 * width)], _WHITE, _BLACK)
    data[height:].reshape(2, height // 2, width // 2)[:, : rows // 2] = _GREY
    return _like(picture, data)


def hidden_rows(height: int) -> int:
    return 2 * math.ceil(height * _HIDDEN / 2)


def without_stamp(picture: av.VideoFrame, reference: av.VideoFrame) -> tuple[av.VideoFrame, av.VideoFrame]:
    """Both at the size of the reference, with the same rows cut off."""
    width, height, rows = reference.width, reference.height, hidden_rows(reference.height)

    def cut(frame: av.VideoFrame) -> av.VideoFrame:
        data = frame.reformat(width, height, interpolation=EXACT_BICUBIC, threads=1).to_ndarray()
        colour = data[height:].reshape(2, height // 2, width // 2)[:, rows // 2 :]
        return _like(frame, np.concatenate([data[rows:height].ravel(), colour.ravel()]).reshape(-1, width))

    return cut(picture), cut(reference)


def read(cells: Levels) -> Stamp | None:
    """From the brightness in the middle of each cell."""
    light = cells > _LIGHT
    if not (light | (cells < _DARK)).all():
        return None
    word = int.from_bytes(np.packbits(light).tobytes())
    stamp = Stamp(word >> 16 & NUMBERS - 1, word >> 11 & 31)
    return stamp if word == _word(*stamp) else None


def find(screen: Levels) -> dict[Place, Stamp]:
    """Each stamp on a screen of brightnesses, with a row in its middle."""
    rows: dict[tuple[Stamp, int], list[Place]] = {}
    sample = np.ascontiguousarray(screen[::_ROW_STEP])
    light = sample > _LIGHT
    # Few other rows have such steps from black to white: sharp ones, or whole ones that a scaler has widened.
    sharp = light[:, 2:] & (sample[:, :-2] < _DARK)
    wide = (sample[:, _RAMP:] > 255 - _NEARLY) & (sample[:, :-_RAMP] < _NEARLY)
    for row in np.flatnonzero(sharp.any(axis=1) | wide.any(axis=1)).tolist():
        for place in _candidates(row * _ROW_STEP, light[row], sample[row]):
            if stamp := read(sample[row, place.columns]):
                rows.setdefault((stamp, round((place.last - place.first) / CELLS)), []).append(place)
                break
    return {places[len(places) // 2]: stamp for (stamp, _), places in rows.items()}


def _candidates(row: int, light: NDArray[np.bool_], levels: Levels) -> Iterator[Place]:
    """Pairs of white runs that could be the white cells at the two ends."""
    edges = np.flatnonzero(np.diff(light, prepend=False, append=False)).reshape(-1, 2)
    middles, lengths = (edges.sum(axis=1) - 1) / 2, edges[:, 1] - edges[:, 0]
    middles, lengths = middles[lengths >= _LEAST_CELL - 1], lengths[lengths >= _LEAST_CELL - 1]
    cell = (middles[None, :] - middles[:, None]) / (CELLS - 3)
    slack = 1.5 + cell / 4
    fits = (cell >= _LEAST_CELL) & (abs(lengths[:, None] - cell) <= slack) & (abs(lengths[None, :] - cell) <= slack)
    for left, right in np.argwhere(fits).tolist():
        first, last = round(middles[left] - cell[left, right]), round(middles[right] + cell[left, right])
        if first >= 0 and last < len(levels) and max(levels[first], levels[last]) < _DARK:
            yield Place(row, first, last)


def _word(number: int, rung: int) -> int:
    told = number << 5 | rung
    return _END << 29 | told << 11 | (crc_hqx(told.to_bytes(3), 0xFFFF) & 0xFF) << 3 | _END


def _like(picture: av.VideoFrame, data: NDArray[np.generic]) -> av.VideoFrame:
    frame = av.VideoFrame.from_ndarray(data, format="yuv420p")  # type: ignore[arg-type]
    for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
        setattr(frame, tag, getattr(picture, tag))
    return frame
