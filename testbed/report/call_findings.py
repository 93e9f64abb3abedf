"""The findings on calls: their latency, their use of the link, and how soon their rate came back."""

from collections.abc import Iterator, Sequence

from testbed.assessment.call import BACK_SHARE
from testbed.report.groups import Group, listing, name_of, span_of


def findings_of(groups: Sequence[Group]) -> Iterator[str]:
    if timed := [group for group in groups if group.samples("call") and group.samples("latency_ms")]:
        worst = max(timed, key=lambda group: group.mean("latency_p95_ms"))
        where = f" With {name_of(worst, groups)}, one" if len(groups) > 1 else " One"
        yield (
            f"From capture to screen takes {span_of(timed, groups, 'latency_ms')}, which MOS does not see."
            f"{where} picture in twenty takes {worst.quoted('latency_p95_ms')} or more."
        )
    if limited := [group for group in groups if group.samples("link_used_pct")]:
        used = span_of(limited, groups, "link_used_pct")
        yield f"Of the link's capacity, while it had a limit, a call with its sound, repair and headers used {used}."
    back = f"{BACK_SHARE * 100:g} % of what it was before"
    if returned := [group for group in groups if group.samples("rate_back_s")]:
        took = span_of(returned, groups, "rate_back_s")
        yield f"From the last impairment's end, the rate took {took} to get back to {back}."
    if low := [group for group in groups if group.samples("rate_low_s")]:
        cases = [f"{name_of(group, groups)}, {group.quoted('rate_low_s')} after the impairment" for group in low]
        yield f"When the run ended, the rate was not yet back at {back}: {listing(cases)}."
