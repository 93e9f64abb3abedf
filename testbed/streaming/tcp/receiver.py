"""The receiving half of a connection: it puts bytes in order, and says when to acknowledge them (RFC 5681 §4.2)."""

import math

from testbed.protocols.tcp import CWR, ECE, MAX_BLOCKS, MSS, Block, Segment

# Linux's. It acknowledges so many segments singly at the start and after a pause, unless the two ends take turns.
_DELAY_S, _QUICK_ACKS = 0.04, 16


class Receiver:
    """An acknowledgement is due at `deadline_s`. `flags` echoes congestion (RFC 3168 §6.1.3)."""

    def __init__(self) -> None:
        self.next = self.flags = 0
        self.echo_s, self.deadline_s = 0.0, math.inf
        self._acked, self._held = 0, dict[int, bytes]()
        self._blocks: list[Block] = []
        self._twice: Block | None = None
        self._quick, self._taking_turns, self._heard_s = 0, False, -math.inf

    def receive(self, now_s: float, segment: Segment, marked: bool, pause_s: float) -> bytes:
        """Gives the bytes that are now in order. Segments are never cut anew, so none overlaps another in part."""
        start, data = segment.sequence, segment.payload
        if now_s - self._heard_s > pause_s:
            self._quick = _QUICK_ACKS
        self._heard_s, urgent = now_s, self._quick and not self._taking_turns
        if marked or segment.flags & CWR:
            self.flags, urgent = ECE * marked, True
        if start < self.next or start in self._held:
            self._twice, data, urgent = (start, start + len(data)), b"", True
            if start > self.next:
                self._note(*self._twice)
        elif start > self.next:
            self._note(start, start + len(data))
            self._held[start], data, urgent = data, b"", True
        elif self._held:
            data, urgent = self._fill(data), True
        else:
            self.next += len(data)
        if urgent or self.next - self._acked > MSS:
            self.deadline_s = now_s
        elif self.deadline_s == math.inf:
            self.deadline_s = now_s + _DELAY_S
        return data

    def stamped(self, segment: Segment) -> None:
        """RFC 7323 §4.3."""
        if segment.sequence <= self._acked and segment.stamp_s > self.echo_s:
            self.echo_s = segment.stamp_s

    def acknowledge(self, now_s: float, with_data: bool) -> tuple[Block, ...]:
        """A segment is leaving. Gives its SACK blocks, for which one with data has no room."""
        if with_data:
            self._taking_turns |= now_s - self._heard_s < _DELAY_S
            if self._blocks or self._twice:
                return ()
        elif now_s > self._heard_s:
            self._taking_turns = False
        if self._quick and self.deadline_s < math.inf:
            self._quick -= 1
        self._acked, self.deadline_s = self.next, math.inf
        if not (self._blocks or self._twice):
            return ()
        blocks, self._twice = (self._twice, *self._blocks) if self._twice else tuple(self._blocks), None
        return blocks[:MAX_BLOCKS]

    def _note(self, start: int, end: int) -> None:
        """RFC 2018 §4: the block that changed last comes first."""
        touching = [block for block in self._blocks if block[0] <= end and start <= block[1]]
        for block in touching:
            start, end = min(start, block[0]), max(end, block[1])
            self._blocks.remove(block)
        self._blocks.insert(0, (start, end))

    def _fill(self, data: bytes) -> bytes:
        parts = []
        while data:
            parts.append(data)
            self.next += len(data)
            data = self._held.pop(self.next, b"")
        self._blocks = [block for block in self._blocks if block[1] > self.next]
        return b"".join(parts)
