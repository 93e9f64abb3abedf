"""What only a call has: its latency, how much of the link it used, and how soon its rate came back."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from testbed.assessment.viewing import Span, Viewing
from testbed.results.rows import CallSecond, LinkStretch
from testbed.results.run import Measures, RunFolder
from testbed.scenario.schema import BOTTLENECK

# The rate is back once it has this share of its mean over so many seconds before the impairment.
BACK_SHARE, _BEFORE_S = 0.9, 3
# A receiver that takes each way for half of the round trip is wrong by half of their difference.
_MOST_ASYMMETRY_MS = 20.0
Points = list[tuple[float, float]]


def measures_of(viewing: Viewing, run: RunFolder, client: str, impaired: Sequence[Span]) -> Measures:
    """`latency_ms` is a column of the summary. The others are for the report."""
    link = run.link()
    capacity = capacity_by_second(link, client)
    delays_ms = sorted(ms for _, ms in viewing.latencies)
    is_guessed = any(notice.kind == "latency_guessed" for notice in viewing.notices)
    if is_guessed and _asymmetry_ms(link, client) > _MOST_ASYMMETRY_MS:
        delays_ms = []
    seconds = [second for second in capacity if viewing.start_s <= second <= viewing.end.time_s - 1]
    carried = {int(row.time_s): row.down_kbps for row in run.throughput() if row.host == client}
    room = sum(capacity[second] for second in seconds)
    return {
        "call": 1,
        "latency_ms": fmean(delays_ms) if delays_ms else None,
        "latency_p95_ms": delays_ms[math.ceil(0.95 * len(delays_ms)) - 1] if delays_ms else None,
        "link_used_pct": 100 * sum(carried.get(second, 0.0) for second in seconds) / room if room else None,
        **comeback(rate_of(run.host(client).call())[1], impaired, viewing.end.time_s),
    }


def _asymmetry_ms(link: Sequence[LinkStretch], client: str) -> float:
    """The mean difference between the times that packets took down and up, over the shared link and the client's."""
    transits_ms: dict[tuple[int, str, str], float] = {}
    for row in link:
        if row.link in (BOTTLENECK, client):
            transit_ms = row.asked_delay_ms if row.transit_ms is None else row.transit_ms
            transits_ms[int(row.time_s), row.link, row.direction] = transit_ms
    differences_ms = defaultdict[int, float](float)
    for (second, _, direction), transit_ms in transits_ms.items():
        differences_ms[second] += transit_ms if direction == "down" else -transit_ms
    return fmean(map(abs, differences_ms.values())) if differences_ms else 0.0


def capacity_by_second(link: Sequence[LinkStretch], client: str) -> dict[int, float]:
    """In kbit/s, of the narrower of the shared link and the client's own, where a limit holds for the whole second."""
    sums = defaultdict[tuple[str, int], float](float)
    for row in (row for row in link if row.direction == "down" and row.link in (BOTTLENECK, client)):
        kbps = math.inf if row.asked_kbps is None else row.asked_kbps
        sums[row.link, int(row.time_s)] += kbps * (row.end_s - row.time_s) if row.end_s > row.time_s else 0.0
    least = {second: min(sums.get((name, second), math.inf) for name in (BOTTLENECK, client)) for _, second in sums}
    return {second: kbps for second, kbps in least.items() if kbps < math.inf}


def rate_of(seconds: Sequence[CallSecond]) -> tuple[str, Points]:
    """The sender's target or, if that is not known, what was received: its name, and its value as each second ends."""
    down = [row for row in seconds if row.direction == "down"]
    if any(row.target_kbps is not None for row in down):
        return "target", [(row.time_s + 1, row.target_kbps or 0.0) for row in down if row.sent_kbps is not None]
    return "received", [(row.time_s + 1, row.received_kbps) for row in down if row.received_kbps is not None]


def comeback(rates: Points, impaired: Sequence[Span], end_s: float) -> Measures:
    """From the last impairment's end, if the rate fell: `rate_back_s` or, if it never was, `rate_low_s`."""
    start_s, until_s = next((span for span in reversed(impaired) if span[1] < end_s), (0.0, 0.0))
    if not (before := [kbps for time_s, kbps in rates if start_s - _BEFORE_S < time_s <= start_s]):
        return {}
    level = BACK_SHARE * fmean(before)
    fell_s = next((time_s for time_s, kbps in rates if start_s < time_s <= until_s + 1 and kbps < level), None)
    if fell_s is None:
        return {}
    # A sender learns of the last of the damage after the impairment's end, so one good second is not enough.
    after = [(time_s, kbps) for time_s, kbps in rates if time_s >= max(until_s, fell_s)]
    for number, (time_s, _) in enumerate(after):
        if all(kbps >= level for _, kbps in after[number : number + 2]):
            return {"rate_back_s": time_s - until_s}
    return {"rate_low_s": end_s - until_s}
