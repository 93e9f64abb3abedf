"""One direction of a link, with NetEm's rules, so that every engine means the same by a setting.

A frame meets the settings in force when it arrives: loss, duplication, corruption, then the queue. It leaves at
max(arrival + delay, the departure before it) + its length at the rate. Unlike NetEm's, that is the rate of the time at
which its turn comes, so that a queue never carries a slow or a fast second into the next.
"""

import math
from bisect import bisect_right
from collections import deque
from enum import Enum
from random import Random
from typing import NamedTuple

from testbed.scenario.plan import derive_seed
from testbed.scenario.timeline import Replay, Shape, Timeline

_ETHERNET_BITS = 14 * 8


class Drop(Enum):
    LOST = 1
    OVERFLOW = 2
    AQM = 3


class Way(Enum):
    """How a frame got through. Only the first shows the delay, and only the second the rate."""

    STRAIGHT = 1
    QUEUED = 2
    REORDERED = 3
    OTHER = 4


class Passage(NamedTuple):
    """`service_s` is its time at the rate. `copy` marks a duplicate. One that is `marked` leaves with CE set."""

    leaves_s: float
    service_s: float
    way: Way
    copy: bool = False
    flipped_bit: int | None = None
    marked: bool = False


def corrupted(frame: bytes, bit: int) -> bytes:
    damaged = bytearray(frame)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)


class Transmitter:
    """The rate limit, for frames that are given to it one after another."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._ahead, self._replayed_ahead_bytes = (0.0, 0.0, Shape()), 0.0

    def sent_s(self, time_s: float, size: float) -> float:
        """When the link has carried this much, from this time on and through every change."""
        while True:
            if not self._ahead[0] <= time_s < self._ahead[1]:
                shape, until_s = self._timeline.at(time_s)
                self._ahead, self._replayed_ahead_bytes = (time_s, until_s, shape), 0.0
            _, until_s, shape = self._ahead
            if replay := shape.replay:
                before_bytes = max(self._replayed_ahead_bytes, replay.bytes_before(time_s))
                self._replayed_ahead_bytes = before_bytes + max(1.0, size - replay.trace.free_bytes)
                done_s = replay.time_of(self._replayed_ahead_bytes)
            else:
                done_s = time_s + size * 8 / shape.rate_bps
            if done_s < until_s or until_s > self._timeline.duration_s:
                return max(time_s, done_s)
            size, time_s = max(0.0, size - shape.capacity_bytes(time_s, until_s)), until_s


class _Draws:
    """A sequence of random numbers for each use, so that one impairment does not shift another's."""

    def __init__(self, seed: int) -> None:
        self.loss = Random(derive_seed(seed, "loss")).random
        self.jitter = Random(derive_seed(seed, "jitter")).random
        self.other = Random(derive_seed(seed, "")).random


class LinkModel:
    def __init__(self, timeline: Timeline, seed: int) -> None:
        self._timeline = timeline
        self._draws = _Draws(seed)
        self._signalling_draws = _Draws(derive_seed(seed, "signalling"))
        self._after_loss = False
        self._last_leaves_s = -math.inf
        self._queue: deque[tuple[float, int]] = deque()
        self._queued_bytes = 0
        self._replay: Replay | None = None
        self._replayed_bytes = 0.0
        self._edges = timeline.edges()
        # The capacity is known to hold until then, and perhaps to change there.
        self._steady_until_s, self._changes = 0.0, False
        self._transmitter = Transmitter(timeline)
        self._step(0.0)

    def offer(self, now_s: float, size: int, signalling: bool = False) -> Drop | tuple[Passage, ...]:
        """Decide a frame's fate. `signalling` has the same chances, and draws of its own."""
        draws = self._signalling_draws if signalling else self._draws
        if now_s >= self._until_s:
            self._step(now_s)
        # One draw for every frame, so that with one seed the frames lost at 1 % are among those lost at 2 %.
        self._after_loss = draws.loss() < self._loss_chances[self._after_loss]
        if self._after_loss:
            return Drop.LOST
        passage = self._admit(now_s, size, False, draws)
        if passage is None:
            return Drop.OVERFLOW
        if (
            self.shape.duplicate
            and draws.other() < self.shape.duplicate
            and (copy := self._admit(now_s, size, True, draws))
        ):
            return passage, copy
        return (passage,)

    def _step(self, now_s: float) -> None:
        self.shape, self._until_s = self._timeline.at(now_s)
        if now_s >= self._steady_until_s:
            self._steady_until_s, self._changes = self._until_s, False
        self._loss_chances = self.shape.loss_chances
        self._limit_bytes, self._limit_packets = self.shape.queue_limit
        replay = self.shape.replay
        if replay and replay != self._replay:
            self._replayed_bytes = replay.bytes_before(self._last_leaves_s - self.shape.delay_s)
        self._replay = replay

    def _admit(self, now_s: float, size: int, copy: bool, draws: _Draws) -> Passage | None:
        shape, queue = self.shape, self._queue
        # Frames that are only waiting out the delay take no room in the queue.
        horizon_s = now_s + shape.delay_s + shape.jitter_s
        while queue and queue[0][0] <= horizon_s:
            self._queued_bytes -= queue.popleft()[1]
        if self._queued_bytes >= self._limit_bytes or len(queue) >= self._limit_packets:
            return None
        bit = None
        if shape.corrupt and draws.other() < shape.corrupt:
            bit = _ETHERNET_BITS + int(draws.other() * (size * 8 - _ETHERNET_BITS))
        if shape.reorder and draws.other() < shape.reorder:
            return Passage(now_s, 0.0, Way.REORDERED, copy, bit)
        way = Way.QUEUED if queue else Way.STRAIGHT
        ready_s = now_s + shape.delay_s
        if shape.jitter_s:
            ready_s += shape.jitter_s * (2 * draws.jitter() - 1)
        start_s = max(ready_s, self._last_leaves_s)
        if replay := shape.replay:
            # Capacity that went by unused is gone.
            unused_bytes = replay.bytes_before(ready_s - shape.delay_s)
            self._replayed_bytes = max(self._replayed_bytes, unused_bytes) + size - replay.trace.free_bytes
            done_s = replay.time_of(self._replayed_bytes)
            leaves_s = max(start_s, done_s + shape.delay_s)
        else:
            leaves_s = start_s + size * 8 / shape.rate_bps
            done_s = leaves_s - shape.delay_s
        if done_s >= self._steady_until_s and self._capacity_changes_by(done_s):
            done_s = self._transmitter.sent_s(start_s - shape.delay_s, size)
            leaves_s = max(start_s, done_s + shape.delay_s)
            # It tells nothing of the rate in the window in which it came.
            way = way if bisect_right(self._edges, done_s) == bisect_right(self._edges, now_s) else Way.OTHER
        self._last_leaves_s = leaves_s
        queue.append((leaves_s, size))
        self._queued_bytes += size
        return Passage(leaves_s, leaves_s - start_s, way, copy, bit)

    def _capacity_changes_by(self, time_s: float) -> bool:
        while not self._changes and self._steady_until_s <= min(time_s, self._timeline.duration_s):
            shape, until_s = self._timeline.at(self._steady_until_s)
            self._changes = (shape.rate_bps, shape.replay) != (self.shape.rate_bps, self.shape.replay)
            self._steady_until_s = self._steady_until_s if self._changes else until_s
        return self._changes
