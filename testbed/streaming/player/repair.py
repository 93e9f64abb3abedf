"""When to ask for lost video packets again (NACK), and when for a key picture (PLI)."""

import math
from collections.abc import Callable, Collection

_TRIES = 4
_MARGIN_S = 0.03
_MOST_AT_ONCE, _MOST_REMEMBERED = 250, 8192
# Of the round trip that RTSP took, which includes the time that the server thought.
_SOONEST = 0.8
# A key picture takes this long to be made and to leave the pacer.
_KEY_PICTURE_S = 0.25


class Repair:
    """A packet is asked for as soon as it is passed over, and again after 1, 2 and 4 round trips, while there is time.

    A key picture is asked for once a packet is given up.
    """

    def __init__(
        self, kinds: Collection[str], rtt_s: float, buffer_s: float, is_missing: Callable[[int], bool]
    ) -> None:
        self.deadline_s = math.inf
        self._tries, self._pli = _TRIES * ("nack" in kinds), "pli" in kinds
        self._wait_s, self._buffer_s, self._is_missing = rtt_s + _MARGIN_S, buffer_s, is_missing
        self._pending: dict[int, tuple[float, float, int]] = {}
        self._key_allowed_s, self._key_due_s = -math.inf, math.inf
        self._soonest_s = _SOONEST * rtt_s
        self._asked_s: dict[int, float] = {}

    def answers(self, now_s: float, sequence: int) -> bool:
        """Whether a packet comes because it was asked for. One that comes within a round trip was only overtaken."""
        return now_s - self._asked_s.get(sequence, math.inf) >= self._soonest_s

    def passed_over(self, now_s: float, first: int, count: int) -> None:
        for sequence in range(max(first, first + count - _MOST_AT_ONCE), first + count):
            self._pending[sequence] = now_s, now_s, 0
        self.deadline_s = min(self.deadline_s, now_s)

    def take(self, now_s: float) -> tuple[list[int], bool]:
        """The packets to ask for now, and whether to ask for a key picture."""
        lost = []
        for sequence, (due_s, missed_s, tries) in list(self._pending.items()):
            if not self._is_missing(sequence):
                del self._pending[sequence]
            elif due_s <= now_s and tries < self._tries and now_s - missed_s <= self._buffer_s:
                lost.append(sequence)
                self._asked_s.setdefault(sequence, now_s)
                self._pending[sequence] = now_s + self._wait_s * 2**tries, missed_s, tries + 1
            elif due_s <= now_s:
                del self._pending[sequence]
                self._key_due_s = max(now_s, self._key_allowed_s) if self._pli else math.inf
        if len(self._asked_s) > 2 * _MOST_REMEMBERED:
            self._asked_s = dict(list(self._asked_s.items())[-_MOST_REMEMBERED:])
        if key_picture := self._key_due_s <= now_s:
            self._key_allowed_s, self._key_due_s = now_s + self._wait_s + _KEY_PICTURE_S, math.inf
        self.deadline_s = min([self._key_due_s, *(due_s for due_s, _, _ in self._pending.values())])
        return lost[-_MOST_AT_ONCE:], key_picture
