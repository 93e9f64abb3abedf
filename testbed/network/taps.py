"""Works out what NetEm did to each frame, from the frames seen going in and coming out."""

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import islice

from testbed.network.lateness import Lateness
from testbed.network.link import Drop, Passage, Way
from testbed.network.meter import Meter
from testbed.scenario.timeline import Shape

# A frame that is this long overdue was dropped.
_PATIENCE_S = 1.0
# The taps see a frame a moment before or after the qdisc does, so a queue this near its limit may have been full.
_LIMIT_MARGIN = 2
_SEARCH = 256


@dataclass(slots=True)
class Setting:
    """Sent to the kernel at `sent_s`, and surely in force from `done_s`. `rate_bps` may be one step of a trace."""

    sent_s: float
    done_s: float
    shape: Shape
    rate_bps: float
    limit: int


@dataclass(slots=True)
class Tapped:
    arrived_s: float
    key: bytes
    size: int
    departures: list[tuple[float, bool]] = field(default_factory=list)


class Taps:
    """Give it each arrival before its departure. The queue's length tells overflow from random loss."""

    def __init__(self, meter: Meter, lateness: Lateness) -> None:
        self.settings: deque[Setting] = deque()
        self.unexplained = 0
        self._meter, self._lateness = meter, lateness
        self._frames: deque[Tapped] = deque()
        self._by_key: dict[bytes, list[Tapped]] = {}
        self._held: deque[float] = deque()
        self._last_left_s = -math.inf
        self._last_setting: Setting | None = None

    def entered(self, time_s: float, frame: bytes) -> None:
        entry = self._tapped(time_s, frame)
        self._frames.append(entry)
        self._by_key.setdefault(entry.key, []).append(entry)

    def left(self, time_s: float, frame: bytes) -> None:
        key = self._key(frame)
        if same := self._by_key.get(key):
            self._departed(next((entry for entry in same if not entry.departures), same[-1]), time_s, frame, False)
            return
        number = int.from_bytes(key)
        candidates = (entry for entry in self._frames if entry.size == len(frame) and not entry.departures)
        for entry in islice(candidates, _SEARCH):
            if (int.from_bytes(entry.key) ^ number).bit_count() == 1:
                self._departed(entry, time_s, frame, True)
                return

    def settle(self, now_s: float, patience_s: float = _PATIENCE_S) -> None:
        """Count the frames whose fate is known by now, in the order of their arrival."""
        while self._frames:
            entry = self._frames[0]
            while len(self.settings) > 1 and self.settings[1].sent_s <= entry.arrived_s:
                self.settings.popleft()
            setting = self.settings[0]
            complete = len(entry.departures) > bool(setting.shape.duplicate)
            if not complete and now_s < self._gone_s(entry, setting) + patience_s:
                return
            self._frames.popleft()
            self._by_key[entry.key].pop(0)
            if not self._by_key[entry.key]:
                del self._by_key[entry.key]
            self._count(entry, setting)

    def _key(self, frame: bytes) -> bytes:
        """All that routing leaves alone: not the Ethernet header, the time to live or the IP checksum."""
        return frame[14:22] + frame[23:24] + frame[26:]

    def _tapped(self, time_s: float, frame: bytes) -> Tapped:
        return Tapped(time_s, self._key(frame), len(frame))

    def _departed(self, entry: Tapped, time_s: float, frame: bytes, damaged: bool) -> None:
        entry.departures.append((time_s, damaged))

    def _gone_s(self, entry: Tapped, setting: Setting) -> float:
        """When it should have left, if all before it are counted."""
        latest_s = max(entry.arrived_s + setting.shape.delay_s + setting.shape.jitter_s, self._last_left_s)
        return latest_s + 2 * entry.size * 8 / setting.rate_bps

    def _count(self, entry: Tapped, setting: Setting) -> None:
        while self._held and self._held[0] <= entry.arrived_s:
            self._held.popleft()
        full = len(self._held) >= setting.limit - _LIMIT_MARGIN and setting.shape.loss < 1
        self._offered(entry, setting, None if entry.departures else Drop.OVERFLOW if full else Drop.LOST, full)
        sure = entry.arrived_s >= setting.done_s
        for copy, (left_s, damaged) in enumerate(entry.departures):
            way = self._count_departure(entry, setting.shape, setting.rate_bps, left_s, bool(copy), damaged, sure)
            if way is not Way.REORDERED:
                self._held.append(self._last_left_s)

    def _offered(self, entry: Tapped, setting: Setting, drop: Drop | None, dropping: bool) -> None:
        """While the queue is `dropping`, a frame says nothing about random loss."""
        # While a change was on its way, either setting may have applied.
        shape, sure = setting.shape, entry.arrived_s >= setting.done_s
        restarted = shape.burst and (shape.duplicate or setting is not self._last_setting)
        self._last_setting = setting
        self._meter.offered(entry.arrived_s, entry.size, shape, drop, sure and not dropping and not restarted)
        self.unexplained += drop is Drop.LOST and sure and not shape.loss

    def _count_departure(
        self,
        entry: Tapped,
        shape: Shape,
        rate_bps: float,
        left_s: float,
        copy: bool,
        damaged: bool,
        sure: bool,
        marked: bool = False,
    ) -> Way:
        before_s, service_s = self._last_left_s, entry.size * 8 / rate_bps
        ready_s = entry.arrived_s + shape.delay_s + shape.jitter_s
        early = left_s - entry.arrived_s < (shape.delay_s - shape.jitter_s) * 0.9
        capacity_bytes = None
        if shape.reorder and (left_s < before_s or early):
            way = Way.REORDERED
        else:
            way = Way.OTHER if not sure else Way.QUEUED if before_s > ready_s else Way.STRAIGHT
            self._last_left_s = max(before_s, left_s)
            if sure:
                self._lateness.packet(max(ready_s, before_s) + service_s, left_s)
            if way is Way.QUEUED and shape.replay:
                span_s = before_s - shape.delay_s, left_s - shape.delay_s
                way = way if span_s[1] < shape.replay.end_s else Way.OTHER
                capacity_bytes = shape.capacity_bytes(*span_s) + shape.replay.trace.free_bytes
        passage = Passage(left_s, service_s, way, copy, 0 if damaged else None, marked)
        self._meter.delivered(entry.arrived_s, left_s, entry.size, passage, capacity_bytes)
        return way
