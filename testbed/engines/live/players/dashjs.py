"""The agent that measures dash.js in headless Chromium. We never ship it: npm fetches it, or the user names a copy."""

import hashlib
import math
import os
import shutil
import subprocess
import tarfile
import tempfile
from base64 import b64decode
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

from testbed import extras
from testbed.assessment.feedback import vsqm_message
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.errors import MachineError
from testbed.media import cache
from testbed.media.probing import probe
from testbed.streaming.http.cap import FEEDBACK_PATH
from testbed.streaming.http.dashjs_log import NOTE_LAG_S, SETTLED_AFTER_S, BrowserLog
from testbed.streaming.http.rungs import unmet
from testbed.streaming.player.session import without_login

_WATCH_SCRIPT = Path(__file__).parents[3] / "streaming/http/dashjs_watch.js"
_VERSION = "5.1.1"
_SHA256 = "8214ba5e1430383bbbd9bdf89a3841355fbeb748768e145b1e03c3fcddc38ce9"
_MEMBER = "package/dist/modern/umd/dash.all.min.js"
_MEND = (
    "on Debian, run: sudo apt install npm (or set TESTBED_DASHJS to a copy of dash.all.min.js, the modern UMD build)"
)
_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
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
    given = client.model_fields_set
    options = {
        "url": role.url,
        "abr": client.rule,
        "bufferS": client.buffer_s if "buffer_s" in given else None,
        "maxBufferS": client.max_buffer_s if "max_buffer_s" in given else None,
        "inspect": not role.settings.needs_media,
    }

    def pin(rungs: list[list[float]]) -> int:
        log.remark(client.start_s, unmet(client.pinned, rungs))
        return client.pinned.among(rungs)

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        # Its own sandbox cannot be nested in the run's, from which it reaches nothing but the server.
        environment: dict[str, Any] = role.environment | {"HOME": folder}
        chromium = playwright.chromium.launch(executable_path=_chromium(), args=_FLAGS, env=environment)
        page = chromium.new_page(viewport={"width": 340, "height": 200})
        (path := Path(folder, "player.html")).write_text(_PAGE)
        page.goto(path.as_uri())
        for script in scripts().values():
            page.add_script_tag(path=script)
        page.expose_function("pin", pin)
        program = f"dash.js {page.evaluate('dashjs.Version')} in Chromium {chromium.version}"
        page.wait_for_timeout(_SETTLE_MS)
        clock = role.start()
        log = BrowserLog(client.start_s, without_login(role.url), end_s, clock.stamp_zero_s)
        page.evaluate("options => void watch(options)", options)
        report_s = client.start_s + role.settings.vsqm.period_s if client.channel == "vsqm" else math.inf
        while (now_s := clock.now()) < min(end_s + NOTE_LAG_S, log.ended_s):
            wake_s = min(now_s + _POLL_S, end_s + NOTE_LAG_S, report_s + SETTLED_AFTER_S)
            page.wait_for_timeout(1000 * max(0.0, wake_s - now_s))
            role.wait(0)
            taken_s = clock.now()
            for said in page.evaluate("take()"):
                data = said.get("kept") and b64decode(page.evaluate("number => bytesOf(number)", said["kept"]))
                log.note(said, probe(data, said["durationS"]) if data else None)
            if taken_s >= report_s + SETTLED_AFTER_S:
                if message := vsqm_message(role.settings, log.events, report_s, log.rate_bps, log.rates_bps):
                    page.evaluate("([to, what]) => void report(to, what)", [urljoin(role.url, FEEDBACK_PATH), message])
                report_s += role.settings.vsqm.period_s
        chromium.close()
    role.write_events(log.finish(end_s))
    for due_s, done_s in log.held_up:
        role.lateness.timer(due_s, done_s)
    return {"program": program}


def find(fetch: bool) -> str:
    chromium = _chromium()
    if fetch or os.environ.get("TESTBED_DASHJS") or _cached_script().exists():
        return f"{chromium}, and {_library()}"
    if not shutil.which("npm"):
        raise MachineError("there is no npm to fetch dash.js with", _MEND)
    return f"{chromium}; npm will fetch dash.js {_VERSION} on first use"


def scripts() -> dict[str, Path]:
    """What a page must load to play and be watched, by name."""
    return {"dash.js": _library(), "watch.js": _WATCH_SCRIPT}


def _chromium() -> str:
    extras.require("browser")
    if not (path := next(filter(None, map(shutil.which, _BROWSERS)), None)):
        raise MachineError("the player dashjs needs Chromium", "on Debian, run: sudo apt install chromium")
    return path


def _library() -> Path:
    if given := os.environ.get("TESTBED_DASHJS"):
        if not Path(given).is_file():
            raise MachineError("TESTBED_DASHJS names no file", _MEND, given)
        return Path(given).absolute()
    script = _cached_script()

    def fetch(unfinished: Path) -> None:
        words = ["npm", "pack", "--ignore-scripts", "--silent", f"dashjs@{_VERSION}"]
        try:
            subprocess.run(words, cwd=unfinished, capture_output=True, check=True, timeout=300)
            with tarfile.open(packed := next(unfinished.glob("*.tgz"))) as archive:
                data = member.read() if (member := archive.extractfile(_MEMBER)) else b""
        except (OSError, subprocess.SubprocessError, tarfile.TarError, KeyError, StopIteration) as error:
            raise MachineError(f"cannot fetch dash.js {_VERSION}: {error}", _MEND) from None
        if hashlib.sha256(data).hexdigest() != _SHA256:
            raise MachineError(f"what npm fetched is not dash.js {_VERSION}", _MEND)
        packed.unlink()
        (unfinished / script.name).write_bytes(data)

    cache.make_once(script.parent, script.exists, fetch)
    return script


def _cached_script() -> Path:
    return cache.cache_folder() / "dashjs" / _VERSION / "dash.all.min.js"
