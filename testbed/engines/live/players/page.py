"""The agent that opens a user's own web page in Chromium, and watches its videos and calls."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from testbed.engines.live.browser import chromium, devices, load, visit
from testbed.engines.live.browser.call import CallEnd
from testbed.engines.live.browser.requests import Requests
from testbed.engines.live.browser.watcher import LAST_NOTES_S, Watcher
from testbed.engines.live.channel import Message
from testbed.engines.live.own_media import own_media
from testbed.engines.live.roles.role import Role
from testbed.results.events import Event, Request, Start, State, Trouble
from testbed.streaming.player.session import without_login
from testbed.streaming.session_states import SessionState
from testbed.streaming.watching.page_diagnosis import Signs
from testbed.streaming.watching.page_log import PageLog

if TYPE_CHECKING:
    from playwright.sync_api import Page

_POLL_S = 0.25


def run(role: Role) -> Message:
    client = role.client
    settings = role.settings
    end_s = settings.duration_s
    address = role.fill(client.words[0], role.url, is_address=True)
    with devices.opened(role, client.screen, visit.flags_for(role, address), settings.has_camera) as tab:
        watcher = Watcher(tab.page, client.selector, settings.call_end)
        watcher.may_crash = True
        codecs = _codecs(tab.page)
        requests = Requests(tab.page, role.own_origin)
        load.settle(tab.page)
        clock = requests.clock = role.start()
        log = PageLog(Start(client.start_s, without_login(address)), end_s, clock.stamp_zero_s, client.selector)
        log.codecs = codecs
        log.offered = requests.offered
        log.epoch_s = clock.epoch_s
        log.is_live = settings.server.is_live
        log.is_endless = settings.server.is_live and settings.needs_media and client.opens_url
        end = CallEnd(role, without_login(address), clock)
        watcher.begin(clock.stamp_zero_s, end.still_s)
        for name in ("crash", "close"):
            tab.page.on(name, lambda _: log.crashed(clock.now()))

        def left_s() -> float:
            return end_s - clock.now()

        script_trouble = None
        if visit.open_page(tab, address, left_s) and client.script:
            script_trouble = visit.work_page(role, tab, client.script, left_s)
        # It goes on after a video's end, since only the run's end shows that no other was to follow.
        while clock.now() < end_s + LAST_NOTES_S and not end.failure:
            if not watcher.read(_POLL_S, log.note, end.log.note):
                role.wait(_POLL_S)
            role.wait(0)
            requests.settle()
            log.is_live |= requests.staleness.is_live
            if _is_call(log, end):
                end.check(clock.now())
        watcher.read(0.0, log.note, end.log.note)
        signs = visit.signs_of(tab, requests, end_s)

    fetched = requests.finish(end_s)
    program = f"a page in {tab.browser}"
    remarks: list[Event] = [*requests.notices, *end.write_statistics()]
    if cause := requests.staleness.cause:
        remarks.append(Trouble(end_s, cause, True, "encoder_stopped"))
    if script_trouble:
        remarks.append(replace(script_trouble, time_s=end_s))
    if _is_call(log, end):
        end.write_events([*remarks, *fetched])
        return {"program": program, "faults": end.faults()}
    if settings.server.row.call and log.area is None and not end.is_clear(client.start_s, end_s) and not signs.refused:
        end.write_events([*remarks, *fetched], signs.awaited or "its signalling")
    else:
        _write_events(role, log, signs, remarks, fetched)
    return {"program": program, **chromium.report(role)}


def _is_call(log: PageLog, end: CallEnd) -> bool:
    """Whether the largest video is a call's or, while none has played, whether one is awaited."""
    if log.area is None:
        return end.log.area is not None or end.log.wants_video
    return end.log.area is not None and end.log.area >= log.area


def _write_events(role: Role, log: PageLog, signs: Signs, remarks: list[Event], fetched: Sequence[Request]) -> None:
    is_own = role.job.clips and any(urlsplit(request.url)[:2] == urlsplit(role.url)[:2] for request in fetched)
    *events, end = log.finish(signs, fetched, own_media(role.job) if is_own else None)
    states = [event.state for event in events if isinstance(event, State)]
    is_well = bool(states) and states[-1] in (SessionState.PLAYING, SessionState.PAUSED, SessionState.ENDED)
    for remark in remarks:
        if isinstance(remark, Trouble) and remark.kind == "script_failed" and not is_well:
            # A script that waits for a broken player times out. The result is the player's, and must not be lost.
            remark = replace(remark, refused=False)
        events.append(remark)
    role.write_events([*events, end])


def _codecs(page: "Page") -> dict[tuple[int, int], str]:
    """Where the codec of each size of picture gathers."""
    codecs, session = dict[tuple[int, int], str](), page.context.new_cdp_session(page)
    session.on("Media.playerPropertiesChanged", partial(_note_codecs, codecs))
    session.send("Media.enable")
    return codecs


def _note_codecs(codecs: dict[tuple[int, int], str], changed: dict[str, Any]) -> None:
    for told in (told for told in changed["properties"] if told["name"] == "kVideoTracks"):
        with suppress(ValueError, KeyError, TypeError):
            for track in json.loads(told["value"]):
                width, height = map(int, re.findall("[0-9]+", track["visible rect"])[-2:])
                codecs[width, height] = track["codec"].replace("hevc", "h265")
