"""Sets our queues beside the kernel's, under the same kernel's TCP. For the tests and for benchmarks/queues.py."""

from statistics import fmean
from typing import NamedTuple

from testbed.quality.statistics import jain_index

RATE_KBPS, DELAY_MS = 3000, 20
_SENDING_MS = 1514 * 8 / RATE_KBPS
_JOINING_S = 2
# The kernel's PIE makes its first update after half a second, and then has a long queue to work off.
_SETTLING_S = {"codel": 1, "fq_codel": 1, "pie": 2}


class Case(NamedTuple):
    aqm: str
    flows: int
    seconds: int


# PIE draws its drops, so its mean takes longer to find.
CASES = (
    *(Case(aqm, 1, seconds) for aqm, seconds in (("fq_codel", 4), ("codel", 4), ("pie", 8))),
    Case("fq_codel", 2, 3),
    *(Case(aqm, 3, seconds) for aqm, seconds in (("fq_codel", 4), ("codel", 4), ("pie", 6))),
)


class Figures(NamedTuple):
    queueing_ms: float
    kbps: float
    dropped_per_s: float
    fairness: float


def measure(bench, engine, cases):
    """The cases follow each other in one run, since setting one up is slow under QEMU. Their flows must not fall.

    Downloads join under FQ-CoDel, which ends their slow start soonest.
    """
    flows, windows, spans, time_s = [], [], [], 0
    for case in cases:
        joining = case.flows > len(flows)
        flows += [f"{{protocol: tcp, from: {time_s + n / 10}s}}" for n in range(case.flows - len(flows))]
        time_s += _JOINING_S * joining
        start_s = time_s + _SETTLING_S[case.aqm] * (case.aqm != "fq_codel" or not joining)
        spans.append(range(start_s, start_s + case.seconds))
        windows.append(f"{{from: {time_s}s, to: {spans[-1].stop}s, down: {{aqm: {case.aqm}}}}}")
        time_s = spans[-1].stop
    text = f"""
        duration: {time_s + 0.2}s
        congestion_control: cubic
        clients: [{{command: [sleep, 1h]}}]
        cross_traffic: [{", ".join(flows)}]
        link: {{both: {{delay: {DELAY_MS}ms}}, down: {{rate: {RATE_KBPS}kbit, aqm: fq_codel}}}}
        impairments: [{", ".join(windows)}]
    """
    run = bench.live(text, engine=engine)
    return {case: _figures(run, case.flows, span) for case, span in zip(cases, spans, strict=True)}


def compare(bench, cases):
    """Our figures and the kernel's for each case."""
    ours, kernel = (measure(bench, engine, cases) for engine in ("userspace", "netem"))
    return {case: (ours[case], kernel[case]) for case in cases}


def mean_of(tries):
    return [Figures(*map(fmean, zip(*side, strict=True))) for side in zip(*tries, strict=True)]


def _figures(run, flows, span):
    rows = [row for row in run.folder.link() if row.direction == "down" and row.time_s in span]
    delivered = [row for row in run.folder.throughput() if row.time_s in span]
    shares = [sum(row.down_kbps for row in delivered if row.host == f"tcp-{n + 1}") for n in range(flows)]
    return Figures(
        fmean(row.transit_ms for row in rows) - DELAY_MS - _SENDING_MS,
        fmean(row.delivered_kbps for row in rows),
        fmean(row.aqm_dropped for row in rows),
        jain_index(shares),
    )
