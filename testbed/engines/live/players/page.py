"""The agent that opens a user's own web page in Chromium, and watches its videos."""

import json
import re
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from testbed.engines.live.browser import chromium
from testbed.engines.live.browser.chromium import Tab
from testbed.engines.live.browser.requests import BY_THE_LINK, Requests
from testbed.engines.live.channel import Message
from testbed.engines.live.own_media import own_media
from testbed.engines.live.roles.role import Role
from testbed.errors import Error
from testbed.hiding import printable
from testbed.network.clock import Clock
from testbed.network.topology import HOST_ADDRESS
from testbed.results.events import Event, Notice, Segment, Start, Trouble
from testbed.scenario.plugins import load_function
from testbed.streaming.player.session import without_login
from testbed.streaming.watching.page_log import PageLog
from testbed.streaming.watching.silence import Signs, why_silent

if TYPE_CHECKING:
    from playwright.sync_api import Page

_POLL_S = 0.25
# A frame sends its notes twice a second.
_LAST_NOTES_S = 0.7
_WINDOWS = {"native": (1280, 720), "full": (1920, 1080)}
_SEND = "__testbedSend"
_MENDS = {
    "NAME_NOT_RESOLVED": "check the name, and that the scenario has server: {outside: true}",
    "CONNECTION_REFUSED": "start its server, or check the port",
    "AUTH_CREDENTIALS": "put a login that its server accepts into its address",
    "Download": "name the page that plays the stream, not the stream",
    "CERT_": "give it a certificate that Chromium trusts, or use http",
}


def find(fetch: bool) -> str:
    return chromium.program()


def run(role: Role) -> Message:
    client, end_s = role.client, role.settings.duration_s
    address = role.fill(client.words[0], role.url, is_address=True)
    window = _WINDOWS[client.screen] if isinstance(client.screen, str) else client.screen
    with chromium.opened(role, window, _flags(role, address)) as tab:
        notes, codecs = _watched(tab.page, client.selector)
        tab.page.wait_for_timeout(chromium.SETTLE_MS)
        clock = role.start()
        log = PageLog(Start(client.start_s, without_login(address)), end_s, clock.stamp_zero_s)
        requests, log.codecs = Requests(tab.page, clock), codecs
        remarks = _open(role, tab, address, clock)
        while (now_s := clock.now()) < end_s + _LAST_NOTES_S and not log.is_over(now_s):
            tab.page.wait_for_timeout(1000 * _POLL_S)
            role.wait(0)
            _read(notes, log)
            requests.settle()
        _read(notes, log)
        signs = Signs(requests.awaited(end_s), requests.refused, next(iter(tab.complaints), "")[:200])
    fetched = requests.finish(end_s)
    is_own = role.job.clips and any(urlsplit(request.url)[:2] == urlsplit(role.url)[:2] for request in fetched)
    *events, end = log.finish(end_s, own_media(role.job) if is_own else None)
    if not (segments := [event for event in events if isinstance(event, Segment)]):
        remarks.append(why_silent(end_s, list(log.videos.values()), client.selector, signs))
    elif not all(segment.bitrate_kbps for segment in segments):
        remarks.append(Trouble(end_s, "the browser tells no bit rate for the page's video, so it has no score", True))
    events += [*remarks, *(request for request in fetched if request.time_s <= end.time_s)]
    role.write_events([*sorted(events, key=lambda event: event.time_s), end])
    return {"program": f"a page in {tab.browser}", "faults": role.starved(log.held_up)}


def _flags(role: Role, address: str) -> list[str]:
    """On a developer's own machine the page is a secure context, as localhost is. All frames share one process."""
    parts = urlsplit(without_login(address))
    is_local = parts.hostname in (role.topology.server_address, HOST_ADDRESS)
    secure = f"--unsafely-treat-insecure-origin-as-secure={parts.scheme}://{parts.netloc}"
    return ["--disable-site-isolation-trials", *[secure] * is_local]


