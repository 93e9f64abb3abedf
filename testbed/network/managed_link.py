"""One direction of a link whose queue is managed, so that a frame's fate is known only when its turn comes.

A frame first crosses the link model with its limit lifted: loss, duplication, corruption, reordering, delay and jitter.
Then it joins the queue, whose clock so runs one delay behind the scenario's, as that of the link model's does.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Hashable
from pkgutil import resolve_name
from random import Random
from typing import Any, NamedTuple

from testbed.network.link import Drop, LinkModel, Passage, Transmitter, Way
from testbed.network.meter import Meter
from testbed.network.queues.queue import Frame, Queue
from testbed.scenario.plan import derive_seed
from testbed.scenario.queues import AQMS
from testbed.scenario.timeline import Shape, Timeline

Departure = tuple[Any, float, Passage]
# All at once, since an import at a window's edge would stop the link for as long as the disk takes.
_QUEUES: dict[str, Callable[..., Queue]] = {name: resolve_name(row.model) for name, row in AQMS.items()}


class _Cargo(NamedTuple):
    item: Any
    arrived_s: float
    shape: Shape
    passage: Passage


class ManagedLink:
    """Call `dequeue` when `due_s` has come. A late call changes no time and no fate. The meter is told of each drop."""

    def __init__(self, timeline: Timeline, seed: int, meter: Meter) -> None:
        self.due_s = math.inf
        self._meter = meter
        self._front = LinkModel(timeline.unlimited(), seed)
        self._transmitter = Transmitter(timeline)
        self._timeline, self._edges = timeline, timeline.edges()
        self._random = Random(derive_seed(seed, "queue")).random
        self._delayed: deque[Frame] = deque()
        self._reordered: list[Departure] = []
        # The settings of the latest frame to arrive, and those of the latest to reach the queue.
        self._arriving, self._until_s = timeline.at(0.0)
        self._shape, self._limit = self._arriving, self._arriving.queue_limit
        self._queue = self._new_queue(self._shape.aqm)
        self._free_s, self._sending_bytes = -math.inf, 0

    def enqueue(self, time_s: float, size: int, flow: Hashable, ect: bool, item: Any, signalling: bool = False) -> None:
        if time_s >= self._until_s:
            self._arriving, self._until_s = self._timeline.at(time_s)
        shape, outcome = self._arriving, self._front.offer(time_s, size, signalling)
        drop, passages = (None, outcome) if isinstance(outcome, tuple) else (outcome, ())
        self._meter.offered(time_s, size, shape, drop)
        for passage in passages:
            if passage.way is Way.REORDERED:
                self._reordered.append((item, time_s, passage))
            else:
                cargo = _Cargo(item, time_s, shape, passage)
                self._delayed.append(Frame(passage.leaves_s, size, flow, ect and shape.ecn, cargo))
        # The limit holds even while a frame takes very long to send.
        self._admit(min(time_s, self._free_s))
        self.due_s = min(self._next_turn_s(), self._reordered[0][1]) if self._reordered else self._next_turn_s()

    def dequeue(self, now_s: float) -> list[Departure]:
        """The (item, time of arrival, passage) of each frame whose turn has come."""
        departures, self._reordered = self._reordered, []
        while (turn_s := self._next_turn_s()) <= now_s:
            self._admit(turn_s)
            if frame := self._queue.pop(turn_s):
                departures.append(self._send(frame, turn_s))
        self.due_s = turn_s
        return departures

    def _next_turn_s(self) -> float:
        if self._queue.packets:
            return self._free_s
        return max(self._free_s, self._delayed[0].queued_s) if self._delayed else math.inf

    def _admit(self, until_s: float) -> None:
        while self._delayed and self._delayed[0].queued_s <= until_s:
            frame = self._delayed.popleft()
            if frame.cargo.shape is not self._shape:
                self._change(frame.cargo.shape)
            # As in the link model, the frame that is being sent still takes room.
            queue, sending = self._queue, frame.queued_s < self._free_s
            full = queue.bytes + sending * self._sending_bytes >= self._limit[0]
            queue.push(frame, full or queue.packets + sending >= self._limit[1])

    def _change(self, shape: Shape) -> None:
        """Another kind of queue takes over the frames that wait."""
        if shape.aqm != self._shape.aqm:
            waiting = sorted(self._queue.frames(), key=lambda frame: frame.queued_s)
            self._queue = self._new_queue(shape.aqm)
            for frame in waiting:
                self._queue.push(frame, False)
        self._shape, self._limit = shape, shape.queue_limit

    def _new_queue(self, aqm: str) -> Queue:
        return _QUEUES[aqm](AQMS[aqm].target_s, self._random, self._dropped)

    def _dropped(self, frame: Frame, drop: Drop) -> None:
        if not frame.cargo.passage.copy:
            self._meter.dropped(frame.cargo.arrived_s, drop)

    def _send(self, frame: Frame, turn_s: float) -> Departure:
        item, arrived_s, shape, passage = frame.cargo
        done_s = self._transmitter.sent_s(turn_s - self._shape.delay_s, frame.size)
        leaves_s = max(turn_s, done_s + self._shape.delay_s)
        if bisect_right(self._edges, done_s) != bisect_right(self._edges, arrived_s):
            way = Way.OTHER
        elif turn_s == self._free_s > arrived_s + shape.delay_s + shape.jitter_s:
            way = Way.QUEUED
        else:
            way = Way.STRAIGHT
        self._free_s, self._sending_bytes = leaves_s, frame.size
        sent = Passage(leaves_s, leaves_s - turn_s, way, passage.copy, passage.flipped_bit, frame.marked)
        return item, arrived_s, sent
