"""How much disk a scenario's results will take. Users' own programs may write any amount besides."""

import shutil
from pathlib import Path

from testbed.errors import MachineError
from testbed.inputs.units import show_bytes
from testbed.scenario.models import MODELS
from testbed.scenario.plan import Scenario
from testbed.scenario.schema import Settings

# Measured on stored runs. The first two are mostly the blocks of small files.
_PER_RUN, _PER_CLIENT = 20_000, 16_000
_PER_LINK_S, _PER_PLAYER_S, _PER_MODEL_S, _PER_PICTURE = 200, 500, 70, 115
_PER_SCORED_PICTURE, _MOMENTS, _STILLS = 65, 270_000, 750_000
_HEADERS_SHARE = 0.15
# For a stream of unknown rate over a link without a limit.
_UNKNOWN_BPS = 10e6
_WORTH_TELLING = 100e6
_SURELY_SHORT = 1e9


def run_bytes(settings: Settings) -> float:
    players = [client for client in settings.clients if client.is_scored]
    fps, scored = settings.ladder[0].fps or 0.0, any(MODELS[name].pictures for name in settings.models)
    each_s = _PER_PLAYER_S + _PER_MODEL_S * len(settings.models) + _PER_SCORED_PICTURE * fps * scored
    second = len(players) * each_s + sum(not client.over_http for client in players) * fps * _PER_PICTURE
    second += _PER_LINK_S * (1 + sum(client.has_access_link for client in settings.clients))
    if settings.capture != "rtcp":
        second += 2 * _traffic_bps(settings) / 8 * (_HEADERS_SHARE if settings.capture == "headers" else 1.1)
    fixed = _PER_RUN + _PER_CLIENT * len(settings.clients) + _MOMENTS * len(players) * scored
    fixed += _STILLS * len(players) * settings.server.row.call
    return fixed + second * settings.duration_s


def scenario_bytes(scenario: Scenario) -> float:
    return sum(run_bytes(condition.settings) for condition in scenario.conditions) * scenario.settings.repeat


def check_space(needed_bytes: float, folder: Path) -> str | None:
    """A note, if there is anything to tell. It is only an estimate, so only a plain shortage is refused."""
    place = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(place).free
    said = f"the results will take about {show_bytes(needed_bytes)}, and {show_bytes(free)} is free"
    if needed_bytes > 2 * free + _SURELY_SHORT:
        raise MachineError(said, "free some space, choose another --out, or lower `repeat` or `capture`", str(place))
    return f"warning: {said}" if needed_bytes > free else said if needed_bytes > _WORTH_TELLING else None


def _traffic_bps(settings: Settings) -> float:
    greedy = any(client.command for client in settings.clients) or any(not f.rate_bps for f in settings.cross_traffic)
    if greedy or settings.server.outside or not (settings.needs_media or (settings.serves and settings.has_camera)):
        limit = settings.link.levels("down").get("rate_bps") or float("inf")
        return float(limit) if limit < float("inf") else _UNKNOWN_BPS
    streams = len(settings.clients) * (settings.ladder[0].bitrate_bps + settings.media.audio_bps)
    return streams + sum(flow.rate_bps or 0.0 for flow in settings.cross_traffic)
