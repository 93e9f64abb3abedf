"""A sender's RTP time stamps, as one timeline without jumps."""

import math
from collections import deque
from itertools import pairwise

from testbed.protocols.rtp import unwrap

# No encoder sends more than five pictures ahead of one that is shown before them.
_RECENT = 6
_JUMP_S = 1.0
_USUAL_SPACING_S = 0.04
_WOBBLE_S = 0.25


class Stamps:
    """Give it stamps in the order of their sequence numbers. Ticks count from `first`. `top` is the highest so far.

    A network can delay a packet by any time, but cannot bring it sooner than the quickest, nor change the order of the
    stamps. Where either seems to happen, the sender's clock jumped, and the new stamps are joined on to the old.
    """

    def __init__(self, clock_hz: float, now_s: float, stamp: int, first: int) -> None:
        self.clock_hz, self.stamp = clock_hz, stamp
        self.ticks = self.top = self.bottom = unwrap(stamp - first, 0, 32)
        self.jumps = 0
        # When the quickest packet so far would have brought tick 0.
        self.zero_s = now_s - self.ticks / clock_hz
        self._offset = self._old_offset = -first
        self._top_s = now_s
        self._recent = deque([self.ticks], maxlen=_RECENT)

    def ticks_of(self, stamp: int) -> int:
        """For a packet out of order, which may be from before the latest jump."""
        both = (unwrap(stamp + offset, self.top, 32) for offset in (self._offset, self._old_offset))
        return min(both, key=lambda ticks: abs(ticks - self.top))

    def is_early(self, now_s: float, ticks: int) -> bool:
        early_s = self.zero_s + ticks / self.clock_hz - now_s
        return early_s > _JUMP_S and early_s > _RECENT * self.spacing() / self.clock_hz

    def advance(self, now_s: float, stamp: int, overtook: bool = False) -> None:
        """Sets `ticks`. A packet that `overtook` others may be early by any time."""
        top = self.top
        ticks = top + (stamp + self._offset - top & 0xFFFFFFFF)
        # A step back reads as one of hours ahead here.
        if ticks == top or now_s - ticks / self.clock_hz < self.zero_s:
            ticks = unwrap(ticks, top, 32)
            if not overtook and not self._fits(now_s, ticks):
                ticks = self._join(now_s, stamp)
            self.zero_s = min(self.zero_s, now_s - ticks / self.clock_hz)
        if ticks > top:
            self.top, self._top_s = ticks, now_s
        self.stamp, self.ticks = stamp, ticks
        self._recent.append(ticks)

    def _fits(self, now_s: float, ticks: int) -> bool:
        recent = self._recent
        if ticks > self.top:
            return not self.is_early(now_s, ticks)
        # The first key picture may be shown after several that follow it.
        leeway = _WOBBLE_S * self.clock_hz * (len(recent) < _RECENT)
        return ticks not in recent and ticks > min(recent) - leeway

    def _join(self, now_s: float, stamp: int) -> int:
        """One stray stamp is a jump away and a jump back, and shifts nothing."""
        spacing, waited = self.spacing(), (now_s - self._top_s) * self.clock_hz
        paused = waited > spacing + _WOBBLE_S * self.clock_hz
        ticks = self.top + spacing * (round(waited / spacing) if paused else 1)
        old = unwrap(stamp + self._old_offset, self.top, 32)
        if old > self.top and abs(old - ticks) < _WOBBLE_S * self.clock_hz:
            ticks = old
        self._old_offset, self._offset = self._offset, ticks - stamp
        self.jumps += 1
        return ticks

    def spacing(self) -> int:
        """The usual ticks from one picture to the next."""
        steps = sorted(b - a for a, b in pairwise(sorted(set(self._recent))))
        return steps[(len(steps) - 1) // 2] if steps else math.ceil(_USUAL_SPACING_S * self.clock_hz)
