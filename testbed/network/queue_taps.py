"""The taps of a lane whose queue the kernel manages.

Such a queue lets frames overtake and drops them before it is full. So departures are counted in their own order, and
the queue's own counts say why a frame is missing.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass
from itertools import takewhile

from testbed.network import ip_header
from testbed.network.lateness import Lateness
from testbed.network.link import Drop, Passage, Way
from testbed.network.meter import Meter
from testbed.network.shaper import CREDIT_S
from testbed.network.taps import Setting, Tapped, Taps
from testbed.network.topology import MAX_FRAME_BYTES
from testbed.scenario.timeline import Shape

# A drop may be this late in a run that is still valid.
_LATE_S = 0.1


@dataclass(slots=True)
class Drops:
    """The queue dropped `count` frames between these times."""

    start_s: float
    end_s: float
    kind: Drop
    count: float


@dataclass(slots=True, kw_only=True)
class _Queued(Tapped):
    """It reached the queue by `ready_s`, and the link was done with it at `done_s`."""

    setting: Setting
    ready_s: float
    flow: bytes
    ecn: int
    done_s: float = -math.inf


@dataclass(frozen=True, slots=True)
class _Turn:
    """A frame leaves at the start of its turn. If it was `paced`, the link had no credit left by then."""

    left_s: float
    size: int
    service_s: float
    paced: bool
    sure: bool


class QueueTaps(Taps):
    """`settings` are NetEm's, and `rates` the shaper's. Both, and `drops`, are to be kept up in order of time."""

    def __init__(self, meter: Meter, lateness: Lateness) -> None:
        super().__init__(meter, lateness)
        self.rates: deque[Setting] = deque()
        self.drops: deque[Drops] = deque()
        self._flows: Counter[bytes] = Counter()
        self._arriving: Setting | None = None
        self._ready_s = self._done_s = -math.inf
        self._turn = _Turn(-math.inf, 0, 0.0, False, True)
        self._perhaps_random = 0

    def _key(self, frame: bytes) -> bytes:
        """A mark is no damage."""
        return super()._key(frame[:15] + bytes([frame[15] | ip_header.CE]) + frame[16:])

    def _tapped(self, time_s: float, frame: bytes) -> Tapped:
        setting = _in_force(self.settings, time_s)
        if self._arriving and setting is not self._arriving:
            self._ready_s = max(self._ready_s, setting.done_s + _most_delay_s(self._arriving.shape))
        self._arriving, self._ready_s = setting, max(self._ready_s, time_s + _most_delay_s(setting.shape))
        flow, ecn = ip_header.flow_of(frame), ip_header.ecn_of(frame)
        self._flows[flow] += 1
        return _Queued(time_s, self._key(frame), len(frame), setting=setting, ready_s=self._ready_s, flow=flow, ecn=ecn)

    def _departed(self, entry: Tapped, time_s: float, frame: bytes, damaged: bool) -> None:
        assert isinstance(entry, _Queued)
        shape, before, rate = entry.setting.shape, self._turn, _in_force(self.rates, time_s)
        way, service_s, capacity_bytes = Way.OTHER, 0.0, None
        if shape.reorder and entry.skipped_the_delay(shape, time_s):
            way = Way.REORDERED
        else:
            free_s, paced = before.left_s + before.service_s, time_s > entry.ready_s + CREDIT_S
            self._turn = _Turn(time_s, entry.size, entry.size * 8 / rate.rate_bps, paced, time_s >= rate.done_s)
            entry.done_s = time_s + self._turn.service_s
            if before.sure and entry.arrived_s >= entry.setting.done_s:
                self._lateness.packet(max(entry.ready_s, free_s), time_s)
                if free_s <= entry.ready_s:
                    way = Way.STRAIGHT
                elif before.paced and (rate.shape.rate_bps, rate.shape.replay) == (shape.rate_bps, shape.replay):
                    way, service_s = Way.QUEUED, before.service_s
            if way is Way.QUEUED and shape.replay:
                capacity_bytes = shape.capacity_bytes(before.left_s - shape.delay_s, time_s - shape.delay_s)
                capacity_bytes += shape.replay.trace.free_bytes
        marked = entry.ecn != ip_header.ecn_of(frame) == ip_header.CE
        passage = Passage(time_s, service_s, way, bool(entry.departures), 0 if damaged else None, marked)
        self._meter.delivered(entry.arrived_s, time_s, entry.size, passage, capacity_bytes, before.size)
        super()._departed(entry, time_s, frame, damaged)

    def _gone_s(self, entry: Tapped, setting: Setting) -> float:
        """Once those before it are gone, it waits for at most two frames of every flow."""
        assert isinstance(entry, _Queued)
        round_bits = 2 * (len(self._flows) + 1) * MAX_FRAME_BYTES * 8
        return max(entry.ready_s, self._done_s) + round_bits / min(rate.rate_bps for rate in self.rates)

    def _count(self, entry: Tapped, setting: Setting) -> None:
        assert isinstance(entry, _Queued)
        shape, sure = setting.shape, entry.arrived_s >= setting.done_s
        while len(self.rates) > 1 and self.rates[1].done_s <= entry.arrived_s:
            self.rates.popleft()
        while self.drops and self.drops[0].end_s < entry.arrived_s + shape.delay_s - shape.jitter_s:
            self.drops.popleft()
        near: list[Drops] = []
        if self.drops and shape.loss < 1 and (shape.loss or not entry.departures):
            gone_s = self._gone_s(entry, setting) + (0.0 if shape.loss else _LATE_S)
            near = list(takewhile(lambda drops: drops.start_s <= gone_s, self.drops))
        drop = None if entry.departures else self._cause(near, bool(shape.loss) or not sure)
        self._offered(entry, setting, drop, bool(near))
        self._done_s = max(self._done_s, entry.done_s)
        self._flows[entry.flow] -= 1
        if not self._flows[entry.flow]:
            del self._flows[entry.flow]

    def _cause(self, near: list[Drops], lossy: bool) -> Drop:
        """A frame that was lost at random may be taken for one of the queue's drops, which then lacks its own."""
        if drops := next((drops for drops in near if drops.count), None):
            drops.count -= 1
            self._perhaps_random += lossy
            return drops.kind
        if lossy or not near or not self._perhaps_random:
            return Drop.LOST
        self._perhaps_random -= 1
        return near[-1].kind


def _in_force(settings: deque[Setting], time_s: float) -> Setting:
    return next((setting for setting in reversed(settings) if setting.sent_s <= time_s), settings[0])


def _most_delay_s(shape: Shape) -> float:
    return shape.delay_s + shape.jitter_s
