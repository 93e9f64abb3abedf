"""`qoe`: one MOS for a session, whatever the player or protocol. docs/models.md explains each term.

The score is a mean of the picture's quality over the viewer's clock, on which a frozen moment is worth
nothing. Every term only ever takes away, so within BOUNDS nothing that makes a session worse can raise it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from testbed.quality.fluidity import Score, to_mos
from testbed.quality.playback import NOTHING_PLAYED_MOS, Playback

Array = NDArray[np.float64]
NAME = "qoe"
CAUSES = ("waiting", "freezes", "picture", "loss")
_HD_LINES, _HD_PIXELS = 1080, 1920 * 1080
_NEWER_CODECS = ("h265", "vp9", "av1")
# No rated start-up is longer. What goes beyond it counts as frozen.
_PATIENCE_S = 20.0


@dataclass(frozen=True)
class QoeWeights:
    """These are what benchmarks/fit_qoe.py finds."""

    half_kbps: float = 383.0
    rate_slope: float = 0.578
    codec_gain: float = 1.18
    half_lines: float = 193.0
    size_slope: float = 1.79
    vmaf_floor: float = 0.0793
    vmaf_power: float = 1.05
    vmaf_share: float = 0.318
    motion_fps: float = 2.76
    half_loss_pct: float = 5.02
    upset_s: float = 0.187
    calm_s: float = 3.06
    wait_share: float = 0.103
    skip_power: float = 1.4


BOUNDS = {
    "half_kbps": (10, 20_000),
    "rate_slope": (0.2, 5),
    "codec_gain": (1, 4),
    "half_lines": (20, 2000),
    "size_slope": (0.2, 5),
    "vmaf_floor": (0, 0.9),
    "vmaf_power": (0.2, 5),
    "vmaf_share": (0, 1),
    "motion_fps": (0.5, 30),
    "half_loss_pct": (0.01, 1000),
    "upset_s": (0.01, 30),
    "calm_s": (0.01, 12),
    "wait_share": (0.01, 1),
    "skip_power": (0, 10),
}


class _Session:
    """A playback cut into pieces that are each of one segment and have no stall within them."""

    def __init__(self, playback: Playback) -> None:
        played = [segment for segment in playback.segments if segment.duration_s > 0]
        ends_s = np.cumsum([segment.duration_s for segment in played])
        stalls = [stall for stall in playback.stalls if stall.duration_s > 0]
        self.wait_s = math.fsum(s.duration_s for s in stalls if not s.position_s and not s.skips)
        self.skipped_s = math.fsum(stall.duration_s for stall in stalls if stall.skips)
        self.played_s = float(ends_s[-1])
        frozen = [(min(s.position_s, self.played_s), s.duration_s) for s in stalls if s.position_s or s.skips]
        # One of no length comes first, so that each piece has a freeze before it.
        at_s, self.frozen_s = np.transpose([(0.0, max(0.0, self.wait_s - _PATIENCE_S)), *sorted(frozen)])
        self.gaps_s = np.diff(at_s, prepend=-np.inf)
        edges_s = np.union1d(ends_s, at_s)
        starts_s, self.lengths_s = edges_s[:-1], np.diff(edges_s)
        self.after = np.searchsorted(at_s, starts_s, "right") - 1
        self.since_s = starts_s - at_s[self.after]
        self.clock_s = starts_s + np.cumsum(self.frozen_s)[self.after]
        self.total_s = self.played_s + float(self.frozen_s.sum())
        window = math.prod(playback.screen) if playback.screen else math.inf
        # A small window is scored as a full screen with as many pixels, and bits to a pixel, to the eye.
        enlarged = _HD_PIXELS / min(window, _HD_PIXELS)
        pictures = [
            (
                s.bitrate_kbps * enlarged,
                s.codec in _NEWER_CODECS,
                _HD_LINES * math.sqrt(min(s.width * s.height, window) * enlarged / _HD_PIXELS),
                s.fps,
                math.nan if s.vmaf is None else s.vmaf / 100,
                playback.loss_pct if s.loss_pct is None else s.loss_pct,
            )
            for s in played
        ]
        self.pictures = np.array(pictures)[np.searchsorted(ends_s, starts_s, "right")]


class Batch:
    """The pieces of many playbacks, end to end. Something must have played in each."""

    def __init__(self, playbacks: Sequence[Playback]) -> None:
        self._sessions = sessions = [_Session(playback) for playback in playbacks]
        firsts = np.cumsum([0, *(len(s.frozen_s) for s in sessions)])
        self._most_freezes = int(np.diff(firsts).max())
        self._owner = np.repeat(np.arange(len(sessions)), [len(s.lengths_s) for s in sessions])
        self._after = np.concatenate([s.after + first for s, first in zip(sessions, firsts, strict=False)])
        self._frozen_s = np.concatenate([s.frozen_s for s in sessions])
        self._gaps_s = np.concatenate([s.gaps_s for s in sessions])
        self._lengths_s = np.concatenate([s.lengths_s for s in sessions])
        self._since_s = np.concatenate([s.since_s for s in sessions])
        self._pictures = np.concatenate([s.pictures for s in sessions]).T
        self._total_s = np.array([s.total_s for s in sessions])
        self._wait_s = np.array([min(s.wait_s, _PATIENCE_S) for s in sessions])
        self._unskipped = np.array([s.played_s / (s.played_s + s.skipped_s) for s in sessions])

    def mos(self, w: QoeWeights) -> Array:
        enjoyed_s = np.maximum(0, self._lengths_s - self._upset(w) * _fading(self._lengths_s, w.calm_s))
        mean = np.bincount(self._owner, enjoyed_s * self._quality(w)) / (self._total_s + w.wait_share * self._wait_s)
        return np.asarray(1 + 4 * mean * self._unskipped**w.skip_power)

    def seconds(self, w: QoeWeights) -> tuple[Array, Array]:
        """Of a batch of one: the end of each second in which there was a picture, and its mean from 0 to 1."""
        [session], quality, upset = self._sessions, self._quality(w), self._upset(w)
        origin_s = min(session.wait_s, _PATIENCE_S)
        end_s = origin_s + session.total_s
        ticks_s = np.arange(math.floor(session.wait_s + 1e-4) + 1, math.ceil(end_s - 1e-4))
        edges_s = np.concatenate([[session.wait_s], ticks_s, [end_s]])
        piece = np.maximum(0, np.searchsorted(session.clock_s, edges_s - origin_s, "right") - 1)
        into_s = np.clip(edges_s - origin_s - session.clock_s[piece], 0, self._lengths_s[piece])
        before = np.cumsum([0, *quality * (self._lengths_s - upset * _fading(self._lengths_s, w.calm_s))])
        so_far = before[piece] + quality[piece] * (into_s - upset[piece] * _fading(into_s, w.calm_s))
        return edges_s[1:], np.clip(np.diff(so_far) / np.maximum(1e-12, np.diff(edges_s)), 0, 1)

    def _quality(self, w: QoeWeights) -> Array:
        kbps, newer, lines, fps, vmaf, loss_pct = self._pictures
        coding = _saturating(kbps * w.codec_gain**newer / w.half_kbps, w.rate_slope)
        described = coding * _saturating(lines / w.half_lines, w.size_slope)
        measured = w.vmaf_floor + (1 - w.vmaf_floor) * vmaf**w.vmaf_power
        still = np.where(np.isnan(vmaf), described, measured**w.vmaf_share * described ** (1 - w.vmaf_share))
        return np.asarray(still * -np.expm1(-fps / w.motion_fps) / (1 + np.sqrt(loss_pct / w.half_loss_pct)))

    def _upset(self, w: QoeWeights) -> Array:
        """The after-effect of freezes as each piece begins. Each freeze's is linear in the last's, so a scan does."""
        level = -np.expm1(-self._frozen_s / w.upset_s)
        carried, reach = np.exp(-self._gaps_s / w.calm_s - self._frozen_s / w.upset_s), 1
        while reach < self._most_freezes:
            level[reach:] += carried[reach:] * level[:-reach]
            carried[reach:] = carried[reach:] * carried[:-reach]
            reach *= 2
        return np.asarray(level[self._after] * np.exp(-self._since_s / w.calm_s))


def _fading(length_s: Array, constant_s: float) -> Array:
    """The integral of e^(-t / constant) over this length."""
    return -constant_s * np.expm1(-length_s / constant_s)


def _saturating(ratio: Array, slope: float) -> Array:
    return np.asarray(1 - 1 / (1 + ratio**slope))


@dataclass(frozen=True)
class Qoe:
    """Its trace tells how each second looked. The whole is their mean, less the cost of waiting and of skips."""

    weights: QoeWeights = QoeWeights()
    name, bounds = NAME, BOUNDS

    def trace(self, playback: Playback) -> list[Score]:
        if not playback.length_s:
            return []
        times_s, levels = Batch([playback]).seconds(self.weights)
        points = zip(times_s.tolist(), (100 * levels).tolist(), strict=True)
        return [Score(round(time_s, 6), NAME, score, to_mos(score)) for time_s, score in points]

    def whole(self, playback: Playback) -> tuple[float | None, float]:
        if not playback.length_s:
            return None, NOTHING_PLAYED_MOS
        mos = float(Batch([playback]).mos(self.weights)[0])
        return 25 * (mos - 1), mos

    def costs(self, playback: Playback, ideal: float) -> dict[str, float]:
        """The way down from the MOS `ideal`, shared among CAUSES.

        Each takes a share of what is left above 1, so they are compared as ratios, in which their order hardly counts.
        """
        if not playback.length_s:
            return dict.fromkeys(CAUSES, 0.0) | {"waiting": ideal - NOTHING_PLAYED_MOS}
        started = replace(playback, stalls=tuple(playback.pauses))
        smooth = replace(playback, stalls=())
        clean = replace(smooth, loss_pct=0.0, segments=tuple(replace(s, loss_pct=None) for s in playback.segments))
        steps = np.array([*Batch([playback, started, smooth, clean]).mos(self.weights), ideal])
        ratios = np.maximum(0, np.diff(np.log(np.maximum(1e-9, steps - 1))))
        shares = ratios / max(1e-12, ratios.sum()) * max(0.0, ideal - steps[0])
        found = dict(zip(("waiting", "freezes", "loss", "picture"), shares.tolist(), strict=True))
        return {cause: found[cause] for cause in CAUSES}
