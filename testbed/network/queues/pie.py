"""PIE (RFC 8033 section 4) with timestamps and options 5.1, 5.4 and 5.5. Where Linux differs, it follows Linux."""

from bisect import bisect_right
from typing import Any

from testbed.network.link import Drop
from testbed.network.queues.drop_tail import DropTail
from testbed.network.queues.queue import Frame

_UPDATE_S = 0.015
_BURST_S = 0.15
_ALPHA_HZ, _BETA_HZ = 0.125, 1.25
# A step is divided by more, the lower the chance is.
_CHANCES, _DIVISORS = (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1), (2048, 512, 128, 32, 8, 2, 1)
_MOST_STEP = 0.02
# Linux adds this to every step while the delay is long. The RFC has no such rule.
_LONG_DELAY_S, _LONG_DELAY_STEP = 0.25, 0.02
# The RFC has 0.98.
_DECAY = 63 / 64
# The RFC stops at 1. Linux has counted on since 5.7, and goes back to 1 only when its 64 bits overflow.
_OVERFLOW = 256
_MARK_UP_TO = 0.1
_LEAST_BYTES = 2 * 1514
_NEVER_BELOW, _ALWAYS_FROM = 0.85, 8.5


class Pie(DropTail):
    """`chance` is the drop probability. Updates are made up for when a frame comes or goes, so it needs no timer."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.chance = 0.0
        self._delay_s = self._old_delay_s = 0.0
        self._updates = 0
        self._burst_left_s = _BURST_S
        self._popped_s: float | None = None
        self._summed_chance = 0.0

    def push(self, frame: Frame, full: bool) -> None:
        self._catch_up(frame.queued_s)
        if full:
            self._summed_chance = 0.0
        elif self._is_chosen():
            if not frame.markable or self.chance > _MARK_UP_TO:
                self._summed_chance = 0.0
                return self.on_drop(frame, Drop.AQM)
            frame.marked = True
        return super().push(frame, full)

    def pop(self, now_s: float) -> Frame | None:
        self._catch_up(now_s)
        frame = super().pop(now_s)
        if not frame:
            return None
        # An empty queue has no delay, whatever its last frame had.
        self._delay_s = now_s - frame.queued_s if self.packets else 0.0
        # Linux uses up the allowance as frames leave, and the RFC at each update.
        if self._popped_s is not None:
            self._burst_left_s -= now_s - self._popped_s
        self._popped_s = now_s
        return frame

    def _allow_burst(self) -> None:
        self._burst_left_s = _BURST_S
        self._popped_s = None
        self._summed_chance = 0.0

    def _is_chosen(self) -> bool:
        """Whether to drop or mark an arrival (sections 4.1, 4.4 and 5.4)."""
        if self._burst_left_s > 0 or self.bytes < _LEAST_BYTES:
            return False
        if self._delay_s < self.target_s / 2 and self.chance < 0.2:
            return False
        self._summed_chance = self._summed_chance + self.chance if self.chance else 0.0
        if self._summed_chance < _NEVER_BELOW:
            return False
        if self._summed_chance >= _ALWAYS_FROM:
            return True
        if self.random() >= self.chance:
            return False
        self._summed_chance = 0.0
        return True

    def _catch_up(self, now_s: float) -> None:
        """Make the updates that are due. At rest, all do the same as one."""
        due = int(now_s / _UPDATE_S)
        while self._updates < due:
            at_rest = not (self.chance or self._delay_s or self._old_delay_s)
            self._update()
            self._updates = due if at_rest else self._updates + 1

    def _update(self) -> None:
        """Work out the drop probability (sections 4.2 and 5.5)."""
        step = _ALPHA_HZ * (self._delay_s - self.target_s) + _BETA_HZ * (self._delay_s - self._old_delay_s)
        step /= _DIVISORS[bisect_right(_CHANCES, self.chance)]
        if self.chance >= _CHANCES[-1]:
            step = min(step, _MOST_STEP)
        if self._delay_s > _LONG_DELAY_S:
            step += _LONG_DELAY_STEP
        self.chance = max(0.0, self.chance + step)
        if self.chance >= _OVERFLOW:
            self.chance = 1.0
        if not (self._delay_s or self._old_delay_s or self.packets):
            self.chance *= _DECAY
        if not self.chance and max(self._delay_s, self._old_delay_s) < self.target_s / 2:
            self._allow_burst()
        self._old_delay_s = self._delay_s
