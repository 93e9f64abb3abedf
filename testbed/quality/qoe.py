"""`qoe`: one MOS for a session, whatever the player or protocol. docs/models.md explains each term.

Each moment has a quality from 0 to 1, which is 0 in a stall. The viewer notices a fall at once, and a rise only
gradually. The score is the mean of what they perceive, less the cost of the startup delay and of skipped media.
Every term only takes away, so within BOUNDS nothing that makes a session worse can raise it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from testbed.quality.fluidity import Score, to_mos
from testbed.quality.playback import FULL_SCREEN, NOTHING_PLAYED_MOS, Playback, Segment, Stall

Array = NDArray[np.float64]
NAME = "qoe"
# Goes up whenever the same session would get another `mos`. Results record it.
VERSION = 2
CAUSES = ("waiting", "freezes", "picture", "loss")
_NEWER_CODECS = ("h265", "vp9", "av1")
# The limits of the rated sessions.
_LONGEST_STARTUP_S = 20.0
_LONGEST_SESSION_S = 300.0
# A higher frame rate than this adds nothing.
_SMOOTH_FPS = 30.0
# `calm_s` is that of a session of this length.
_TYPICAL_SESSION_S = 30.0


@dataclass(frozen=True)
class QoeWeights:
    """These are what benchmarks/fit_qoe.py finds."""

    half_kbps: float = 211.0
    rate_slope: float = 0.57
    codec_gain: float = 1.14
    half_lines: float = 195.0
    size_slope: float = 1.49
    vmaf_floor: float = 0.138
    vmaf_power: float = 0.586
    vmaf_size_power: float = 1.35
    half_fps: float = 1.99
    damage_power: float = 3.12
    half_loss_pct: float = 5.31
    upset_s: float = 0.173
    calm_s: float = 2.96
    calm_growth: float = 0.672
    half_startup_s: float = 106.0
    skip_power: float = 1.43


BOUNDS = {
    "half_kbps": (10, 20_000),
    "rate_slope": (0.2, 5),
    "codec_gain": (1, 4),
    "half_lines": (20, 2000),
    "size_slope": (0.2, 5),
    "vmaf_floor": (0, 0.9),
    "vmaf_power": (0.2, 5),
    "vmaf_size_power": (0, 5),
    "half_fps": (0.1, 30),
    "damage_power": (0.2, 30),
    "half_loss_pct": (0.01, 1000),
    "upset_s": (0.01, 30),
    "calm_s": (0.01, 12),
    "calm_growth": (0, 1),
    "half_startup_s": (1, 10_000),
    "skip_power": (0, 10),
}


def visible_pixels(segment: Segment, screen: tuple[int, int]) -> float:
    """The pixels of video that the viewer can tell apart: not those of black bars, nor those lost to fit the screen."""
    shrinking = min(1, screen[0] / max(1, segment.width), screen[1] / max(1, segment.height))
    return segment.width * segment.height * shrinking**2 * (1 - (segment.bars_pct or 0) / 100)


def _inputs(segment: Segment, playback: Playback) -> tuple[float, ...]:
    """What `Batch` reads of a segment. A measure that is absent is NaN.

    A screen with fewer pixels than 1080p is scored as a full one on which the video has the same share of the pixels,
    and as many bits for each.
    """
    full_pixels = math.prod(FULL_SCREEN)
    screen_pixels = math.prod(playback.screen)
    enlargement = full_pixels / min(screen_pixels, full_pixels)
    return (
        segment.bitrate_kbps * enlargement,
        segment.codec in _NEWER_CODECS,
        FULL_SCREEN[1] * math.sqrt(visible_pixels(segment, playback.screen) * enlargement / full_pixels),
        segment.fps,
        math.nan if segment.vmaf is None else segment.vmaf / 100,
        math.nan if segment.vmaf_vs_sent is None else segment.vmaf_vs_sent / 100,
        playback.loss_pct if segment.loss_pct is None else segment.loss_pct,
    )


def _is_startup(stall: Stall) -> bool:
    return not (stall.position_s or stall.skips or stall.seek)


class _Timeline:
    """A playback from its first frame on, as spans that are each a stall or part of one segment."""

    def __init__(self, playback: Playback) -> None:
        segments = [segment for segment in playback.segments if segment.duration_s > 0]
        segment_ends_s = np.cumsum([segment.duration_s for segment in segments])
        self.played_s = float(segment_ends_s[-1])
        self.startup_s = math.fsum(stall.duration_s for stall in playback.stalls if _is_startup(stall))
        # If the opening was lost, the viewer also waits while it runs on unseen.
        self.first_frame_s = playback.loading_s
        self.seek_s = playback.seek_s
        self.skipped_s = math.fsum(stall.duration_s for stall in playback.stalls if stall.skips)

        stalls = [stall for stall in playback.stalls if stall.duration_s > 0 and not (_is_startup(stall) or stall.seek)]
        stall_positions_s = np.minimum([stall.position_s for stall in stalls], self.played_s)
        edges_s = np.union1d([0.0, *segment_ends_s], stall_positions_s)
        # The stalls are listed first, so that each comes before the media that starts at its position.
        positions_s = np.concatenate([stall_positions_s, edges_s[:-1]])
        order = np.argsort(positions_s, kind="stable")
        self.lengths_s = np.concatenate([[stall.duration_s for stall in stalls], np.diff(edges_s)])[order]
        self.is_stall = order < len(stalls)
        segment_numbers = np.searchsorted(segment_ends_s[:-1], positions_s[order], "right")
        self.inputs = np.array([_inputs(segment, playback) for segment in segments])[segment_numbers]


class Batch:
    """The spans of many playbacks, end to end. Something must have played in each."""

    def __init__(self, playbacks: Sequence[Playback]) -> None:
        timelines = [_Timeline(playback) for playback in playbacks]
        self._session_of = np.repeat(np.arange(len(timelines)), [len(one.lengths_s) for one in timelines])
        self._is_first = np.diff(self._session_of, prepend=-1) > 0
        self._lengths_s = np.concatenate([one.lengths_s for one in timelines])
        self._is_stall = np.concatenate([one.is_stall for one in timelines])
        self._inputs = np.concatenate([one.inputs for one in timelines]).T
        self._watched_s = np.bincount(self._session_of, self._lengths_s)
        self._played_s = np.array([one.played_s for one in timelines])
        self._startup_s = np.array([one.startup_s for one in timelines])
        self._first_frame_s = np.array([one.first_frame_s for one in timelines])
        self._seek_s = np.array([one.seek_s for one in timelines])
        self._skipped_s = np.array([one.skipped_s for one in timelines])

    def mos(self, weights: QoeWeights) -> Array:
        """The score of each playback."""
        quality, shortfall, rise_s = self._perception(weights)
        perceived_s = np.bincount(self._session_of, _integral(quality, shortfall, rise_s, self._lengths_s))
        # Without this, a player that shows only the last second of a run would score well.
        overdue_s = np.maximum(0, self._startup_s + self._seek_s - np.minimum(_LONGEST_STARTUP_S, self._played_s))
        mean = perceived_s / (self._watched_s + overdue_s)
        startup = 1 / (1 + (self._first_frame_s + self._seek_s) / weights.half_startup_s)
        skipping = (self._played_s / (self._played_s + self._skipped_s)) ** weights.skip_power
        return np.asarray(1 + 4 * mean * startup * skipping)

    def seconds(self, weights: QoeWeights) -> tuple[Array, Array]:
        """For a batch of one: the end of each second from the first frame on, and its perceived quality from 0 to 1."""
        quality, shortfall, rise_s = self._perception(weights)
        [start_s] = self._first_frame_s
        [end_s] = self._startup_s + self._watched_s
        ticks_s = np.arange(math.floor(start_s + 1e-4) + 1, math.ceil(end_s - 1e-4))
        edges_s = np.concatenate([[start_s], ticks_s, [end_s]])

        span_starts_s = self._startup_s + np.concatenate([[0], np.cumsum(self._lengths_s[:-1])])
        before_span = np.concatenate([[0], np.cumsum(_integral(quality, shortfall, rise_s, self._lengths_s))])
        span = np.searchsorted(span_starts_s[1:], edges_s, "right")
        within_span = _integral(quality[span], shortfall[span], rise_s[span], edges_s - span_starts_s[span])
        means = np.diff(before_span[span] + within_span) / np.maximum(1e-12, np.diff(edges_s))
        return edges_s[1:], np.clip(means, 0, 1)

    def _quality(self, weights: QoeWeights) -> Array:
        """The quality of each span on its own, from 0 to 1."""
        kbps, is_newer_codec, lines, fps, vmaf, vmaf_vs_sent, loss_pct = self._inputs
        size = _saturating(lines / weights.half_lines, weights.size_slope)
        h264_kbps = kbps * weights.codec_gain**is_newer_codec
        by_bitrate = _saturating(h264_kbps / weights.half_kbps, weights.rate_slope) * size
        coding = weights.vmaf_floor + (1 - weights.vmaf_floor) * vmaf**weights.vmaf_power
        by_vmaf = coding * size**weights.vmaf_size_power
        frame = np.where(np.isnan(vmaf), by_bitrate, by_vmaf)

        smoothness = fps / (fps + weights.half_fps)
        motion = np.minimum(1, smoothness * (_SMOOTH_FPS + weights.half_fps) / _SMOOTH_FPS)
        by_loss_rate = 1 / (1 + np.sqrt(loss_pct / weights.half_loss_pct))
        intact = np.where(np.isnan(vmaf_vs_sent), by_loss_rate, vmaf_vs_sent**weights.damage_power)
        return np.where(self._is_stall, 0.0, frame * motion * intact)

    def _perception(self, weights: QoeWeights) -> tuple[Array, Array, Array]:
        """For each span: its quality, how far below that the viewer's impression starts, and how slowly it rises.

        The impression follows the quality, quickly downwards and slowly upwards. The lower of the two is perceived.
        """
        quality = self._quality(weights)
        relative_length = np.minimum(self._watched_s, _LONGEST_SESSION_S) / _TYPICAL_SESSION_S
        rise_s = (weights.calm_s * relative_length**weights.calm_growth)[self._session_of]
        left_of_rise = np.exp(-self._lengths_s / rise_s)
        left_of_fall = np.exp(-self._lengths_s / weights.upset_s)

        impression = 1.0
        impressions = []
        columns = (self._is_first, quality, left_of_rise, left_of_fall)
        for is_first, level, rise, fall in zip(*(column.tolist() for column in columns), strict=True):
            if is_first:
                impression = 1.0
            impressions.append(impression)
            impression = level + (impression - level) * (rise if impression < level else fall)
        return quality, np.maximum(0, quality - np.array(impressions)), rise_s


def _integral(quality: Array, shortfall: Array, rise_s: Array, length_s: Array) -> Array:
    """The integral of quality − shortfall × e^(−t / rise_s), from 0 to `length_s`."""
    return np.asarray(np.maximum(0, quality * length_s + shortfall * rise_s * np.expm1(-length_s / rise_s)))


def _saturating(ratio: Array, slope: float) -> Array:
    return np.asarray(1 - 1 / (1 + ratio**slope))


@dataclass(frozen=True)
class Qoe:
    """Its series tells how each second looked. The session's score also charges the startup delay and skipped media."""

    weights: QoeWeights = QoeWeights()
    name = NAME
    bounds = BOUNDS

    def trace(self, playback: Playback) -> list[Score]:
        if not playback.length_s:
            return []
        times_s, levels = Batch([playback]).seconds(self.weights)
        points = zip(times_s.tolist(), (100 * levels).tolist(), strict=True)
        return [Score(round(time_s, 6), NAME, score, to_mos(score)) for time_s, score in points]

    def whole(self, playback: Playback) -> tuple[float | None, float]:
        if not playback.length_s:
            return None, NOTHING_PLAYED_MOS
        readings = [playback]
        if playback.seek_s:
            # In a long session a stall costs less than a startup delay, and a seek must not cost more than a stall.
            readings.append(replace(playback, stalls=tuple(replace(stall, seek=False) for stall in playback.stalls)))
        mos = float(Batch(readings).mos(self.weights).max())
        return 25 * (mos - 1), mos

    def costs(self, playback: Playback, ideal: float) -> dict[str, float]:
        """Share the way down from the MOS `ideal` among CAUSES.

        Each takes a share of what is left above 1, so they are compared as ratios, in which their order hardly counts.
        """
        if not playback.length_s:
            return dict.fromkeys(CAUSES, 0.0) | {"waiting": ideal - NOTHING_PLAYED_MOS}
        started = replace(playback, stalls=tuple(playback.pauses))
        smooth = replace(playback, stalls=())
        undamaged = tuple(replace(segment, loss_pct=None, vmaf_vs_sent=None) for segment in playback.segments)
        clean = replace(smooth, loss_pct=0.0, segments=undamaged)
        steps = np.array([self.whole(playback)[1], *Batch([started, smooth, clean]).mos(self.weights), ideal])
        ratios = np.maximum(0, np.diff(np.log(np.maximum(1e-9, steps - 1))))
        shares = ratios / max(1e-12, ratios.sum()) * max(0.0, ideal - steps[0])
        found = dict(zip(("waiting", "freezes", "loss", "picture"), shares.tolist(), strict=True))
        return {cause: found[cause] for cause in CAUSES}
