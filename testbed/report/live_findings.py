"""The findings on live streams: how far behind they played, and what a lower latency cost."""

from collections.abc import Iterator, Sequence

from testbed.report.groups import Group, name_of, span_of
from testbed.scenario.metrics import metric


def findings_of(groups: Sequence[Group]) -> Iterator[str]:
    if not (live := [group for group in groups if group.samples("live")]):
        return
    if timed := [group for group in live if group.samples("latency_ms")]:
        yield from _latency_findings(timed, groups)
    if jumping := [group for group in live if group.having("jumps")]:
        yield f"Jumps to the live edge, which count as freezes that skip: {span_of(jumping, groups, 'jumps')}."
    if paced := [group for group in live if group.having("off_speed_pct", 0.5)]:
        share = span_of(paced, groups, "off_speed_pct")
        yield f"The share of the time at another speed than the stream's, which MOS does not see either, is {share}."


def _latency_findings(live: Sequence[Group], groups: Sequence[Group]) -> Iterator[str]:
    yield f"The screen is behind live by {span_of(live, groups, 'latency_ms')}, which MOS does not see."
    steady = [group for group in live if not group.having("freezes") and not group.blank]
    if len(live) > 1 and steady:
        best = min(steady, key=lambda group: group.mean("latency_ms"))
        yield f"The lowest latency without a freeze is {best.quoted('latency_ms')}, with {name_of(best, groups)}."
    elif len(live) > 1:
        decimals = metric("frozen_s").decimals
        best = min(live, key=lambda group: (round(group.mean("frozen_s"), decimals), group.mean("latency_ms")))
        yield (
            f"No case played without a freeze. The least frozen, for {best.quoted('frozen_s')}, is "
            f"{name_of(best, groups)}, at a latency of {best.quoted('latency_ms')}."
        )
