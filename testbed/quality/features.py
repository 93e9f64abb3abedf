"""What one picture shows of its own damage, without a reference. After Liu and Yoo; the details are ours."""

import numpy as np
from numpy.typing import NDArray

Luma = NDArray[np.uint8]
_BLOCK, _MACROBLOCK = 8, 16
_LEAST_EDGE = 32
_SLICE_STEP = 12
_SLICE_RUN = 8


def blur(luma: Luma) -> float:
    """The mean width of the strong Sobel edges, across and down, in pixels. 0 if there is none."""
    if min(luma.shape) < 5:
        return 0.0
    widths = np.concatenate([_edge_widths(plane.astype(np.int16)) for plane in (luma, luma.T)])
    return float(widths.mean()) if widths.size else 0.0


def blockiness(luma: Luma) -> float:
    """The mean step over the borders of 8×8 blocks, against that elsewhere. It is 1 where no block shows."""
    if min(luma.shape) <= _BLOCK:
        return 1.0
    on = off = 0.0
    plane = luma.astype(np.int16)
    for steps in (np.abs(np.diff(plane, axis=0)).mean(axis=1), np.abs(np.diff(plane, axis=1)).mean(axis=0)):
        border = steps[_BLOCK - 1 :: _BLOCK]
        on, off = on + border.mean(), off + (steps.sum() - border.sum()) / (len(steps) - len(border))
    # A quarter of a grey level keeps a flat picture at 1.
    return float((on + 0.5) / (off + 0.5))


def blockiness_score(ratio: float) -> float:
    """On 0–100, for the feedback channels. It is no opinion score."""
    return 100 / max(1.0, ratio)


def slice_edges(luma: Luma) -> float:
    """For each border between rows of macroblocks, the share with a step that the rows beside it lack, squared."""
    borders = np.arange(_MACROBLOCK, len(luma) - 1, _MACROBLOCK)
    width = luma.shape[1] // _SLICE_RUN * _SLICE_RUN
    if not borders.size or not width:
        return 0.0
    before, above, below, after = (luma[borders + shift, :width].astype(np.int16) for shift in (-2, -1, 0, 1))
    excess = np.abs(below - above) - np.maximum(np.abs(above - before), np.abs(after - below))
    strong = excess.reshape(len(borders), -1, _SLICE_RUN).mean(axis=2) > _SLICE_STEP / 2
    return float((strong.mean(axis=1) ** 2).sum())


def spatial_information(luma: Luma) -> float:
    """SI by ITU-T P.910: the deviation of the Sobel gradient. FFmpeg's filter takes several times as long."""
    if min(luma.shape) < 3:
        return 0.0
    plane = luma.astype(np.int16)
    rows, columns = plane[:-2] + 2 * plane[1:-1] + plane[2:], plane[:, :-2] + 2 * plane[:, 1:-1] + plane[:, 2:]
    across, down = rows[:, 2:] - rows[:, :-2], columns[2:] - columns[:-2]
    return float(np.sqrt(np.square(across, dtype=np.float32) + np.square(down, dtype=np.float32)).std())


def temporal_information(before: Luma, luma: Luma) -> float:
    """TI by ITU-T P.910."""
    return float(np.subtract(luma, before, dtype=np.float32).std())


def block_means(luma: Luma) -> NDArray[np.float32]:
    """A small copy, in which a coder's noise averages out."""
    size = min(_BLOCK, *luma.shape)
    rows, columns = (length // size for length in luma.shape)
    sums = luma[: rows * size, : columns * size].reshape(rows, size, -1).sum(axis=1, dtype=np.uint16)
    return np.asarray(sums.reshape(rows, columns, size).sum(axis=2, dtype=np.uint16) / size**2, np.float32)


def _edge_widths(plane: NDArray[np.int16]) -> NDArray[np.int64]:
    """Along every other row: the length of each unbroken rise or fall that holds a peak of the Sobel gradient."""
    smooth = plane[:-2:2] + 2 * plane[1:-1:2] + plane[2::2]
    gradient = np.abs(smooth[:, 2:] - smooth[:, :-2])
    least = max(_LEAST_EDGE, 2 * float(np.sqrt(np.mean(np.square(gradient, dtype=np.float32)))))
    middle = gradient[:, 1:-1]
    peaks = (middle > least) & (middle >= gradient[:, :-2]) & (middle > gradient[:, 2:])
    signs = np.sign(np.diff(smooth, axis=1))
    turns = np.ones(signs.shape, bool)
    turns[:, 1:] = signs[:, 1:] != signs[:, :-1]
    runs = turns.cumsum().reshape(signs.shape)
    steeper = np.abs(smooth[:, 3:-1] - smooth[:, 2:-2]) > np.abs(smooth[:, 2:-2] - smooth[:, 1:-3])
    return np.asarray(np.bincount(runs.ravel())[np.where(steeper, runs[:, 2:-1], runs[:, 1:-2])[peaks]])
