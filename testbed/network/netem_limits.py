"""What NetEm cannot do exactly."""

import math

from testbed.scenario.schema import Settings

TRACE = "NetEm follows a trace in steps of 100 ms, not packet by packet"


def inexact_on_netem(settings: Settings) -> list[str]:
    notes: dict[str, None] = {}
    for timelines in settings.timelines().values():
        for timeline in timelines.values():
            for step, (_, _, shape) in enumerate(timeline.steps()):
                limited = shape.replay or shape.rate_bps < math.inf
                cases = {
                    TRACE: shape.replay,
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
