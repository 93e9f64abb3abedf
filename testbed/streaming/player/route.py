"""What the scenario's link can have done to a viewer's packets.

A receiver cannot tell a dead link from a sender that stopped, nor a growing queue from a slow clock. The scenario can.
"""

import math
from functools import cached_property
from typing import NamedTuple

from testbed.errors import Error
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import BOTTLENECK, Settings
from testbed.scenario.timeline import Shape, Timeline

# Beside a picture's own packet, one of the sound and a report may be in the queue.
_IDLE_BITS = 3 * 1500 * 8
_OVERDUE_S, _OVERDUE_IN_OUTAGE_S = 1.0, 0.1


class Leeway(NamedTuple):
    """A packet that follows `idle_s` of silence did not queue, so its delay is within `spread_s` of any other.

    A link that is `faithful` keeps packets in order, and drops them only from a full queue.
    """

    idle_s: float
    spread_s: float
    faithful: bool = False


class Route:
    def __init__(self, settings: Settings, client: Client) -> None:
        self._settings, self._client = settings, client

    @property
    def lossless(self) -> bool:
        every = (shape for line in self._shapes for shape in line)
        return bool(self._lines) and not any(s.loss or s.corrupt or s.replay or s.managed for s in every)

    @property
    def leeway(self) -> Leeway:
        every = [shape for line in self._shapes for shape in line]
        least_bps = min((0.0 if shape.replay else shape.rate_bps for shape in every), default=0.0)
        shared = least_bps < math.inf and (len(self._settings.clients) > 1 or self._settings.flows)
        if not least_bps or shared or (self._client.transport == "tcp" and not self.lossless):
            return Leeway(math.inf, math.inf)
        spread_s = sum(
            max(s.delay_s + 3 * s.jitter_s for s in line) - min(0 if s.reorder else s.delay_s for s in line)
            for line in self._shapes
        )
        return Leeway(_IDLE_BITS / least_bps, spread_s, self.lossless and not spread_s)

    def lost_at_end(self, since_s: float, until_s: float, packets_per_s: float, rate_bps: float) -> int:
        """An estimate of the packets lost of those that would have come between these times, when none did.

        Some may be on their way. Our server never stops; another has, unless the link explains the silence.
        """
        if until_s - since_s < _OVERDUE_IN_OUTAGE_S or not packets_per_s or not self._lines:
            return 0
        sent_s = since_s - sum(line.at(since_s)[0].delay_s for line in self._lines)
        soon_s = min(sent_s + _OVERDUE_S / 2, until_s - _OVERDUE_IN_OUTAGE_S / 2)
        first = [line.at(soon_s)[0] for line in self._lines]
        dead = any(max(shape.loss, shape.corrupt) >= 1 for shape in first)
        blocked = any(
            max(s.loss, s.corrupt) >= 0.5 or s.capacity_bytes(soon_s, soon_s + 1) * 8 < rate_bps / 2 for s in first
        )
        if self._settings.server.is_foreign and not blocked:
            return 0
        last = [line.at(until_s - _OVERDUE_IN_OUTAGE_S / 2)[0] for line in self._lines]
        overdue = (until_s - sum(shape.delay_s + shape.jitter_s for shape in last) - sent_s) * packets_per_s
        if dead:
            return max(0, round(overdue))
        limits = [shape.queue_limit for shape in last if shape.replay or shape.rate_bps < math.inf]
        queued = sum(min(size * 8 / rate_bps * packets_per_s, packets) for size, packets in limits)
        return round(overdue - queued) if overdue > 2 * queued + _OVERDUE_S * packets_per_s else 0

    @cached_property
    def _lines(self) -> list[Timeline]:
        """None on a lab's host that lacks the link's trace."""
        try:
            links = self._settings.timelines()
        except Error:
            return []
        return [links[name]["down"] for name in (BOTTLENECK, self._client.name) if name in links]

    @cached_property
    def _shapes(self) -> list[list[Shape]]:
        return [[shape for _, _, shape in line.steps()] for line in self._lines]
