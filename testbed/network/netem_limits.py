"""What NetEm cannot do exactly."""

import math

from testbed.network.topology import MAX_FRAME_BYTES
from testbed.scenario.schema import Settings
from testbed.scenario.timeline import Shape

TRACE = "NetEm follows a trace in steps of 100 ms, not packet by packet"
CARRIED_OVER = (
    "NetEm sends a frame at the rate in force when it came, so here the queue keeps a rate for over half a second "
    "after it has changed"
)
# These change the answer, and not only its last digits.
GRAVE = (TRACE, CARRIED_OVER)
_CARRIED_OVER_S = 0.5


def inexact_on_netem(settings: Settings) -> list[str]:
    notes: dict[str, None] = {}
    for timelines in settings.timelines().values():
        for timeline in timelines.values():
            for step, (_, end_s, shape) in enumerate(timeline.steps()):
                limited = shape.replay or shape.rate_bps < math.inf
                cases = {
                    TRACE: shape.replay,
                    CARRIED_OVER: (
                        _drain_s(shape) > _CARRIED_OVER_S
                        and end_s < timeline.duration_s
                        and timeline.at(end_s)[0].rate_bps != shape.rate_bps
                    ),
                    "NetEm's queue counts packets, so one in time or bytes follows the mean packet size": (
                        limited and shape.queue.unit != "packets"
                    ),
                    "NetEm's queue also holds the packets in the delay, so a burst on an idle link can queue longer": (
                        limited and shape.delay_s
                    ),
                    "NetEm ends a burst of losses whenever a setting changes": shape.burst and (step or limited),
                    "NetEm never loses a packet that it duplicates, so with `burst` the loss is lower, and untested": (
                        shape.duplicate and shape.burst and 0 < shape.loss < 1
                    ),
                    "NetEm's draws repeat with the seed only from Linux 6.6 on, and any stray packet shifts them": (
                        0 < shape.loss < 1 or shape.jitter_s or shape.reorder or shape.duplicate or shape.corrupt
                    ),
                }
                notes |= {note: None for note, applies in cases.items() if applies}
    return list(notes)


def _drain_s(shape: Shape) -> float:
    """How long a full queue of full frames takes at the rate."""
    if shape.rate_bps == math.inf:
        return 0.0
    limit_bytes, limit_packets = shape.queue_limit
    return min(limit_bytes + MAX_FRAME_BYTES, limit_packets * MAX_FRAME_BYTES) * 8 / shape.rate_bps