def _watched(page: "Page", selector: str | None) -> tuple[list[str], dict[tuple[int, int], str]]:
    """Where the frames' notes gather, and the codec of each size of picture."""
    from playwright.sync_api import Error as BrowserError

    notes, codecs = list[str](), dict[tuple[int, int], str]()
    try:
        page.evaluate("selector => selector === null || document.querySelector(selector)", selector)
    except BrowserError:
        raise Error(f"`{selector}` is no CSS selector", "write one such as #main or .player video") from None
    page.expose_function(_SEND, lambda text: notes.append(text))
    scripts = [path.read_text(encoding="utf-8") for path in (chromium.WATCH_SCRIPT, chromium.FRAGMENTS_SCRIPT)]
    page.add_init_script("\n".join([*scripts, f"__testbed.discover({json.dumps(selector)}, (text) => {_SEND}(text));"]))
    session = page.context.new_cdp_session(page)
    session.on("Media.playerPropertiesChanged", partial(_note_codecs, codecs))
    session.send("Media.enable")
    return notes, codecs


def _note_codecs(codecs: dict[tuple[int, int], str], changed: dict[str, Any]) -> None:
    for told in (told for told in changed["properties"] if told["name"] == "kVideoTracks"):
        with suppress(ValueError, KeyError, TypeError):
            for track in json.loads(told["value"]):
                width, height = map(int, re.findall("[0-9]+", track["visible rect"])[-2:])
                codecs[width, height] = track["codec"].replace("hevc", "h265")


def _read(notes: list[str], log: PageLog) -> None:
    """They come through the page, which may have spoilt them."""
    try:
        while notes:
            for said in json.loads(notes.pop(0)):
                log.note(said)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
        raise Error("the page has changed what its watcher relies on, such as JSON", "find that script") from None


def _open(role: Role, tab: Tab, address: str, clock: Clock) -> list[Event]:
    """Raises Error if the page is not there, or its script fails. What the link holds up is no fault."""
    from playwright import sync_api

    def left_ms() -> float:
        return max(1.0, 1000 * (role.settings.duration_s - clock.now()))

    name, script = printable(without_login(address).partition("?")[0], 200), role.client.script
    # A refusal that has no page of its own makes the navigation fail, with no word of its status.
    answers, cause = list[sync_api.Response](), ""
    tab.page.on("response", hear := lambda response: answers.append(response))
    try:
        if answer := tab.page.goto(address, wait_until="commit", timeout=left_ms()):
            answers.append(answer)
    except sync_api.Error as error:
        cause = next(iter(re.findall(r"net::\w+", error.message)), error.message.partition("\n")[0])
        if isinstance(error, sync_api.TimeoutError) or BY_THE_LINK.search(cause):
            return []
    finally:
        tab.page.remove_listener("response", hear)
    if answers and (status := answers[-1].status) >= 400:
        mend = "put a login into its address" if status in (401, 403) else "check the address"
        raise Error(f"the page {name} is not there: its server says {status}", mend)
    if cause:
        mend = next((mend for sign, mend in _MENDS.items() if sign in cause), "check the address")
        raise Error(f"the page {name} cannot be opened: {printable(cause, 200)}", mend)
    if not script:
        return []
    try:
        tab.page.set_default_timeout(left_ms())
        # On a slow link a button is there long before the script that answers it.
        tab.page.wait_for_load_state("domcontentloaded")
        load_function(script.file, script.function)(tab.page)
    except Exception as error:
        said = printable(" ".join(f"{type(error).__name__}: {error}".split()), 300)
        if not isinstance(error, sync_api.TimeoutError) or clock.now() < role.settings.duration_s - _POLL_S:
            raise Error(f"the function {script.function} failed: {said}", "mend it; see last.jpg") from None
        tab.complaints.insert(0, said)
        return [Notice(role.settings.duration_s, f"the function {script.function} was still waiting at the run's end")]
    return []
