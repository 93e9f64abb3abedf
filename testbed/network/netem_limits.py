"""What NetEm cannot do exactly."""

import math

from testbed.network.topology import MAX_FRAME_BYTES
from testbed.scenario.queues import AQMS, SHAPER
from testbed.scenario.schema import Settings
from testbed.scenario.timeline import Shape, Timeline

TRACE = "NetEm follows a trace in steps of 100 ms, not packet by packet"
CARRIED_OVER = (
    "NetEm sends a frame at the rate in force when it came, so here the queue keeps a rate for over half a second "
    "after it has changed"
)
EARLY = "with `reorder`, NetEm sends a managed queue's frames at the start of their time at the rate, unchecked"
EMPTIED = "NetEm drops the frames that wait when `aqm` changes"
# These change the answer, and not only its last digits.
GRAVE = (TRACE, CARRIED_OVER, EARLY, EMPTIED)
_CARRIED_OVER_S = 0.5


def inexact_on_netem(settings: Settings) -> list[str]:
    notes: dict[str, None] = {}
    for timelines in settings.timelines().values():
        for timeline in timelines.values():
            managed = timeline.managed
            for step, (_, end_s, shape) in enumerate(timeline.steps()):
                after = timeline.at(end_s)[0] if end_s < timeline.duration_s else shape
                limited = shape.replay or shape.rate_bps < math.inf
                own_queue = limited and not managed
                cases: dict[str, object] = {
                    TRACE: shape.replay,
                    CARRIED_OVER: _drain_s(shape, managed) > _CARRIED_OVER_S and after.rate_bps != shape.rate_bps,
                    "NetEm's queue counts packets, so one in time or bytes follows the mean packet size": (
                        limited and shape.queue.unit != "packets"
                    ),
                    "NetEm's queue also holds the packets in the delay, so a burst on an idle link can queue longer": (
                        own_queue and shape.delay_s
                    ),
                    "NetEm ends a burst of losses whenever a setting changes": shape.burst and (step or own_queue),
                    "NetEm never loses a packet that it duplicates, so with `burst` the loss is lower, and untested": (
                        shape.duplicate and shape.burst and 0 < shape.loss < 1
                    ),
                    "NetEm's draws repeat with the seed only from Linux 6.6 on, and any stray packet shifts them": (
                        0 < shape.loss < 1 or shape.jitter_s or shape.reorder or shape.duplicate or shape.corrupt
                    ),
                }
                cases |= _managed_cases(shape, after) if managed else {}
                notes |= {note: None for note, applies in cases.items() if applies}
    return list(notes)


def qdiscs_for(settings: Settings) -> set[str]:
    """Those that it needs beside NetEm."""
    lanes = [line for lines in settings.timelines().values() for line in lines.values() if line.managed]
    rows = [AQMS[shape.aqm].kernel for lane in lanes for _, _, shape in lane.steps()]
    return {qdisc for row in rows if row for qdisc in (SHAPER, row.qdisc)}


def leaves_early(timeline: Timeline) -> bool:
    """Of a managed lane. Frames that skip its shaper would pile up in a second limit, so it has none."""
    return any(shape.reorder for _, _, shape in timeline.steps())


def _managed_cases(shape: Shape, after: Shape) -> dict[str, object]:
    return {
        EARLY: shape.reorder,
        EMPTIED: after.aqm != shape.aqm,
        "NetEm drops what a managed queue holds over a limit that falls": (
            any(later < now for later, now in zip(after.queue_limit, shape.queue_limit, strict=True))
        ),
        "NetEm's random loss is told from a managed queue's drops by their number, and is untested while it drops": (
            0 < shape.loss < 1
        ),
    }


def _drain_s(shape: Shape, managed: bool) -> float:
    """How long the full frames take that can have been timed at the rate: a full queue, or one if it is managed."""
    if shape.rate_bps == math.inf:
        return 0.0
    limit_bytes, limit_packets = (0.0, 1.0) if managed else shape.queue_limit
    return min(limit_bytes + MAX_FRAME_BYTES, limit_packets * MAX_FRAME_BYTES) * 8 / shape.rate_bps
