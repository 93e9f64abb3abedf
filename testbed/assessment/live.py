"""What only a live stream has: its latency over time, its speed, and its jumps to the edge."""

import math
from statistics import fmean

from testbed.assessment.viewing import Viewing
from testbed.results.run import Measures

# Slighter changes of speed are how a player holds its place.
_OFF_SPEED = 0.02


def measures_of(viewing: Viewing) -> Measures:
    """`latency_ms` is a column of the summary. The others are for the report."""
    delays_ms = sorted(sample.latency_ms for sample in viewing.behind if sample.latency_ms is not None)
    speeds = [sample.speed for sample in viewing.behind if sample.speed]
    stalls = viewing.stalls
    if viewing.freezes and viewing.freezes[-1].end_s >= viewing.end.time_s:
        # No jump ended it.
        stalls = stalls[:-1]
    return {
        "live": 1,
        "latency_ms": fmean(delays_ms) if delays_ms else None,
        "latency_p95_ms": delays_ms[math.ceil(0.95 * len(delays_ms)) - 1] if delays_ms else None,
        "off_speed_pct": 100 * fmean(abs(speed - 1) > _OFF_SPEED for speed in speeds) if speeds else None,
        "jumps": sum(stall.skips for stall in stalls),
    }
