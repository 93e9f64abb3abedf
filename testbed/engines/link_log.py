"""Sets the router's tallies beside what the scenario asked for."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from typing import Any

from testbed.engines.job import Evidence
from testbed.network.lateness import Lateness
from testbed.network.meter import Tally
from testbed.network.topology import SERVER
from testbed.quality.statistics import binomial_p
from testbed.results.rows import LinkStretch
from testbed.scenario.schema import Settings
from testbed.scenario.timeline import Timeline


@dataclass(frozen=True, slots=True)
class Window:
    """A lane between two edges of its impairments, or `whole`. `loss_p` tests its random loss."""

    stretch: LinkStretch
    impaired: bool
    loss_p: float | None
    whole: bool = False

    def to_json(self) -> dict[str, Any]:
        values = {name: round(v, 6) if isinstance(v, float) else v for name, v in asdict(self.stretch).items()}
        return {**values, "impaired": self.impaired, "loss_p": self.loss_p}


class LinkLog:
    def __init__(self, settings: Settings, evidence: Evidence) -> None:
        self._end_s = evidence.end_s
        self._lanes = [
            (link, timeline, self._until_end(evidence.router.tallies[link][direction]))
            for link, timelines in settings.timelines().items()
            for direction, timeline in timelines.items()
        ]
        roles = evidence.lateness
        self._lateness = (
            [evidence.router.lateness] if evidence.router.lateness else [],
            [roles[SERVER]] if SERVER in roles else [],
            [roles[client.name] for client in settings.clients if client.name in roles and client.is_scored],
        )

    def seconds(self) -> Iterator[LinkStretch]:
        for link, timeline, tallies in self._lanes:
            yield from (self._stretch(link, timeline, [tally]) for tally in tallies)

    def windows(self) -> Iterator[Window]:
        """Each lane's windows. Where it has several, the whole run follows, since short ones prove little alone."""
        for link, timeline, tallies in self._lanes:
            edges = timeline.edges()
            groups = [list(group) for _, group in groupby(tallies, lambda tally: bisect_right(edges, tally.start_s))]  # noqa: B023
            for group in groups:
                yield Window(self._stretch(link, timeline, group), timeline.impaired(group[0].start_s), _loss_p(group))
            if len(groups) > 1:
                yield Window(self._stretch(link, timeline, tallies), False, _loss_p(tallies), whole=True)

    def wholes(self) -> Iterator[LinkStretch]:
        yield from (self._stretch(link, timeline, tallies) for link, timeline, tallies in self._lanes)

    def _until_end(self, tallies: Iterable[Tally]) -> list[Tally]:
        kept = [tally for tally in tallies if tally.start_s < self._end_s]
        return [*kept[:-1], replace(kept[-1], end_s=min(kept[-1].end_s, self._end_s))] if kept else []

    def _stretch(self, link: str, timeline: Timeline, tallies: Sequence[Tally]) -> LinkStretch:
        def total(name: str, among: Sequence[Tally] = tallies) -> Any:
            return sum(getattr(tally, name) for tally in among)

        start_s, end_s = tallies[0].start_s, tallies[-1].end_s
        length_s = end_s - start_s
        steps = list(timeline.steps(start_s, end_s))
        capacity_bytes = sum(shape.capacity_bytes(a, b) for a, b, shape in steps)
        full = [tally for tally in tallies if _saturated(tally)]
        trials = sum(sum(tally.trials) for tally in tallies)
        link_late, server_late, player_late = (_worst_ms(roles, start_s, end_s) for roles in self._lateness)
        return LinkStretch(
            link=link,
            direction=timeline.direction,
            time_s=start_s,
            end_s=end_s,
            asked_kbps=capacity_bytes / 125 / length_s if capacity_bytes < math.inf else None,
            offered_kbps=total("offered_bytes") / 125 / length_s,
            delivered_kbps=total("delivered_bytes") / 125 / length_s,
            saturated_s=float(total("asked_s", full)),
            saturated_asked_kbps=_ratio(total("asked_bytes", full) / 125, total("asked_s", full)),
            saturated_kbps=_ratio(total("queued_bytes", full) / 125, total("queued_s", full)),
            asked_delay_ms=sum(shape.delay_s * (b - a) for a, b, shape in steps) / length_s * 1000,
            delay_ms=_ratio(total("straight_delay_s") * 1000, total("straight")),
            transit_ms=_ratio(total("transit_s") * 1000, total("passed")),
            transit_max_ms=max(tally.transit_max_s for tally in tallies) * 1000 if total("passed") else None,
            packets=total("packets"),
            asked_loss_pct=sum(shape.loss * (b - a) for a, b, shape in steps) / length_s * 100,
            loss_pct=_loss_pct(tallies, trials, any(shape.burst for _, _, shape in steps)),
            lost=total("lost"),
            overflow=total("overflow"),
            reordered=total("reordered"),
            duplicated=total("duplicated"),
            corrupted=total("corrupted"),
            link_late_ms=link_late,
            server_late_ms=server_late,
            player_late_ms=player_late,
            aqm_dropped=total("aqm_dropped"),
            marked=total("marked"),
        )


def _saturated(tally: Tally) -> bool:
    """A short burst says more about timers than about the rate, so the queue must have stood for most of the time."""
    return tally.queued >= 0.95 * tally.passed > 0 and tally.asked_s >= (tally.end_s - tally.start_s) / 2


def _loss_pct(tallies: Sequence[Tally], trials: int, bursty: bool) -> float | None:
    if bursty:
        return _ratio(100 * sum(tally.lost for tally in tallies), sum(tally.packets for tally in tallies))
    return _ratio(100 * sum(sum(tally.trials_lost) for tally in tallies), trials)


def _loss_p(tallies: Sequence[Tally]) -> float | None:
    """Losses in bursts are not binomial, but the steps into and out of a burst are."""
    tests = []
    for state in (0, 1):
        if trials := sum(tally.trials[state] for tally in tallies):
            lost = sum(tally.trials_lost[state] for tally in tallies)
            chance = min(1.0, sum(tally.trials_expected[state] for tally in tallies) / trials)
            tests.append(binomial_p(lost, trials, chance))
    return min(tests, default=None)


def _ratio(top: float, bottom: float) -> float | None:
    return top / bottom if bottom else None


def _worst_ms(roles: Sequence[Lateness], start_s: float, end_s: float) -> float | None:
    tables: list[Mapping[int, float]] = [table for role in roles for table in (role.by_second, role.excused)]
    found = [table[second] for table in tables for second in range(int(start_s), math.ceil(end_s)) if second in table]
    return max(found) * 1000 if found else None
