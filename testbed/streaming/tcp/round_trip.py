"""The round trip, and the retransmission timeout that follows from it (RFC 6298)."""

import math

_FIRST_S, _LONGEST_S = 1.0, 120.0
# Linux has this in the place of the clock's granularity, and no floor of a second.
LEAST_MARGIN_S = 0.2


class RoundTrip:
    def __init__(self) -> None:
        self.smoothed_s, self.least_s, self.timeout_s = 0.0, math.inf, _FIRST_S
        self._deviation_s = self._margin_s = self._widest_s = 0.0
        self._round_ends_s = math.inf

    def sample(self, now_s: float, rtt_s: float) -> None:
        """There are many samples in a round trip, so the margin falls only once in each (RFC 7323 appendix G)."""
        if self._round_ends_s == math.inf:
            self.smoothed_s, self._deviation_s, self._round_ends_s = rtt_s, rtt_s / 2, now_s + rtt_s
        else:
            self._deviation_s += (abs(rtt_s - self.smoothed_s) - self._deviation_s) / 4
            self.smoothed_s += (rtt_s - self.smoothed_s) / 8
        if 4 * self._deviation_s > self._widest_s:
            self._widest_s = max(4 * self._deviation_s, LEAST_MARGIN_S)
            self._margin_s = max(self._margin_s, self._widest_s)
        if now_s >= self._round_ends_s:
            self._margin_s = max(LEAST_MARGIN_S, self._margin_s - (self._margin_s - self._widest_s) / 4)
            self._widest_s, self._round_ends_s = LEAST_MARGIN_S, now_s + rtt_s
        timeout_s = self.smoothed_s + self._margin_s
        self.timeout_s = timeout_s if timeout_s < _LONGEST_S else _LONGEST_S

    def back_off(self) -> None:
        """Until the next sample."""
        self.timeout_s = min(2 * self.timeout_s, _LONGEST_S)
