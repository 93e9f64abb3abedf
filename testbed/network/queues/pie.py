"""PIE, by RFC 8033 section 4, with timestamps. Of the options it has those that Linux has: 5.1, 5.4 and 5.5."""

from bisect import bisect_right
from typing import Any

from testbed.network.link import Drop
from testbed.network.queues.drop_tail import DropTail
from testbed.network.queues.queue import Frame

_UPDATE_S = 0.015
_BURST_UPDATES = 10
_ALPHA_HZ, _BETA_HZ = 0.125, 1.25
# A step is divided by more, the lower the chance is.
_CHANCES, _DIVISORS = (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1), (2048, 512, 128, 32, 8, 2, 1)
_MOST_STEP, _DECAY = 0.02, 0.98
_MARK_BELOW = 0.1
_LEAST_BYTES = 2 * 1500
_NEVER_BELOW, _ALWAYS_FROM = 0.85, 8.5


class Pie(DropTail):
    """`chance` is the drop probability. Updates are made up for when a frame comes or goes, so it needs no timer."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.chance = self._summed_chance = 0.0
        self._delay_s = self._old_delay_s = 0.0
        self._burst_updates = _BURST_UPDATES
        self._updates = 0

    def push(self, frame: Frame, full: bool) -> None:
        self._catch_up(frame.queued_s)
        if not self.chance and max(self._delay_s, self._old_delay_s) < self.target_s / 2:
            self._burst_updates = _BURST_UPDATES
        if full:
            self._summed_chance = 0.0
        elif not self._burst_updates and self._is_chosen():
            self._summed_chance = 0.0
            if not frame.markable or self.chance >= _MARK_BELOW:
                return self.on_drop(frame, Drop.AQM)
            frame.marked = True
        return super().push(frame, full)

    def pop(self, now_s: float) -> Frame | None:
        self._catch_up(now_s)
        frame = super().pop(now_s)
        # An empty queue has no delay, whatever its last frame had.
        self._delay_s = now_s - frame.queued_s if frame and self.packets else 0.0
        return frame

    def _is_chosen(self) -> bool:
        """Sections 4.1 and 5.4."""
        if (self._old_delay_s < self.target_s / 2 and self.chance < 0.2) or self.bytes <= _LEAST_BYTES:
            return False
        self._summed_chance = self._summed_chance + self.chance if self.chance else 0.0
        if self._summed_chance < _NEVER_BELOW:
            return False
        return self._summed_chance >= _ALWAYS_FROM or self.random() < self.chance

    def _catch_up(self, now_s: float) -> None:
        """Sections 4.2, 4.4 and 5.5. At rest an update changes nothing."""
        due = int(now_s / _UPDATE_S)
        while self._updates < due and (self.chance or self._delay_s or self._old_delay_s):
            step = _ALPHA_HZ * (self._delay_s - self.target_s) + _BETA_HZ * (self._delay_s - self._old_delay_s)
            step /= _DIVISORS[bisect_right(_CHANCES, self.chance)]
            self.chance += min(step, _MOST_STEP) if self.chance >= _CHANCES[-1] else step
            if not self._delay_s and not self._old_delay_s:
                self.chance *= _DECAY
            self.chance = min(1.0, max(0.0, self.chance))
            self._old_delay_s = self._delay_s
            self._burst_updates = max(0, self._burst_updates - 1)
            self._updates += 1
        self._updates = max(self._updates, due)
