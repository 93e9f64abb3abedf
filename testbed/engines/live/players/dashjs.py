"""The agent that measures dash.js in headless Chromium."""

import math
import select
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

from testbed.assessment.feedback import vsqm_message
from testbed.engines.live.channel import ClosedError, Message
from testbed.engines.live.players import browser
from testbed.engines.live.roles.role import Role
from testbed.network.lateness import Lateness
from testbed.results.events import event_line
from testbed.streaming.http.browser_log import NOTE_LAG_S, SETTLED_AFTER_S, BrowserLog
from testbed.streaming.http.cap import FEEDBACK_PATH
from testbed.streaming.player.session import without_login

_POLL_S = 0.5
_SETTLE_MS = 500
_FLAGS = (
    "--autoplay-policy=no-user-gesture-required",
    # The page is a local file, and the server need not send CORS headers.
    "--disable-web-security",
    "--no-proxy-server",
    "--disable-gpu",
)
_PAGE = '<!doctype html><meta charset="utf-8"><video width="320" height="180"></video>'


def run(role: Role) -> Message:
    from playwright.sync_api import sync_playwright

    client, end_s = role.client, role.settings.duration_s
    lateness = Lateness(end_s)
    given = client.model_fields_set
    options = {
        "url": role.url,
        "abr": client.rule,
        "bufferS": client.buffer_s if "buffer_s" in given else None,
        "maxBufferS": client.max_buffer_s if "max_buffer_s" in given else None,
    }
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        # Its own sandbox cannot be nested in the run's, from which it reaches nothing but the server.
        environment: dict[str, Any] = role.environment | {"HOME": folder}
        chromium = playwright.chromium.launch(executable_path=browser.find_chromium(), args=_FLAGS, env=environment)
        page = chromium.new_page(viewport={"width": 340, "height": 200})
        (path := Path(folder, "player.html")).write_text(_PAGE)
        page.goto(path.as_uri())
        for script in (browser.find_dashjs(), browser.WATCH_SCRIPT):
            page.add_script_tag(path=script)
        # Some versions of Playwright write on the object of a bound method, and this one is frozen.
        page.expose_function("pin", lambda rungs: client.pinned.among(rungs))
        program = f"dash.js {page.evaluate('dashjs.Version')} in Chromium {chromium.version}"
        page.wait_for_timeout(_SETTLE_MS)
        clock = role.ready()
        log = BrowserLog(client.start_s, without_login(role.url), end_s, clock.stamp_zero_s)
        role.wait_for_start(clock, lateness)
        page.evaluate("options => void watch(options)", options)
        report_s = client.start_s + role.settings.vsqm.period_s if client.channel == "vsqm" else math.inf
        while (now_s := clock.now()) < min(end_s + NOTE_LAG_S, log.ended_s):
            wake_s = min(now_s + _POLL_S, end_s + NOTE_LAG_S, report_s + SETTLED_AFTER_S)
            page.wait_for_timeout(1000 * max(0.0, wake_s - now_s))
            if select.select([role.channel], (), (), 0)[0]:
                raise ClosedError("stopped")
            taken_s = clock.now()
            for said in page.evaluate("take()"):
                log.note(said)
            if taken_s >= report_s + SETTLED_AFTER_S:
                if message := vsqm_message(role.settings, log.events, report_s, log.rate_bps, log.rates_bps):
                    page.evaluate("([to, what]) => void report(to, what)", [urljoin(role.url, FEEDBACK_PATH), message])
                report_s += role.settings.vsqm.period_s
        chromium.close()
    with role.job.folder.host(client.name, create=True).events.open("w", encoding="utf-8") as file:
        file.writelines(map(event_line, log.finish(end_s)))
    for due_s, done_s in log.held_up:
        lateness.timer(due_s, done_s)
    return {"lateness": lateness.to_json(), "program": program}
