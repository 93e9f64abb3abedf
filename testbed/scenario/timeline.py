"""What one direction of a link is set to at each moment."""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

from testbed.inputs import units
from testbed.scenario.profile import Direction, Impairment, Link, Ramp, TraceUse, overlay
from testbed.scenario.queues import DROP_TAIL
from testbed.scenario.trace import Trace, mean_bps

RAMP_STEP_S = 0.1
# Keeps rounding from leaving a moment on the wrong side of the edge that it was computed from.
_NUDGE_S = 1e-9


@dataclass(frozen=True, slots=True)
class Replay:
    """A trace on the run's clock, where its own time 0 falls at `zero_s`."""

    trace: Trace
    zero_s: float
    end_s: float
    scale: float

    def bytes_before(self, time_s: float) -> float:
        return self.trace.bytes_before(max(0.0, time_s - self.zero_s)) * self.scale

    def time_of(self, sent_bytes: float) -> float:
        return min(self.end_s, self.trace.time_of(sent_bytes / self.scale) + self.zero_s)

    @property
    def mean_bps(self) -> float:
        return mean_bps(self.trace) * self.scale


@dataclass(frozen=True, slots=True)
class Shape:
    """Every setting of one direction at one moment. A `burst` of 0 means independent losses."""

    rate_bps: float = math.inf
    replay: Replay | None = None
    queue: units.Queue = units.Queue(0.2, "s")  # noqa: RUF009 (it is frozen)
    delay_s: float = 0.0
    jitter_s: float = 0.0
    loss: float = 0.0
    burst: float = 0.0
    reorder: float = 0.0
    duplicate: float = 0.0
    corrupt: float = 0.0
    aqm: str = DROP_TAIL
    ecn: bool = False

    @property
    def mean_bps(self) -> float:
        return self.replay.mean_bps if self.replay else self.rate_bps

    @property
    def queue_limit(self) -> tuple[float, float]:
        """The queue as (bytes, packets). A time is read at the rate, or at a trace's mean rate."""
        if self.mean_bps == math.inf:
            return math.inf, math.inf
        if self.queue.unit == "packets":
            return math.inf, self.queue.size
        return self.queue.size * (self.mean_bps / 8 if self.queue.unit == "s" else 1), math.inf

    @property
    def managed(self) -> bool:
        """Whether an AQM is in force. Without a limit no queue forms."""
        return self.aqm != DROP_TAIL and self.mean_bps < math.inf

    @property
    def loss_chances(self) -> tuple[float, float]:
        """The chance of losing a packet after one that got through, and after one that was lost."""
        if not self.burst or not 0 < self.loss < 1:
            return self.loss, self.loss
        return self.loss / (self.burst * (1 - self.loss)), 1 - 1 / self.burst

    def capacity_bytes(self, start_s: float, end_s: float) -> float:
        if self.replay:
            return self.replay.bytes_before(end_s) - self.replay.bytes_before(start_s)
        return self.rate_bps / 8 * (end_s - start_s)


@dataclass(frozen=True, slots=True)
class _Layer:
    levels: dict[str, Any]
    start_s: float
    length_s: float
    every_s: float

    def around(self, time_s: float) -> tuple[float | None, float]:
        """The start of the window that holds this time, if one does, and the next edge."""
        if time_s < self.start_s:
            return None, self.start_s
        start_s = self.start_s
        if self.every_s < math.inf:
            start_s += (time_s - start_s) // self.every_s * self.every_s
        if time_s < start_s + self.length_s:
            return start_s, start_s + self.length_s
        return None, start_s + self.every_s


