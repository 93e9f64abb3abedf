"""When to send RTCP (RFC 3550 §6.3), in a session of one sender and one receiver."""

import math
from random import Random

_MINIMUM_S = 5.0
_SHARE = 0.05
_MEMBERS = 2
_HEADER_BYTES = 28


class ReportSchedule:
    """The reduced minimum is 360 s divided by the session's kbit/s (§6.2)."""

    def __init__(self, now_s: float, session_bps: float, random: Random, reduced: bool = False) -> None:
        self._usual_s = min(_MINIMUM_S, 360_000 / session_bps) if reduced else _MINIMUM_S
        self._bytes_per_s = session_bps * _SHARE / 8
        self._random = random
        self._mean_bytes = 100.0
        self._minimum_s = self._usual_s / 2
        self._sent_s = now_s
        self.deadline_s = now_s + self._interval_s()

    def reconsider(self) -> bool:
        """At the deadline: draw again (§6.3.6). Either it is time to send, or the deadline moves on."""
        later_s = self._sent_s + self._interval_s()
        if later_s <= self.deadline_s:
            return True
        self.deadline_s = later_s
        return False

    def sent(self, size_bytes: int) -> None:
        self._mean_bytes += (size_bytes + _HEADER_BYTES - self._mean_bytes) / 16
        self._minimum_s = self._usual_s
        self._sent_s = self.deadline_s
        self.deadline_s += self._interval_s()

    def _interval_s(self) -> float:
        interval_s = max(self._minimum_s, _MEMBERS * self._mean_bytes / self._bytes_per_s)
        return interval_s * self._random.uniform(0.5, 1.5) / (math.e - 1.5)
