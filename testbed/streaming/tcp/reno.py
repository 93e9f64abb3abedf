"""Reno's congestion window (RFC 5681), in segments. Other algorithms override parts of it."""

import math

# RFC 6928.
INITIAL_WINDOW = 10


class Reno:
    """Only the whole part of `window` may be in flight."""

    def __init__(self) -> None:
        self.window, self.threshold = float(INITIAL_WINDOW), math.inf

    def grow(self, now_s: float, acked: float, least_rtt_s: float) -> None:
        """It counts what was acknowledged, and not the acknowledgements (RFC 3465)."""
        if self.window < self.threshold:
            slowly = min(acked, self.threshold - self.window)
            self.window, acked = self.window + slowly, acked - slowly
        if acked:
            self._avoid_congestion(now_s, acked, least_rtt_s)

    def congested(self) -> None:
        """Sets the threshold. The sender brings the window down to it."""
        self.threshold = max(2, int(self.window) // 2)

    def timed_out(self) -> None:
        self.window = 1.0

    def sampled(self, now_s: float, rtt_s: float, least_rtt_s: float) -> None:
        """Called in slow start, with the round trip of the newest segment that has arrived."""

    def rested(self, now_s: float, idle_s: float) -> None:
        """Nothing was sent for this long."""

    def _avoid_congestion(self, now_s: float, acked: float, least_rtt_s: float) -> None:
        self.window += acked / int(self.window)
