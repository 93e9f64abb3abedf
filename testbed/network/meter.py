"""Counts what one direction of a link really did."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field

from testbed.network.link import Drop, Passage, Way
from testbed.scenario.timeline import Shape, Timeline


@dataclass(slots=True)
class Tally:
    """A stretch of at most a second in which no window opens or closes.

    A frame counts in the stretch in which it arrived, as those settings applied to it; only `delivered_bytes` goes by
    departure. The lists are for frames after a delivery and after a loss, which differ when losses come in bursts.
    """

    start_s: float
    end_s: float
    packets: int = 0
    offered_bytes: int = 0
    delivered_bytes: int = 0
    lost: int = 0
    overflow: int = 0
    reordered: int = 0
    duplicated: int = 0
    corrupted: int = 0
    trials: list[int] = field(default_factory=lambda: [0, 0])
    trials_lost: list[int] = field(default_factory=lambda: [0, 0])
    trials_expected: list[float] = field(default_factory=lambda: [0.0, 0.0])
    passed: int = 0
    transit_s: float = 0.0
    transit_max_s: float = 0.0
    straight: int = 0
    straight_delay_s: float = 0.0
    queued: int = 0
    queued_bytes: int = 0
    queued_s: float = 0.0
    asked_bytes: float = 0.0
    asked_s: float = 0.0
    aqm_dropped: int = 0
    marked: int = 0


class Meter:
    def __init__(self, timeline: Timeline) -> None:
        self._edges = sorted({*timeline.edges(), *map(float, range(math.ceil(timeline.duration_s)))})
        self.tallies = [Tally(start_s, end_s) for start_s, end_s in zip(self._edges, self._edges[1:], strict=False)]
        self._outside = Tally(math.inf, math.inf)
        self._arrival = self._entry = self._departure = self.tallies[0]
        self._shape: Shape | None = None
        self._chances = (0.0, 0.0)
        self._after_loss: bool | None = None
        self._last_sent_s = 0.0

    def offered(self, time_s: float, size: int, shape: Shape, drop: Drop | None, is_trial: bool = True) -> None:
        """`is_trial` is false where the frame's fate says nothing about random loss."""
        tally = self._arrival
        if not tally.start_s <= time_s < tally.end_s:
            tally = self._arrival = self._find(time_s)
        tally.packets += 1
        tally.offered_bytes += size
        lost = drop is Drop.LOST
        if drop:
            tally.lost += lost
            tally.overflow += drop is Drop.OVERFLOW
            tally.aqm_dropped += drop is Drop.AQM
        if shape is not self._shape:
            self._shape, self._chances = shape, shape.loss_chances
        state = self._after_loss if shape.burst else False
        if is_trial and state is not None:
            tally.trials[state] += 1
            tally.trials_lost[state] += lost
            tally.trials_expected[state] += self._chances[state]
        self._after_loss = lost if is_trial else None

    def dropped(self, arrived_s: float, drop: Drop) -> None:
        """The queue has dropped a frame whose fate was still open when it was offered."""
        tally = self._find(arrived_s)
        tally.overflow += drop is Drop.OVERFLOW
        tally.aqm_dropped += drop is Drop.AQM

    def delivered(
        self, arrived_s: float, sent_s: float, size: int, passage: Passage, capacity_bytes: float | None = None
    ) -> None:
        """`capacity_bytes` is what should have left since the frame before, where the plan does not say it."""
        if not self._departure.start_s <= sent_s < self._departure.end_s:
            self._departure = self._find(sent_s)
        self._departure.delivered_bytes += size
        tally = self._entry
        if not tally.start_s <= arrived_s < tally.end_s:
            tally = self._entry = self._find(arrived_s)
        _, service_s, way, copy, flipped_bit, marked = passage
        if marked:
            tally.marked += 1
        tally.duplicated += copy
        tally.corrupted += flipped_bit is not None
        if way is Way.REORDERED:
            tally.reordered += 1
            return
        transit_s = sent_s - arrived_s
        tally.passed += 1
        tally.transit_s += transit_s
        if transit_s > tally.transit_max_s:
            tally.transit_max_s = transit_s
        if way is Way.STRAIGHT:
            tally.straight += 1
            tally.straight_delay_s += transit_s - service_s
        elif way is Way.QUEUED:
            gap_s = sent_s - self._last_sent_s
            tally.queued += 1
            tally.queued_bytes += size
            tally.queued_s += gap_s
            tally.asked_bytes += size if capacity_bytes is None else capacity_bytes
            tally.asked_s += service_s if capacity_bytes is None else gap_s
        self._last_sent_s = sent_s

    def _find(self, time_s: float) -> Tally:
        index = bisect_right(self._edges, time_s) - 1
        return self.tallies[index] if 0 <= index < len(self.tallies) else self._outside
