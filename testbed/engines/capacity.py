"""How many runs this machine bears at once."""

import math

from testbed.processes import cores
from testbed.scenario.plan import Scenario
from testbed.scenario.schema import Settings

# Live runs may fill this share of the processor. The rest is what keeps their timers on time.
_BUDGET = 0.5
# Shares of a core, from benchmarks/live_cost.py with a margin.
_PER_RUN, _PER_MBIT, _PER_MEGAPIXEL = 0.005, 0.04, 0.008
_PER_GSTREAMER = 0.05
# An HTTP player fills its buffer as fast as the link lets it.
_PER_HTTP_RUN = 0.1
# Against decoding H.264.
_ENCODING_COST = {"h264": 10, "h265": 60}


def jobs_for(scenario: Scenario, engine: str, processors: int | None = None) -> int:
    processors = processors or cores()
    return min(default_jobs(condition.settings, engine, processors) for condition in scenario.conditions)


def default_jobs(settings: Settings, engine: str, processors: int) -> int:
    return processors if engine == "virtual" else max(1, int(processors * _BUDGET / _core_share(settings)))


def _core_share(settings: Settings) -> float:
    """What a user's program, a browser or a TCP flow will take is unknown, so such a run is given a core."""
    commands = settings.server.command or any(client.command for client in settings.clients)
    if commands or any(client.player == "dashjs" for client in settings.clients):
        return 1.0
    if settings.server.protocol != "rtsp":
        return _PER_HTTP_RUN + _PER_MBIT * len(settings.clients) * settings.ladder[0].bitrate_bps / 1e6
    if any(flow.protocol == "tcp" for flow in settings.cross_traffic):
        return 1.0
    top, clients = settings.ladder[0], settings.clients
    bps = len(clients) * (top.bitrate_bps + settings.media.audio_bps)
    bps += sum(flow.rate_bps or 0 for flow in settings.cross_traffic)
    coded = sum(settings.server.adaptation == "transcode" or "pli" in client.repairs for client in clients)
    pictures = len(clients) + coded * _ENCODING_COST[settings.media.codec]
    pixels = pictures * math.prod(top.size or ()) * (top.fps or 0)
    foreign = sum(client.player == "gstreamer" for client in clients)
    return _PER_RUN + _PER_MBIT * bps / 1e6 + _PER_MEGAPIXEL * pixels / 1e6 + _PER_GSTREAMER * foreign
