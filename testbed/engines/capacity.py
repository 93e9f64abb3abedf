"""How many runs this machine bears at once."""

import math

from testbed.processes import cores
from testbed.scenario.plan import Scenario
from testbed.scenario.schema import Settings

# Live runs may fill this share of the processor. The rest is what keeps their timers on time.
_BUDGET = 0.5
# Shares of a core. These and the rows' costs are from benchmarks/live_cost.py and watchers.py, with a margin.
_PER_MBIT, _PER_MEGAPIXEL, _PER_DRAWN_MEGAPIXEL, _PER_SENT_MEGAPIXEL = 0.04, 0.008, 0.015, 0.015
# Against decoding H.264.
_ENCODING_COST = {"h264": 10, "h265": 60}


def jobs_for(scenario: Scenario, engine: str, processors: int | None = None) -> int:
    processors = processors or cores()
    return min(default_jobs(condition.settings, engine, processors) for condition in scenario.conditions)


def default_jobs(settings: Settings, engine: str, processors: int) -> int:
    return processors if engine == "virtual" else max(1, int(processors * _BUDGET / _core_share(settings)))


def _core_share(settings: Settings) -> float:
    """What a user's program or server, or a TCP flow, will take is unknown, so such a run is given a core at least."""
    top, clients, server = settings.ladder[0], settings.clients, settings.server
    costs = [client.row.cost for client in clients if client.row.cost is not None and not client.command]
    unknown = server.command or server.page or server.outside or len(costs) < len(clients)
    drawn = sum(client.row.draws for client in clients) * math.prod(top.size or ()) * (top.fps or 0)
    players = sum(costs) + (_PER_DRAWN_MEGAPIXEL + _PER_SENT_MEGAPIXEL * settings.has_camera) * drawn / 1e6
    if unknown or any(flow.protocol == "tcp" for flow in settings.cross_traffic):
        return max(1.0, players)
    bps = len(clients) * (top.bitrate_bps + settings.media.audio_bps)
    bps += sum(flow.rate_bps or 0 for flow in settings.cross_traffic)
    coded = sum(settings.server.adaptation == "transcode" or "pli" in client.repairs for client in clients)
    pictures = sum(client.over_rtsp for client in clients) + coded * _ENCODING_COST.get(settings.media.codec, 0)
    pixels = pictures * math.prod(top.size or ()) * (top.fps or 0)
    return server.row.cost + players + _PER_MBIT * bps / 1e6 + _PER_MEGAPIXEL * pixels / 1e6
