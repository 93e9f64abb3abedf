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
from testbed.network.link import Drop
from testbed.network.meter import Meter
from testbed.network.taps import Setting, Tapped, Taps
from testbed.network.topology import MAX_FRAME_BYTES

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
    flow: bytes
    ecn: int


class QueueTaps(Taps):
    """`settings` are NetEm's, and `rates` the shaper's. Both, and `drops`, are to be kept up in order of time.

    Frames that leave `early`, at the start of their time at the rate, say nothing of the rate or the delay.
    """

    def __init__(self, meter: Meter, lateness: Lateness, early: bool) -> None:
        super().__init__(meter, lateness)
        self.early = early
        self.rates: deque[Setting] = deque()
        self.drops: deque[Drops] = deque()
        self._flows: Counter[bytes] = Counter()
        self._all_left_s = -math.inf
        self._perhaps_random = 0

    def _key(self, frame: bytes) -> bytes:
        """A mark is no damage."""
        return super()._key(frame[:15] + bytes([frame[15] | ip_header.CE]) + frame[16:])

    def _tapped(self, time_s: float, frame: bytes) -> Tapped:
        flow = ip_header.flow_of(frame)
        self._flows[flow] += 1
        return _Queued(time_s, self._key(frame), len(frame), flow=flow, ecn=ip_header.ecn_of(frame))

    def _departed(self, entry: Tapped, time_s: float, frame: bytes, damaged: bool) -> None:
        assert isinstance(entry, _Queued)
        setting = _in_force(self.settings, entry.arrived_s)
        shape, rate = setting.shape, _in_force(self.rates, time_s)
        turn_s = max(self._last_left_s, entry.arrived_s + shape.delay_s - shape.jitter_s)
        # Its time at the rate is known if one rate held through its turn, and was that of its own window.
        steady = rate.done_s <= turn_s and (rate.shape.rate_bps, rate.shape.replay) == (shape.rate_bps, shape.replay)
        sure = steady and entry.arrived_s >= setting.done_s and not self.early
        marked = entry.ecn != ip_header.ecn_of(frame) == ip_header.CE
        self._count_departure(entry, shape, rate.rate_bps, time_s, bool(entry.departures), damaged, sure, marked)
        super()._departed(entry, time_s, frame, damaged)

    def _gone_s(self, entry: Tapped, setting: Setting) -> float:
        """Once those before it are gone, it waits for at most two frames of every flow."""
        ready_s = entry.arrived_s + setting.shape.delay_s + setting.shape.jitter_s
        round_bits = 2 * (len(self._flows) + 1) * MAX_FRAME_BYTES * 8
        return max(ready_s, self._all_left_s) + round_bits / min(rate.rate_bps for rate in self.rates)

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
        self._all_left_s = max([self._all_left_s, *(left_s for left_s, _ in entry.departures)])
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
