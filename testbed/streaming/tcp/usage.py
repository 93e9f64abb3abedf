"""A window grows only while it is used, and shrinks while it is not (RFC 2861, and RFC 5681 §4.1)."""

from testbed.streaming.tcp.reno import INITIAL_WINDOW, Reno
from testbed.streaming.tcp.round_trip import RoundTrip


class Usage:
    def __init__(self, control: Reno, round_trip: RoundTrip) -> None:
        self._control, self._round_trip = control, round_trip
        self._filled, self._most, self._round_ends_s = False, 0, 0.0
        self._used, self._checked_s = 0, 0.0

    @property
    def limits(self) -> bool:
        """Whether the window held the sender back in the last round trip. In slow start, half of it is enough."""
        control = self._control
        return self._filled or control.window < min(control.threshold, 2 * self._most)

    def restart(self, now_s: float, idle_s: float) -> None:
        """It is halved for each timeout that has passed."""
        control = self._control
        control.rested(now_s, idle_s)
        if halvings := int(idle_s / self._round_trip.timeout_s):
            self._shrink(int(control.window) >> min(halvings, 64))
            self._used, self._checked_s = 0, now_s

    def sent(self, now_s: float, outstanding: int, filled: bool, calm: bool) -> None:
        """`calm` is false during a recovery."""
        if filled or now_s >= self._round_ends_s or (not self._filled and outstanding > self._most):
            self._filled, self._most, self._round_ends_s = filled, outstanding, now_s + self._round_trip.smoothed_s
        if not (filled or self.limits):
            self._used = max(self._used, outstanding)
            if now_s - self._checked_s < self._round_trip.timeout_s:
                return
            if calm and (used := max(self._used, INITIAL_WINDOW)) < self._control.window:
                self._shrink(int(self._control.window + used) // 2)
        self._used, self._checked_s = 0, now_s

    def _shrink(self, window: int) -> None:
        control = self._control
        control.threshold = max(control.threshold, int(control.window * 3 / 4))
        control.window = min(control.window, max(window, INITIAL_WINDOW))
