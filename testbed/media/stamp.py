"""The stamp: a row of black and white cells along the top of a picture, which tells its number and its rung.

Three cells at each end are black, white, black, by which it is found at any size. Between them are 13 bits of the
number, 5 of the rung, and 8 that check the others.
"""

import math
from binascii import crc_hqx
from itertools import product
from typing import NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from testbed.media.colours import frame_like
from testbed.media.converting import EXACT_BICUBIC

CELLS, NUMBERS = 32, 1 << 13
_END = 0b010
_BLACK, _WHITE, _GREY = 16, 235, 128
# A cell is read only if it is plainly one or the other.
_DARK, _LIGHT = 96, 160
# Of a picture's height. What is hidden from scores has room for rounding, and for what a scaler smears.
_DRAWN, _HIDDEN = 1 / 24, 1 / 12
_ROW_STEP = 2
_LEAST_CELL = 3
Levels = NDArray[np.uint8]
_Indexes = NDArray[np.intp]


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
    return frame_like(picture, data)


def hidden_rows(height: int) -> int:
    return 2 * math.ceil(height * _HIDDEN / 2)


def without_stamp(picture: av.VideoFrame, reference: av.VideoFrame) -> tuple[av.VideoFrame, av.VideoFrame]:
    """Both at the size of the reference, with the same rows cut off."""
    width, height, rows = reference.width, reference.height, hidden_rows(reference.height)

    def cut(frame: av.VideoFrame) -> av.VideoFrame:
        data = frame.reformat(width, height, interpolation=EXACT_BICUBIC, threads=1).to_ndarray()
        colour = data[height:].reshape(2, height // 2, width // 2)[:, rows // 2 :]
        return frame_like(frame, np.concatenate([data[rows:height].ravel(), colour.ravel()]).reshape(-1, width))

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
    rows, firsts, lasts = _candidates(screen)
    columns = np.linspace(firsts, lasts, CELLS, axis=1).round().astype(np.intp)
    # One in 256 of those that are out of step with the cells would pass the check, but they meet the cells' edges.
    aside = (lasts - firsts)[:, None] // (5 * CELLS)
    left, cells, right = (
        screen[rows[:, None], np.clip(columns + n * aside, 0, screen.shape[1] - 1)] for n in (-1, 0, 1)
    )
    plain = np.where(cells > _LIGHT, np.minimum(left, right) > _GREY, np.maximum(left, right) < _GREY).all(axis=1)
    found: dict[Stamp, list[Place]] = {}
    for n in np.flatnonzero(plain).tolist():
        if stamp := read(cells[n]):
            found.setdefault(stamp, []).append(Place(int(rows[n]), int(firsts[n]), int(lasts[n])))
    return {places[len(places) // 2]: stamp for stamp, places in found.items()}


def _candidates(screen: Levels) -> tuple[_Indexes, _Indexes, _Indexes]:
    """The fields of a Place for each pair of white cells that could be those at the two ends."""
    rows, middles, lengths = _lone_cells(screen)
    # A scaler makes a white run a little shorter or longer than its cell.
    width, apart = screen.shape[1], CELLS - 3
    keys = rows * width + middles
    reaches = (
        np.minimum(width - 1 - middles, apart * cell) for cell in ((lengths - 1.5) / 1.25, (lengths + 1.5) / 0.75)
    )
    starts, ends = (np.searchsorted(keys, keys + reach, "right") for reach in reaches)
    left = np.repeat(np.arange(len(keys)), ends - starts)
    right = np.arange(len(left)) + np.repeat(ends - np.cumsum(ends - starts), ends - starts)
    cell = (middles[right] - middles[left]) / apart
    firsts, lasts = np.round([middles[left] - cell, middles[right] + cell]).astype(np.intp)
    fits = (cell >= _LEAST_CELL) & (abs(lengths[right] - cell) <= 1.5 + cell / 4) & (firsts >= 0) & (lasts < width)
    return rows[left][fits], firsts[fits], lasts[fits]


def _lone_cells(screen: Levels) -> tuple[_Indexes, NDArray[np.float64], _Indexes]:
    """The row, middle and length of each white run that has black on both sides, in the row below it too."""
    width = screen.shape[1]
    edges = np.flatnonzero(np.diff(screen[:-1:_ROW_STEP] > _LIGHT, axis=1, prepend=False, append=False))
    rows, starts = np.divmod(edges[::2], width + 1)
    rows, lengths = rows * _ROW_STEP, edges[1::2] - edges[::2]
    middles, kept = starts + (lengths - 1) / 2, np.flatnonzero(lengths >= _LEAST_CELL - 1)
    for below, side in product((0, 1), (-1, 1, 0)):
        columns = np.clip(middles[kept] + side * (lengths[kept] + 0.25), 0, width - 1).round().astype(np.intp)
        levels = screen[rows[kept] + below, columns]
        kept = kept[levels < _DARK if side else levels > _LIGHT]
    return rows[kept], middles[kept], lengths[kept]


def _word(number: int, rung: int) -> int:
    told = number << 5 | rung
    return _END << 29 | told << 11 | (crc_hqx(told.to_bytes(3), 0xFFFF) & 0xFF) << 3 | _END
