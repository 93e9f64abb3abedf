"""What each host got of the link, and how fairly it was shared."""

import math
from collections.abc import Iterator, Mapping

from testbed.engines.job import Evidence
from testbed.quality.statistics import jain_index
from testbed.results.rows import Throughput
from testbed.scenario.schema import Settings


def throughput_rows(evidence: Evidence) -> Iterator[Throughput]:
    for second in range(math.ceil(evidence.end_s)):
        length_s = min(1.0, evidence.end_s - second)
        for host, counts in evidence.router.host_bytes.items():
            down, up = (counts[way][second] / 125 / length_s for way in ("down", "up"))
            yield Throughput(float(second), host, down, up)


def active_spans(
    settings: Settings, evidence: Evidence, watched_until_s: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    """When each client and TCP flow took part. UDP cross traffic takes what it is told to, so it has no fair share."""
    ends = {**watched_until_s, **{name: command["ended_s"] for name, command in evidence.commands.items()}}
    spans = {c.name: (c.start_s, min(ends.get(c.name, math.inf), evidence.end_s)) for c in settings.clients}
    for name, flow in settings.flows.items():
        if flow.protocol == "tcp":
            spans[name] = flow.start_s, min(flow.end_s or math.inf, evidence.end_s)
    return spans


def throughput_kbps(evidence: Evidence, host: str, span: tuple[float, float]) -> float | None:
    """In the host's busier direction, over the time that it took part."""
    total_bytes = max(map(sum, evidence.router.host_bytes[host].values()))
    return total_bytes / 125 / (span[1] - span[0]) if span[1] > span[0] else None


def fairness(evidence: Evidence, spans: dict[str, tuple[float, float]]) -> float | None:
    """Jain's index over the whole seconds in which all took part."""
    first = math.ceil(max(start_s for start_s, _ in spans.values()))
    last = math.floor(min(end_s for _, end_s in spans.values()))
    if len(spans) < 2 or last <= first:
        return None
    counts = evidence.router.host_bytes
    return jain_index([max(sum(way[first:last]) for way in counts[host].values()) for host in spans])
