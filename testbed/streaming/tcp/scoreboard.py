"""What a sender has sent, which of it has arrived (RFC 2018), and which is lost by RACK (RFC 8985 §6)."""

import math
from collections import OrderedDict, deque
from dataclasses import dataclass
from heapq import heappop, heappush

from testbed.protocols.tcp import Block
from testbed.streaming.tcp.round_trip import RoundTrip

_DUPLICATES = 3
_WIDE_FOR_RECOVERIES = 16


@dataclass(slots=True)
class Sent:
    """All is known to have arrived from its start up to `sacked_to`, which is 0 until it has."""

    start: int
    end: int
    payload: bytes
    sent_s: float
    repeated: bool = False
    lost: bool = False
    sacked_to: int = 0


class Scoreboard:
    """`flight` is in the order of sending. `rtt_s` is that of the segment sent last among those that have arrived."""

    def __init__(self, round_trip: RoundTrip) -> None:
        self.outstanding: deque[Sent] = deque()
        self.flight: OrderedDict[int, Sent] = OrderedDict()
        self.sacked, self.rtt_s, self.deadline_s = 0, 0.0, math.inf
        self._round_trip = round_trip
        self._by_start: dict[int, Sent] = {}
        self._lost: list[int] = []
        self._newest_s, self._newest_end, self._highest_end = -math.inf, 0, 0
        self._reorders = False
        self._widening, self._wide_for, self._widened_s = 1, 0, -math.inf

    @property
    def has_lost(self) -> bool:
        return len(self.outstanding) > len(self.flight) + self.sacked

    def add(self, sent: Sent) -> None:
        self.outstanding.append(sent)
        self.flight[sent.start] = self._by_start[sent.start] = sent

    def repeat(self, now_s: float, sent: Sent) -> None:
        sent.sent_s, sent.repeated, sent.lost = now_s, True, False
        self.flight[sent.start] = sent
        self.flight.move_to_end(sent.start)

    def next_lost(self) -> Sent | None:
        while self._lost:
            if (sent := self._by_start.get(heappop(self._lost))) and sent.lost:
                return sent
        return None

    def acknowledge(self, now_s: float, ack: int, blocks: tuple[Block, ...]) -> int:
        """Gives the number of segments that were not known to have arrived."""
        outstanding, arrived = self.outstanding, []
        while outstanding and outstanding[0].end <= ack:
            sent = outstanding.popleft()
            del self._by_start[sent.start]
            if sent.sacked_to:
                self.sacked -= 1
            else:
                arrived.append(sent)
        for start, end in sorted(blocks) if blocks else ():
            at = start
            while at < end and (found := self._by_start.get(at)):
                at = found.sacked_to or found.end
                if not found.sacked_to:
                    self.sacked += 1
                    arrived.append(found)
                found.sacked_to = max(found.sacked_to, end)
        for sent in arrived:
            self._arrived(now_s, sent)
        return len(arrived)

    def find_lost(self, now_s: float, recovering: bool) -> int:
        """Gives how many more are lost, and sets `deadline_s` if others may turn out to be."""
        late, self.deadline_s, window_s = [], math.inf, 0.0
        if self._reorders or not (recovering or self.sacked >= _DUPLICATES):
            window_s = min(self._widening * self._round_trip.least_s / 4, self._round_trip.smoothed_s)
        for sent in self.flight.values():
            if (sent.sent_s, sent.end) >= (self._newest_s, self._newest_end):
                break
            if (due_s := sent.sent_s + self.rtt_s + window_s) <= now_s + 1e-9:
                late.append(sent)
            else:
                self.deadline_s = due_s
        self.lose(late)
        return len(late)

    def lose(self, segments: list[Sent]) -> None:
        for sent in segments:
            sent.lost = True
            del self.flight[sent.start]
            heappush(self._lost, sent.start)

    def forgive(self) -> None:
        """What was taken for lost may only be late."""
        while sent := self.next_lost():
            sent.lost, self.flight[sent.start] = False, sent
        self.flight = OrderedDict(sorted(self.flight.items(), key=lambda item: (item[1].sent_s, item[0])))

    def duplicate_arrived(self, now_s: float) -> None:
        """§6.2 step 4: more reordering is borne, at most once a round trip."""
        if now_s - self._widened_s >= self._round_trip.smoothed_s:
            self._widening, self._wide_for, self._widened_s = self._widening + 1, _WIDE_FOR_RECOVERIES, now_s

    def recovered(self) -> None:
        self._wide_for -= 1
        if self._wide_for <= 0:
            self._widening = 1

    def _arrived(self, now_s: float, sent: Sent) -> None:
        """§6.2 steps 1 to 3."""
        self.flight.pop(sent.start, None)
        sent.lost, rtt_s = False, now_s - sent.sent_s
        if sent.end > self._highest_end:
            self._highest_end = sent.end
        elif not sent.repeated:
            self._reorders = True
        if rtt_s < self._round_trip.least_s - 1e-9:
            if sent.repeated:
                return
            self._round_trip.least_s = rtt_s
        if sent.sent_s > self._newest_s or (sent.sent_s == self._newest_s and sent.end > self._newest_end):
            self._newest_s, self._newest_end, self.rtt_s = sent.sent_s, sent.end, rtt_s
