"""A scenario in words, as it was understood."""

import math
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from testbed.inputs import units
from testbed.scenario.pages import Page, Script
from testbed.scenario.profile import DIRECTIONS, Impairment, Link, Ramp, TraceUse
from testbed.scenario.schema import Settings
from testbed.scenario.trace import mean_bps


def describe_endpoints(settings: Settings) -> Iterator[str]:
    server = settings.server
    if server.outside:
        yield "outside is on: clients can reach all that this machine can, and its loopback as $host"
    if settings.has_camera:
        top, media = settings.ladder[0], settings.media
        yield "camera: {}, {}x{}, {:g} fps".format(media.source, *top.size or media.size, top.fps)
        sound = f"sound at {units.show_rate(media.audio_bps)}" if media.audio_bps else "no sound"
        if settings.serves:
            yield f"server: {server.protocol}, {media.codec} at up to {units.show_rate(top.bitrate_bps)}, {sound}"
    if server.page:
        yield f"server: {_page(server.page, server.script)}"
    if server.url and not server.command:
        yield f"server: {server.protocol}, at {server.url}"
    elif server.row.manifest and (settings.serves or server.command):
        what = (
            Path(server.folder, server.manifest or "") if server.folder else f"{settings.media.segment_s:g} s segments"
        )
        how = ", live" * server.is_live + " with low latency" * server.is_low_latency
        how += f", over HTTP/{server.http}" * server.has_tls + ", caps the rung" * (server.adaptation != "none")
        yield f"server: {server.protocol}{f', {what}' * (not server.command)}{how}"
    elif server.adaptation != "none":
        policy = server.policy if isinstance(server.policy, str) else server.policy.name
        interval = "reduced" if settings.reduced_rtcp else "standard"
        yield f"server: {server.adaptation} by {policy}, {interval} RTCP interval"
    for c in settings.clients:
        player = f"{c.player} over {c.transport}", f"buffer {c.buffer_s:g} s", c.on_loss, *sorted(c.repairs)
        if c.over_http:
            rule = c.rule if isinstance(c.rule, str) else c.rule.name
            least, most = (
                f"{getattr(c, name):g} s" if name in c.model_fields_set or not c.row.draws else "its own"
                for name in ("buffer_s", "max_buffer_s")
            )
            buffer = f"buffer {least.removesuffix(' s')} to {most}" if most != least else f"buffer {most}"
            player = c.player, buffer, f"abr {rule}", *([f"latency {c.latency_s:g} s"] if c.latency_s else [])
        does = shlex.join(c.command) if c.command else ", ".join([*player, f"feedback {c.channel}"])
        if c.page:
            does = _page(c.page, c.script)
        elif c.only_calls:
            does = f"{c.player}, with the browser's own buffer, repair and feedback"
        does += f", watched on its {c.watch}" if c.watch else ""
        yield f"{c.name}: from {c.start_s:g} s, {does}"


def _page(page: Page, script: Script | None) -> str:
    return f"the page {page.address or f'{page.file}{page.query}'}" + (
        f", worked by {script.function}" if script else ""
    )


def describe_links(settings: Settings) -> Iterator[str]:
    for owner, layers in _owners(settings):
        for layer in layers:
            for direction in DIRECTIONS:
                if levels := layer.levels(direction):
                    said = ", ".join(_level(name, levels[name], direction) for name in _SHOW if name in levels)
                    yield f"{owner}{_when(layer)}, {direction}: {said}"
    for name, flow in settings.flows.items():
        rate = f" at {units.show_rate(flow.rate_bps)}" if flow.rate_bps else ""
        span = f"{flow.start_s:g}–{flow.end_s or settings.duration_s:g} s"
        yield f"{span}, {flow.direction}: {name}, {flow.protocol.upper()}{rate}"


def traces_of(settings: Settings) -> Iterator[TraceUse]:
    """Yields the traces of all links and impairments."""
    for _, layers in _owners(settings):
        for layer in layers:
            yield from (profile.trace for profile in layer.profiles().values() if profile.trace)


def _owners(settings: Settings) -> Iterator[tuple[str, list[Link | Impairment]]]:
    yield "", [settings.link, *settings.impairments]
    for client in (client for client in settings.clients if client.has_access_link):
        yield f"{client.name}'s link, ", [client.link or Link(), *client.impairments]


def _when(layer: Link | Impairment) -> str:
    if isinstance(layer, Link):
        return "throughout"
    span = f"{layer.start_s:g}–{layer.end_s:g} s" if layer.end_s else f"from {layer.start_s:g} s"
    return span + (f", every {layer.every_s:g} s" if layer.every_s else "")


def _rate(bps: float) -> str:
    return "unlimited" if bps == math.inf else f"{units.show_rate(bps)} ({bps / 8:,.10g} bytes/s)".replace(",", " ")


def _level(name: str, level: Any, direction: str) -> str:
    if isinstance(level, TraceUse):
        file = level.read()
        trace = getattr(file, direction)
        mean = units.show_rate(mean_bps(trace) * level.scale)
        return f"trace {Path(level.file).name} ({file.format}, {trace.duration_s:g} s, mean {mean})"
    show = _SHOW[name]
    text = f"{show(level.first)} to {show(level.last)}" if isinstance(level, Ramp) else show(level)
    return f"{name.partition('_')[0]} {text}"


_SHOW: dict[str, Any] = {
    "rate_bps": _rate,
    "trace": None,
    "queue": str,
    "aqm": str,
    "ecn": lambda on: "on" if on else "off",
    "delay_s": units.show_time,
    "jitter_s": units.show_time,
    "loss": units.show_share,
    "burst": lambda packets: f"{packets:g} packets" if packets else "none",
    "reorder": units.show_share,
    "duplicate": units.show_share,
    "corrupt": units.show_share,
}
