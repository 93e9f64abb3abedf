"""`overall`: one score from the pictures' coding and size, their changes, the initial delay and the stalls.

    score = best × picture × smoothness × √(share of the time spent playing) × loading

picture     The segments' mean of coding × sharpness × motion. A fall is felt at once and a rise with a lag, which is
            the cost of switching, and the end weighs more than the start. Fitted.
coding      r ÷ (r + half_kbps × (pixels ÷ those of 1080p)^0.75). Not fitted: in the data, r follows from the size.
sharpness   1 ÷ (1 + (half_lines ÷ lines)^size_slope), for each device. Fitted.
motion      (1 - e^(-4 fps ÷ 30)) ÷ (1 - e^-4), at most 1. Not fitted.
smoothness  exp(-stall_cost × Σ ln(1 + stall ÷ stall_s) × √(28 s ÷ length)). Fitted, but for the scaling with length.
loading     1 - 0.24 log10(1 + delay ÷ 5.4 s). Not fitted, and nor is the share spent playing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from testbed.quality.fluidity import Score, to_mos
from testbed.quality.playback import DEVICES, NOTHING_PLAYED_MOS, Playback, excerpts

Array = NDArray[np.float64]
# The length of the playbacks that it was fitted on, and the least for which it is meant.
_FITTED_S, _SHORTEST_S = 28.0, 10.0
_FRAME_RATE_DECAY, _FULL_FPS = 4.0, 30.0
_LOADING_COST, _LOADING_S = 0.963 / 4, 5.381
_HD_PIXELS = 1920 * 1080
_BATCH = 2000


@dataclass(frozen=True)
class OverallWeights:
    """These are what benchmarks/fit_overall.py finds."""

    best: float = 100.0
    half_kbps: float = 500.0
    h265_gain: float = 1.5
    half_lines_pc: float = 293.9
    half_lines_tv: float = 234.8
    half_lines_phone: float = 264.3
    size_slope: float = 1.632
    forgiving_s: float = 2.663
    recency: float = 1.335
    stall_cost: float = 0.02894
    stall_s: float = 0.05


# Within these, more bits never lower the score, and more stalling never raises it.
BOUNDS = {
    "best": (50, 100),
    "half_kbps": (10, 20_000),
    "h265_gain": (1, 4),
    **{f"half_lines_{device}": (20, 2000) for device in DEVICES},
    "size_slope": (0.3, 5),
    "forgiving_s": (0.01, 60),
    "recency": (0, 10),
    "stall_cost": (0.001, 10),
    "stall_s": (0.05, 60),
}


def motion_factor(fps: Array | float) -> Array:
    """What is left of a picture's quality at this frame rate."""
    return np.asarray(np.minimum(1, np.expm1(-_FRAME_RATE_DECAY * fps / _FULL_FPS) / np.expm1(-_FRAME_RATE_DECAY)))


class Batch:
    """Playbacks as arrays, a row each, padded with segments and stalls of no length. Something must have played."""

    def __init__(self, playbacks: Sequence[Playback]) -> None:
        segments = np.ones((5, len(playbacks), max(len(playback.segments) for playback in playbacks)))
        segments[0] = 0
        self._stalls_s = np.zeros((len(playbacks), max(len(playback.stalls) for playback in playbacks)))
        for row, playback in enumerate(playbacks):
            played = [s for s in playback.segments if s.duration_s > 0]
            columns = [
                (s.duration_s, s.bitrate_kbps, max(1, s.width * s.height), s.fps, s.codec == "h265") for s in played
            ]
            segments[:, row, : len(played)] = np.transpose(columns)
            pauses_s = [pause.duration_s for pause in playback.pauses]
            self._stalls_s[row, : len(pauses_s)] = pauses_s
        self._lengths_s, self._kbps, self._pixels, fps, self._h265 = segments
        self._motion = motion_factor(fps)
        self._device = np.array([DEVICES.index(playback.device) for playback in playbacks])
        self._total_s = self._lengths_s.sum(axis=1)
        self._middles = (self._lengths_s.cumsum(axis=1) - self._lengths_s / 2) / self._total_s[:, None]
        loading_s = np.array([playback.loading_s for playback in playbacks])
        self._loading = np.maximum(0, 1 - _LOADING_COST * np.log10(1 + loading_s / _LOADING_S))

    def scores(self, w: OverallWeights) -> Array:
        kbps = self._kbps * w.h265_gain**self._h265
        coding = kbps / (kbps + w.half_kbps * (self._pixels / _HD_PIXELS) ** 0.75)
        half_lines = np.array([w.half_lines_pc, w.half_lines_tv, w.half_lines_phone])[self._device, None]
        sharpness = 1 / (1 + (half_lines / np.sqrt(self._pixels * 9 / 16)) ** w.size_slope)
        felt = self._felt(coding * sharpness * self._motion, w.forgiving_s)
        picture = np.average(felt, axis=1, weights=self._lengths_s * (1 + w.recency * self._middles))
        stalling = w.stall_cost * np.log1p(self._stalls_s / w.stall_s).sum(axis=1)
        smoothness = np.exp(-stalling * np.sqrt(_FITTED_S / np.maximum(_SHORTEST_S, self._total_s)))
        playing = self._total_s / (self._total_s + self._stalls_s.sum(axis=1))
        return np.asarray(w.best * picture * smoothness * np.sqrt(playing) * self._loading)

    def _felt(self, quality: Array, forgiving_s: float) -> Array:
        """A fall is felt at once, and a rise only by and by. So switching costs, yet a better segment never does."""
        felt, level = np.empty_like(quality), quality[:, 0]
        spans = np.maximum(self._lengths_s / forgiving_s, 1e-12)
        for n in range(quality.shape[1]):
            short = np.maximum(0, quality[:, n] - level)
            felt[:, n] = quality[:, n] + short * np.expm1(-spans[:, n]) / spans[:, n]
            level = quality[:, n] - short * np.exp(-spans[:, n])
        return felt


@dataclass(frozen=True)
class Overall:
    """Each second's point of its trace is over the last 28 s of media."""

    weights: OverallWeights = OverallWeights()
    name, bounds = "overall", BOUNDS

    def trace(self, playback: Playback) -> list[Score]:
        points: list[Score] = []
        windows = excerpts(playback, 1.0, _FITTED_S)
        while batch := list(islice(windows, _BATCH)):
            scores = Batch([window for _, window in batch]).scores(self.weights).tolist()
            points += [Score(t, self.name, score, to_mos(score)) for (t, _), score in zip(batch, scores, strict=True)]
        return points

    def whole(self, playback: Playback) -> tuple[float | None, float]:
        if not playback.length_s:
            return None, NOTHING_PLAYED_MOS
        score = float(Batch([playback]).scores(self.weights)[0])
        return score, to_mos(score)
