"""What the virtual engine cannot run, and which TCP it gives the rest."""

import math

from testbed.scenario.protocols import DEFAULT_CONGESTION_CONTROL
from testbed.scenario.schema import BOTTLENECK, Flow, Settings
from testbed.streaming.tcp.algorithms import ALGORITHMS


def has_bulk_tcp(settings: Settings) -> bool:
    """Whether TCP carries media or cross traffic. RTSP's messages alone never fill a congestion window."""
    return any(c.carrier == "tcp" for c in settings.clients) or any(f.protocol == "tcp" for f in settings.cross_traffic)


def algorithm_of(settings: Settings) -> str:
    """The congestion control that runs. One that is not modelled is refused if there is bulk TCP."""
    return settings.tcp_algorithm if settings.tcp_algorithm in ALGORITHMS else DEFAULT_CONGESTION_CONTROL


def why_not_virtual(settings: Settings) -> str | None:
    if settings.commands:
        return "it runs a command, which needs real sockets"
    if settings.server.outside:
        return "it reaches outside, which needs real sockets"
    if not settings.server.row.simulated:
        return f"the protocol {settings.server.protocol} needs real sockets"
    if player := next((client.player for client in settings.clients if not client.row.simulated), None):
        return f"the player {player} needs real sockets"
    if has_bulk_tcp(settings) and (algorithm := settings.tcp_algorithm) not in ALGORITHMS:
        return f"it asks for the congestion control '{algorithm}', and only {' and '.join(ALGORITHMS)} are modelled"
    for name, flow in settings.flows.items():
        if flow.protocol == "tcp" and (time_s := _unlimited_s(settings, flow)) is not None:
            return f"the link has no rate {flow.direction} at {time_s:g} s, so nothing would hold back the flow {name}"
    return None


def _unlimited_s(settings: Settings, flow: Flow) -> float | None:
    timeline = settings.timelines()[BOTTLENECK][flow.direction]
    steps = timeline.steps(flow.start_s, min(flow.end_s or math.inf, settings.duration_s))
    return next((start_s for start_s, _, s in steps if s.rate_bps == math.inf and not s.replay and s.loss < 1), None)
