"""The agent that gives a user's command a screen of its own, and reads the media's stamp from it."""

import time
from collections.abc import Iterator
from pathlib import Path

from PIL import Image

from testbed.engines.live import scratch
from testbed.engines.live.channel import Message
from testbed.engines.live.desktop import xvfb
from testbed.engines.live.desktop.reader import StampReader
from testbed.engines.live.own_media import own_media
from testbed.engines.live.program import Program
from testbed.engines.live.roles.role import Role
from testbed.errors import Error, InputError
from testbed.media.grades import size_on
from testbed.media.stamp import NUMBERS
from testbed.network import namespaces
from testbed.network.clock import Clock
from testbed.results.events import Event, Notice, Start, Trouble
from testbed.scenario.coherence import LEAST_LIVE_LOOP_S
from testbed.scenario.schema import BOTTLENECK
from testbed.scenario.timeline import Shape
from testbed.streaming.watching.screen_log import ScreenLog
from testbed.streaming.watching.stamp_log import StampLog

_LOOK_S = 0.008
_POLL_S = 0.25
_LEAST_SCREEN, _FRAME = (1280, 720), 200
_GREEN = 1
# Toolkits would take these before DISPLAY, and a run makes no sound.
_ELSEWHERE, _DEFAULTS = {"WAYLAND_DISPLAY"}, {"SDL_AUDIODRIVER": "dummy"}
_TO_X = {"SDL_VIDEODRIVER": "x11", "GDK_BACKEND": "x11", "QT_QPA_PLATFORM": "xcb", "XDG_SESSION_TYPE": "x11"}
_MEND = "it must play $url in an X window, with the top of the picture uncovered; see last.jpg and stderr.log"
# Beyond this, the way alone can keep a player from starting.
_FAR_S = 0.1


def find(fetch: bool) -> str:
    return xvfb.program()


def run(role: Role) -> Message:
    client, settings, media = role.client, role.settings, own_media(role.job)
    screen = ScreenLog(settings.fluidity.threshold_s, runs_on=not settings.server.row.manifest)
    screen.is_live = settings.server.is_live
    log = StampLog(Start(client.start_s, role.url), media, NUMBERS, screen)
    if screen.is_live and media.loop_s < LEAST_LIVE_LOOP_S:
        cause = (
            f"the clip loops after {media.loop_s:g} s, so its stamp cannot tell how far behind live {client.name} is"
        )
        raise InputError(cause, f"use a source of at least {LEAST_LIVE_LOOP_S} s")
    scratch.keep_in_memory()
    environment = _DEFAULTS | {name: value for name, value in role.environment.items() if name not in _ELSEWHERE}
    master = media.recipes[-1].master[:2]
    sizes = zip(_LEAST_SCREEN, master, size_on(client.screen, *master), strict=True)
    width, height = (max(least, own + _FRAME, seen) for least, own, seen in sizes)
    with xvfb.display(width, height, environment) as display:
        clock = role.start()
        program = Program(role, client.words, environment | _TO_X | display.environment, as_user=True)
        try:
            began_s = time.process_time()
            ended_s = _watch(role, clock, display, program, log)
            cpu_s = time.process_time() - began_s
            Image.fromarray(display.pixels[..., 2::-1].copy()).save(role.job.folder.host(role.name).screenshot)
            report = program.report(ended_s, client.exit_ok)
        finally:
            program.stop()
    *events, end = log.finish(settings.duration_s)
    if "failure" not in report:
        events += _remarks(role, program, report["command"], screen.first_s is not None)
    role.write_events([*events, end])
    report["command"]["watching_cpu_s"] = round(cpu_s, 3)
    return report | {"program": Path(program.name).name}


def _watch(role: Role, clock: Clock, display: xvfb.Display, program: Program, log: StampLog) -> float:
    """Until the run ends or the program fails. Gives the time until which that ran."""
    namespaces.ask_for_short_turns()
    reader, end_s = StampReader(display.pixels[..., _GREEN]), role.settings.duration_s
    ended_s, looked_s = end_s, clock.now()
    sample_s = looked_s
    while looked_s < end_s:
        role.wait(_LOOK_S)
        role.lateness.timer(looked_s + _LOOK_S, now_s := clock.now())
        if (stamp := reader.look(now_s)) and now_s < end_s:
            log.seen(looked_s, now_s, *stamp)
        looked_s = now_s
        if now_s >= min(sample_s, end_s):
            sample_s = now_s + _POLL_S
            if display.process.poll() is not None:
                raise Error(f"Xvfb ended with status {display.process.returncode}")
            if (status := program.process.poll()) is not None:
                ended_s = min(ended_s, now_s)
                if status not in role.client.exit_ok:
                    break
    return ended_s


def _remarks(role: Role, program: Program, command: Message, has_shown: bool) -> Iterator[Event]:
    settings, name = role.settings, Path(program.name).name
    end_s, steps = settings.duration_s, _steps(role)
    if not has_shown:
        to_blame = _has_sent() and _may_hinder(role, steps)
        ended = "" if command["stopped"] else f", and ended{program.last_words()}"
        doubt = "if the link is not the cause, " * to_blame
        yield Trouble(end_s, f"{name} drew none of the video{ended} ({doubt}{_MEND})", not to_blame)
    elif not command["stopped"]:
        yield Notice(end_s, f"{name} ended before the run did, and the rest counts as frozen")
    if has_shown and not settings.server.row.manifest and _may_hinder(role, steps):
        yield Notice(
            end_s, "the stamp tells freezes, but not damage in the rest of a picture, so over UDP `mos` may be too high"
        )


def _steps(role: Role) -> list[list[tuple[float, float, Shape]]]:
    links = role.settings.timelines()
    return [list(line.steps()) for name in (BOTTLENECK, role.name) for line in links.get(name, {}).values()]


def _may_hinder(role: Role, lanes: list[list[tuple[float, float, Shape]]]) -> bool:
    """Whether the link ever loses packets, is long, or has no room for all the rungs at once."""
    settings = role.settings
    needed = sum(settings.rates_bps) / 8 * (1 + len(settings.clients))
    return bool(settings.flows) or any(
        shape.loss or shape.corrupt or shape.delay_s > _FAR_S or shape.capacity_bytes(a, b) < needed * (b - a)
        for steps in lanes
        for a, b, shape in steps
    )


def _has_sent() -> bool:
    """Whether any packet has left this network namespace."""
    rows = (line.split() for line in Path("/proc/self/net/dev").read_text().splitlines()[2:])
    return any(row[0] != "lo:" and int(row[10]) for row in rows)
