"""The agent of a web player whose page comes with the testbed. Page and player are loaded before time 0."""

import math
from base64 import b64decode
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urljoin

from testbed.assessment.feedback import vsqm_message
from testbed.engines.live.browser import chromium, own_page
from testbed.engines.live.browser.library import Library
from testbed.engines.live.browser.requests import Requests
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.engines.programme import programme_of
from testbed.media.probing import probe
from testbed.network.clock import Clock
from testbed.results.events import Diagnosis, Start, Trouble
from testbed.streaming.http.cap import FEEDBACK_PATH
from testbed.streaming.http.rungs import unmet
from testbed.streaming.live.programme import CATCH_UP, JUMP_AFTER_S
from testbed.streaming.player.session import without_login
from testbed.streaming.watching.player_log import SETTLED_AFTER_S, PlayerLog
from testbed.streaming.watching.video_log import NOTE_LAG_S

if TYPE_CHECKING:
    from playwright.sync_api import Page

_POLL_S = 0.5
_PAGE = '<video width="320" height="180"></video>'
_WINDOW = 340, 200
_REPORT = """([address, message]) => void fetch(address, {method: "POST", body: JSON.stringify(message)})
    .then((response) => response.json()).then((answer) => cap(answer.max_kbps)).catch(() => {})"""


@dataclass(frozen=True, slots=True)
class ShippedPage:
    """Its script is the one named after the player, and offers `watch(options)` and `cap(kbps)`.

    `version` is the JavaScript that gives the library's. One that `tells_requests` notes its own, with their segments.
    """

    library: Library
    version: str
    tells_requests: bool = False
    remarks: Mapping[str, str] = field(default_factory=dict)

    def scripts(self) -> dict[str, Path]:
        """What a page must load to play and be watched, by name."""
        own = chromium.SCRIPTS / f"{self.library.player}.js"
        readers = () if self.tells_requests else chromium.FRAGMENTS_SCRIPTS
        paths = [chromium.WATCH_SCRIPT, *readers, self.library.script()]
        return {path.name: path for path in paths} | {"player.js": own}

    def log(self, start: Start, end_s: float, zero_s: float) -> PlayerLog:
        return PlayerLog(self.library.title, self.remarks, start, end_s, zero_s)

    def run(self, role: Role) -> Message:
        client, end_s = role.client, role.settings.duration_s

        def pin(rungs: list[list[float]]) -> int:
            log.remark(client.start_s, unmet(client.pinned, rungs), "rung_unmet")
            return client.pinned.among(rungs)

        # At the stream's own origin, the player needs no CORS headers from it.
        origin = own_page.origin_of(role.url)
        with chromium.opened(role, _WINDOW, own_page.flags_for(origin)) as tab:
            own_page.load(tab.page, origin, _PAGE)
            if role.settings.server.outside or role.settings.server.command:
                own_page.allow_other_origins(tab.page)
            for script in dict.fromkeys([chromium.WATCH_SCRIPT, *chromium.FRAGMENTS_SCRIPTS, *self.scripts().values()]):
                tab.page.add_script_tag(path=script)
            tab.page.expose_function("pin", pin)
            program = f"{self.library.title} {tab.page.evaluate(self.version)} in {tab.browser}"
            requests = Requests(tab.page, role.own_origin)
            tab.page.wait_for_timeout(chromium.SETTLE_MS)
            clock = requests.clock = role.start()
            log = self.log(Start(client.start_s, without_login(role.url)), end_s, clock.stamp_zero_s)
            log.tells_requests, log.epoch_s = self.tells_requests, clock.epoch_s
            log.is_endless = role.settings.server.is_live and role.settings.needs_media
            _play(role, tab.page, clock, log, requests)
        ended_s = min(end_s, log.ended_s)
        if cause := requests.staleness.cause:
            log.reported.append(Trouble(ended_s, cause, True, "encoder_stopped"))
        elif refusal := tab.latest.get("local_file"):
            cause = f"the stream names a local file, and the browser says: {refusal} (serve it with server.folder)"
            log.reported.append(Diagnosis(ended_s, "local_file", cause))
        elif requests.refused:
            log.reported.append(Diagnosis(ended_s, "http_error", f"{requests.refused} (check the stream's address)"))
        # A player that notes its own requests does not say how they failed.
        fetched = requests.finish(ended_s)
        if self.tells_requests:
            log.merge_errors(fetched)
        else:
            log.reported += fetched
        log.reported += requests.notices
        role.write_events(log.finish(end_s))
        return {"program": program, **chromium.report(role)}


def _aim(role: Role) -> dict[str, float] | None:
    """All the players get one policy, that of the low-latency MPD. Without an aim, each is as it comes."""
    latency_s = role.client.latency_s
    if not latency_s and role.settings.server.is_low_latency:
        latency_s = programme_of(role.job).latency_s
    return {"latencyS": latency_s, "jumpS": JUMP_AFTER_S, "speed": CATCH_UP} if latency_s else None


def _play(role: Role, page: "Page", clock: Clock, log: PlayerLog, requests: Requests) -> None:
    client, settings = role.client, role.settings
    given, end_s = client.model_fields_set, settings.duration_s + NOTE_LAG_S
    options = {
        "url": role.url,
        "abr": client.rule,
        "bufferS": client.buffer_s if "buffer_s" in given else None,
        "maxBufferS": client.max_buffer_s if "max_buffer_s" in given else None,
        "live": _aim(role),
        "inspect": not settings.needs_media,
        # HLS states its rates with the sound.
        "soundBps": role.sound_bps,
    }
    page.evaluate("options => void watch(options)", options)
    report_s = client.start_s + settings.vsqm.period_s if client.channel == "vsqm" else math.inf
    while (now_s := clock.now()) < min(end_s, log.ended_s):
        page.wait_for_timeout(1000 * max(0.0, min(now_s + _POLL_S, end_s, report_s + SETTLED_AFTER_S) - now_s))
        role.wait(0)
        taken_s, notes = clock.now(), page.evaluate("__testbed.take()")
        requests.settle()
        log.is_live = settings.server.is_live or requests.staleness.is_live
        for said in notes:
            data = said.get("kept") and b64decode(page.evaluate("number => bytesOf(number)", said["kept"]))
            log.note(said, probe(data, said["durationS"]) if data else None)
        if taken_s >= report_s + SETTLED_AFTER_S:
            events = log.events(report_s + SETTLED_AFTER_S)
            if message := vsqm_message(settings, events, report_s, log.rate_bps, log.rates_bps):
                page.evaluate(_REPORT, [urljoin(role.url, FEEDBACK_PATH), message])
            report_s += settings.vsqm.period_s
