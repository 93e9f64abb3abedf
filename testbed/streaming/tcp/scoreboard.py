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
    """`turn` orders what is sent in one moment. All from its start up to `sacked_to` has arrived, unless that is 0."""

    start: int
    end: int
    payload: bytes
    sent_s: float
    turn: int = 0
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
        self._turns = self._newest_turn = self._highest_end = 0
        self._reorders = False
        self._widening, self._wide_for, self._widened_s = 1, 0, -math.inf

    @property
    def has_lost(self) -> bool:
        return len(self.outstanding) > len(self.flight) + self.sacked

    def add(self, sent: Sent) -> None:
        sent.turn = self._turns = self._turns + 1
        self.outstanding.append(sent)
        self.flight[sent.start] = self._by_start[sent.start] = sent

    def repeat(self, now_s: float, sent: Sent) -> None:
        sent.turn = self._turns = self._turns + 1
        sent.sent_s, sent.repeated, sent.lost = now_s, True, False
        self.flight[sent.start] = sent
        self.flight.move_to_end(sent.start)

    def next_lost(self) -> Sent | None:
        while self._lost:
            if (sent := self._by_start.get(heappop(self._lost))) and sent.lost:
                return sent
        return None

    def acknowledge(self, now_s: float, ack: int, blocks: tuple[Block, ...], echo_s: float) -> int:
        """Gives the number of segments that were not known to have arrived."""
        outstanding, arrived = self.outstanding, 0
        while outstanding and outstanding[0].end <= ack:
            sent = outstanding.popleft()
            del self._by_start[sent.start]
            if sent.sacked_to:
                self.sacked -= 1
            else:
                arrived += 1
                self._arrived(now_s, sent, echo_s >= sent.sent_s)
        for start, end in sorted(blocks) if blocks else ():
            at = start
            while at < end and (found := self._by_start.get(at)):
                at = found.sacked_to or found.end
                if not found.sacked_to:
                    self.sacked += 1
                    arrived += 1
                    self._arrived(now_s, found, True)
                found.sacked_to = max(found.sacked_to, end)
        return arrived

    def find_lost(self, now_s: float, recovering: bool) -> int:
        """Gives how many more are lost, and sets `deadline_s` if others may turn out to be."""
        late, self.deadline_s, window_s = [], math.inf, 0.0
        if self._reorders or not (recovering or self.sacked >= _DUPLICATES):
            window_s = min(self._widening * self._round_trip.least_s / 4, self._round_trip.smoothed_s)
        for sent in self.flight.values():
            if sent.turn > self._newest_turn:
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

    def forgive(self, reordered: bool) -> None:
        """What was taken for lost may only be late."""
        self._reorders |= reordered
        while sent := self.next_lost():
            sent.lost, self.flight[sent.start] = False, sent
        self.flight = OrderedDict(sorted(self.flight.items(), key=lambda item: item[1].turn))

    def duplicate_arrived(self, now_s: float) -> None:
        """§6.2 step 4: more reordering is borne, at most once a round trip."""
        if now_s - self._widened_s >= self._round_trip.smoothed_s:
            self._widening, self._wide_for, self._widened_s = self._widening + 1, _WIDE_FOR_RECOVERIES, now_s

    def recovered(self) -> None:
        self._wide_for -= 1
        if self._wide_for <= 0:
            self._widening = 1

    def _arrived(self, now_s: float, sent: Sent, may_be_last_copy: bool) -> None:
        """§6.2 steps 1 to 3."""
        self.flight.pop(sent.start, None)
        sent.lost, rtt_s = False, now_s - sent.sent_s
        if sent.end > self._highest_end:
            self._highest_end = sent.end
        elif not sent.repeated:
            self._reorders = True
        if sent.repeated and not (may_be_last_copy and rtt_s >= self._round_trip.least_s - 1e-9):
            return
        if rtt_s < self._round_trip.least_s:
            self._round_trip.least_s = rtt_s
        if sent.turn > self._newest_turn:
            self._newest_turn, self.rtt_s = sent.turn, rtt_s
