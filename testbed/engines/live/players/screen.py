"""The agent that gives a user's command a screen of its own, and reads the media's stamp from it."""

import math
import time
from pathlib import Path

from PIL import Image

from testbed.engines.http_origin import package_length_s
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
from testbed.results.events import Failure, Notice, Start
from testbed.scenario.coherence import LEAST_LIVE_LOOP_S
from testbed.scenario.schema import BOTTLENECK
from testbed.streaming.watching.program_log import ProgramLog
from testbed.streaming.watching.screen_log import ScreenLog
from testbed.streaming.watching.stamp_log import StampLog

_LOOK_S = 0.008
_POLL_S = 0.25
_LEAST_SCREEN, _FRAME = (1280, 720), 200
_GREEN = 1
# Toolkits would take these before DISPLAY, and a run makes no sound.
_ELSEWHERE, _DEFAULTS = {"WAYLAND_DISPLAY"}, {"SDL_AUDIODRIVER": "dummy"}
_TO_X = {"SDL_VIDEODRIVER": "x11", "GDK_BACKEND": "x11", "QT_QPA_PLATFORM": "xcb", "XDG_SESSION_TYPE": "x11"}
# Beyond this delay, a player's own jitter buffer may drop packets.
_FAR_S = 0.1
_DAMAGE_UNSEEN = "the stamp tells freezes, but not damage in the rest of a picture, so over UDP `mos` may be too high"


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
    has_end = settings.server.row.manifest and not screen.is_live
    length_s = package_length_s(settings) if has_end else math.inf
    scratch.keep_in_memory()
    environment = _DEFAULTS | {name: value for name, value in role.environment.items() if name not in _ELSEWHERE}
    master = media.recipes[-1].master[:2]
    sizes = zip(_LEAST_SCREEN, master, size_on(client.screen, *master), strict=True)
    width, height = (max(least, own + _FRAME, seen) for least, own, seen in sizes)
    with xvfb.display(width, height, environment) as display:
        clock = role.start()
        program = Program(role, client.words, environment | _TO_X | display.environment, as_user=True)
        name = Path(program.name).name
        progress = ProgramLog(name, media, NUMBERS, length_s, screen.is_live)
        try:
            began_s = time.process_time()
            ended_s = _watch(role, clock, display, program, log, progress)
            cpu_s = time.process_time() - began_s
            Image.fromarray(display.pixels[..., 2::-1].copy()).save(role.job.folder.host(role.name).screenshot)
            command = program.report(ended_s, client.exit_ok)["command"]
        finally:
            program.stop()
    end_s, failure = _ending(role, program, command, progress)
    *events, end = log.finish(end_s)
    if why := failure or progress.diagnosis(end_s):
        events.append(why)
    if progress.has_shown and not settings.server.row.manifest and _may_lose_packets(role):
        events.append(Notice(end_s, _DAMAGE_UNSEEN, "damage_unseen"))
    role.write_events([*sorted(events, key=lambda event: event.time_s), end])
    return {"command": command | {"watching_cpu_s": round(cpu_s, 3)}, "program": name}


def _watch(
    role: Role, clock: Clock, display: xvfb.Display, program: Program, log: StampLog, progress: ProgramLog
) -> float:
    """Until the run ends or the program fails. Gives the time until which that ran."""
    namespaces.ask_for_short_turns()
    reader, end_s = StampReader(display.pixels[..., _GREEN]), role.settings.duration_s
    ended_s, looked_s = end_s, clock.now()
    sample_s = looked_s
    while looked_s < end_s:
        role.wait(_LOOK_S)
        role.lateness.timer(looked_s + _LOOK_S, now_s := clock.now())
        if (stamp := reader.look(now_s)) and now_s < end_s and progress.is_new(now_s, *stamp):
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


def _ending(role: Role, program: Program, command: Message, progress: ProgramLog) -> tuple[float, Failure | None]:
    """When the session ends, and its failure. It ends before the run does only if the video really ended."""
    end_s = role.settings.duration_s
    if command["stopped"]:
        return end_s, progress.running(end_s)
    status = command["exit_status"]
    if status in role.client.exit_ok and (ended_s := progress.ended_s(command["ended_s"])):
        return ended_s, None
    return end_s, progress.exited(command["ended_s"], status, program.last_words(), end_s)


def _may_lose_packets(role: Role) -> bool:
    """Whether the link ever loses packets, is long, or has no room for all the rungs at once."""
    settings = role.settings
    links = settings.timelines()
    lines = [line for name in (BOTTLENECK, role.name) for line in links.get(name, {}).values()]
    needed = sum(settings.rates_bps) / 8 * (1 + len(settings.clients))
    return bool(settings.flows) or any(
        shape.loss or shape.corrupt or shape.delay_s > _FAR_S or shape.capacity_bytes(a, b) < needed * (b - a)
        for line in lines
        for a, b, shape in line.steps()
    )
