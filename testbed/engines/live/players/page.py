"""The agent that opens a user's own web page in Chromium, and watches its videos and calls."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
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
from testbed.results.events import Event, Notice, Request, Segment, Start, Trouble
from testbed.streaming.player.session import without_login
from testbed.streaming.watching.offered import Offered
from testbed.streaming.watching.page_log import PageLog
from testbed.streaming.watching.silence import Signs, why_silent

if TYPE_CHECKING:
    from playwright.sync_api import Page

_POLL_S = 0.25


def run(role: Role) -> Message:
    client, settings, end_s = role.client, role.settings, role.settings.duration_s
    address, remarks = role.fill(client.words[0], role.url, is_address=True), list[Event]()
    with devices.opened(role, client.screen, visit.flags_for(role, address), settings.has_camera) as tab:
        watcher, codecs = Watcher(tab.page, client.selector, settings.call_end), _codecs(tab.page)
        requests = Requests(tab.page, role.own_origin)
        load.settle(tab.page)
        clock = requests.clock = role.start()
        log = PageLog(Start(client.start_s, without_login(address)), end_s, clock.stamp_zero_s)
        log.codecs, log.is_live, log.epoch_s = codecs, settings.server.is_live, clock.epoch_s
        end = CallEnd(role, without_login(address), clock)
        watcher.begin(clock.stamp_zero_s, end.still_s)

        def left_s() -> float:
            return end_s - clock.now()

        if visit.open_page(tab, address, left_s) and client.script and not visit.work_page(tab, client.script, left_s):
            remarks.append(Notice(end_s, f"the function {client.script.function} was still waiting at the run's end"))
        while (now_s := clock.now()) < end_s + LAST_NOTES_S and not (log.is_over(now_s) and not _is_call(log, end)):
            watcher.read(_POLL_S, log.note, end.log.note)
            role.wait(0)
            requests.settle()
            log.is_live |= requests.staleness.is_live
            if _is_call(log, end):
                end.check(clock.now())
        watcher.read(0.0, log.note, end.log.note)
        signs = Signs(requests.awaited(end_s), requests.refused, next(iter(tab.complaints), "")[:200])
    fetched, program = requests.finish(end_s), f"a page in {tab.browser}"
    remarks += [Trouble(end_s, cause, True)] if (cause := requests.staleness.cause) else []
    remarks += end.write_statistics()
    if _is_call(log, end):
        end.write_events([*remarks, *fetched])
        return {"program": program, "faults": end.faults()}
    if settings.server.row.call and log.area is None and not end.is_clear(client.start_s, end_s) and not signs.refused:
        end.write_events([*remarks, *fetched], signs.awaited or "its signalling")
    else:
        _write_events(role, log, signs, remarks, fetched, requests.offered)
    return {"program": program, "faults": role.starved(log.held_up), **chromium.report(role)}


def _is_call(log: PageLog, end: CallEnd) -> bool:
    """Whether the largest video is a call's or, while none has played, whether one is awaited."""
    if log.area is None:
        return end.log.area is not None or end.log.wants_video
    return end.log.area is not None and end.log.area >= log.area


def _write_events(
    role: Role, log: PageLog, signs: Signs, remarks: list[Event], fetched: Sequence[Request], offered: Offered
) -> None:
    end_s = role.settings.duration_s
    is_own = role.job.clips and any(urlsplit(request.url)[:2] == urlsplit(role.url)[:2] for request in fetched)
    *events, end = log.finish(end_s, own_media(role.job) if is_own else None)
    if not (segments := [event for event in events if isinstance(event, Segment)]):
        remarks.append(why_silent(end_s, list(log.videos.values()), role.client.selector, signs))
    elif not all(segment.bitrate_kbps for segment in segments):
        remarks.append(Trouble(end_s, "the browser tells no bit rate for the page's video, so it has no score", True))
    if offer := offered.best(role.client.start_s, segments):
        remarks.append(offer)
    events += [*remarks, *(request for request in fetched if request.time_s <= end.time_s)]
    role.write_events([*sorted(events, key=lambda event: event.time_s), end])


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