class Timeline:
    def __init__(self, link: Link, impairments: Sequence[Impairment], direction: Direction, duration_s: float) -> None:
        self.direction = direction
        self.duration_s = duration_s
        self._layers = [_Layer(link.levels(direction), 0.0, math.inf, math.inf)]
        for impairment in impairments:
            if levels := impairment.levels(direction):
                ramps = any(isinstance(level, Ramp) for level in levels.values())
                end_s = impairment.end_s or (duration_s if ramps else math.inf)
                every_s = impairment.every_s or math.inf
                self._layers.append(_Layer(levels, impairment.start_s, end_s - impairment.start_s, every_s))
        uses = {layer.levels["trace"] for layer in self._layers if "trace" in layer.levels}
        self._traces: dict[TraceUse, Trace] = {use: getattr(use.read(), direction) for use in uses}

    @property
    def managed(self) -> bool:
        """Whether an AQM is in force at some time."""
        named = any(layer.levels.get("aqm", DROP_TAIL) != DROP_TAIL for layer in self._layers)
        return named and any(shape.managed for _, _, shape in self.steps())

    def unlimited(self) -> "Timeline":
        """The same, but for its rates and traces."""
        lifted = copy(self)
        lifted._layers = [*self._layers, _Layer({"rate_bps": math.inf}, 0.0, math.inf, math.inf)]
        return lifted

    def at(self, time_s: float) -> tuple[Shape, float]:
        """The shape in force, and the time until which it holds. Before time 0 it is that of time 0."""
        time_s = max(0.0, time_s) + _NUDGE_S
        levels: dict[str, Any] = {}
        until_s = math.inf
        for layer in self._layers:
            start_s, edge_s = layer.around(time_s)
            if start_s is not None:
                own, step_end_s = self._levels(layer, start_s, time_s)
                levels = overlay(levels, own)
                edge_s = min(edge_s, step_end_s)
            until_s = min(until_s, edge_s)
        levels["replay"] = levels.pop("trace", None)
        return Shape(**levels), max(until_s, time_s)

    def steps(self, start_s: float = 0.0, end_s: float | None = None) -> Iterator[tuple[float, float, Shape]]:
        """Each (start, end, shape) in a stretch of the run, or in all of it."""
        end_s = self.duration_s if end_s is None else end_s
        while start_s < end_s - _NUDGE_S:
            shape, until_s = self.at(start_s)
            yield start_s, min(until_s, end_s), shape
            start_s = until_s

    def edges(self) -> list[float]:
        """Time 0, each moment at which a window opens or closes, and the end of the run."""
        edges = [0.0]
        while edges[-1] < self.duration_s:
            edge_s = min(layer.around(edges[-1] + _NUDGE_S)[1] for layer in self._layers)
            edges.append(min(round(edge_s, 9), self.duration_s))
        return edges

    def impaired(self, time_s: float) -> bool:
        return any(layer.around(time_s + _NUDGE_S)[0] is not None for layer in self._layers[1:])

    def _levels(self, layer: _Layer, start_s: float, time_s: float) -> tuple[dict[str, Any], float]:
        levels = dict(layer.levels)
        until_s = math.inf
        for name, level in layer.levels.items():
            if isinstance(level, Ramp):
                # Each step takes the value at its middle, so that the mean is that of the straight line.
                count = max(1, round(layer.length_s / RAMP_STEP_S))
                index = min(count - 1, int((time_s - start_s) / layer.length_s * count))
                levels[name] = level.first + (level.last - level.first) * (index + 0.5) / count
                until_s = min(until_s, start_s + layer.length_s * (index + 1) / count)
            elif isinstance(level, TraceUse):
                trace, zero_s = self._traces[level], start_s - level.offset_s
                levels[name] = Replay(trace, zero_s, start_s + layer.length_s, level.scale)
                round_trip_s, holds_until_s = trace.latency_at(time_s - zero_s)
                if round_trip_s is not None and "delay_s" not in layer.levels:
                    levels["delay_s"] = round_trip_s / 2
                    until_s = min(until_s, zero_s + holds_until_s)
        return levels, until_s


def impaired_windows(timelines: Sequence[Timeline]) -> list[tuple[float, float]]:
    """The stretches in which any of these has an impairment in force."""
    edges = sorted({edge for timeline in timelines for edge in timeline.edges()})
    windows: list[tuple[float, float]] = []
    for index, start_s in enumerate(edges[:-1]):
        if any(timeline.impaired(start_s) for timeline in timelines):
            joined = windows and windows[-1][1] == start_s
            windows.append((windows.pop()[0] if joined else start_s, edges[index + 1]))
    return windows
