"""Sets our queues beside the kernel's, under the same kernel's TCP. For the tests and for benchmarks/queues.py."""

from statistics import fmean
from typing import NamedTuple

from testbed.quality.statistics import jain_index
from tests.support import Run

AQMS = ("codel", "fq_codel", "pie")
RATE_KBPS, DELAY_MS = 3000, 20
# What flows that have just joined are given, to leave slow start.
SETTLING_S = 2


class Figures(NamedTuple):
    queueing_ms: float
    kbps: float
    dropped: int
    fairness: float


def measure(bench, engine, aqm, crowds, seconds):
    """One run, in which downloads join until there are as many as each of `crowds` in turn. Gives figures for each."""
    period_s = SETTLING_S + seconds
    starts_s = [period_s * sum(crowd <= flow for crowd in crowds) + flow / 10 for flow in range(crowds[-1])]
    text = f"""
        duration: {period_s * len(crowds) + 0.2}s
        congestion_control: cubic
        clients: [{{command: [sleep, 1h]}}]
        cross_traffic: [{", ".join(f"{{protocol: tcp, from: {start_s}s}}" for start_s in starts_s)}]
        link:
          both: {{delay: {DELAY_MS}ms}}
          down: {{rate: {RATE_KBPS}kbit, aqm: {aqm}}}
    """
    job = bench.job(text, engine)
    run = Run(bench.engines.run(job), job.folder)
    assert run.record.valid, run.record.problems
    spans = (range(turn * period_s + SETTLING_S, (turn + 1) * period_s) for turn in range(len(crowds)))
    return {crowd: _figures(run, crowd, span) for crowd, span in zip(crowds, spans, strict=True)}


def _figures(run, flows, span):
    rows = [row for row in run.folder.link() if row.direction == "down" and row.time_s in span]
    shares = [
        sum(row.down_kbps for row in run.folder.throughput() if row.host == f"tcp-{number}" and row.time_s in span)
        for number in range(1, flows + 1)
    ]
    # Our frames leave at the end of their time at the rate, and the kernel's at its start.
    sending_ms = 1514 * 8 / RATE_KBPS * (run.record.engine != "netem")
    return Figures(
        fmean(row.transit_ms for row in rows) - DELAY_MS - sending_ms,
        fmean(row.delivered_kbps for row in rows),
        sum(row.aqm_dropped for row in rows),
        jain_index(shares),
    )
