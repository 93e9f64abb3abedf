"""Headless Chromium inside a host's namespace, with one page whose console and last picture are kept."""

import os
import shlex
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed import extras
from testbed.engines.live import scratch
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.engines.live.roles.sockets import socket_overflows
from testbed.errors import Error, MachineError
from testbed.redaction import printable, redact
from testbed.scenario.protocols import HTTP3, HTTPS_PORT
from testbed.streaming import watching
from testbed.streaming.player.session import without_login

if TYPE_CHECKING:
    from playwright.sync_api import ConsoleMessage, Page
    from playwright.sync_api import Error as BrowserError

SCRIPTS = Path(watching.__file__).parent
WATCH_SCRIPT = SCRIPTS / "watch.js"
FRAGMENTS_SCRIPTS = tuple(SCRIPTS / name for name in ("bytestream.js", "mp4.js", "webm.js", "fragments.js"))
_NAMES = ("chromium", "chromium-browser", "google-chrome")
FLAGS = ("--autoplay-policy=no-user-gesture-required", "--no-proxy-server", "--disable-gpu")
# Even without a window it loads its address bar's pages, which is half of what its start costs.
_UNWANTED = "WebUIOmniboxPopup,WebUIOmniboxAimPopup"
# It heeds only the last list of features, so ours is joined to Playwright's own.
_LAUNCHER = """#!/bin/sh
for word; do
    shift
    case $word in --disable-features=*) word="$word,{unwanted}";; esac
    set -- "$@" "$word"
done
exec {program} "$@"
"""
# Chromium is still busy with itself for this long after its first page.
SETTLE_MS = 500
_MOST_COMPLAINTS, _MOST_CHARACTERS = 1000, 2000
_MOST_QUOTED = 200
_SCREENSHOT_MS = 3000


@dataclass(frozen=True, slots=True)
class Tab:
    """`complaints` are the errors in the page's console. `latest` has its last `exception` and `console_error`."""

    page: "Page"
    browser: str
    complaints: list[str] = field(default_factory=list)
    latest: dict[str, str] = field(default_factory=dict)

    def hear(self, message: "ConsoleMessage") -> None:
        """The browser asks for an icon of its own accord."""
        address = without_login(message.location.get("url", "")).partition("?")[0]
        if message.type != "error" or address.endswith("/favicon.ico"):
            return
        if message.text.startswith("Failed to load resource"):
            self.complain(f"{message.text}: {address}")
        else:
            self.complain(message.text)
            self.latest["console_error"] = printable(message.text, _MOST_QUOTED)

    def hear_exception(self, error: "BrowserError") -> None:
        text = f"{error.name}: {error.message}"
        self.complain(text)
        self.latest["exception"] = printable(text, _MOST_QUOTED)

    def complain(self, text: str) -> None:
        if len(self.complaints) < _MOST_COMPLAINTS:
            self.complaints.append(printable(text, _MOST_CHARACTERS))


def find(fetch: bool) -> str:
    return program()


def program() -> str:
    extras.require("browser")
    if not (path := next(filter(None, map(shutil.which, _NAMES)), None)):
        raise MachineError("a web player or a call needs Chromium", "on Debian, run: sudo apt install chromium")
    return path


def _launcher(folder: Path) -> str:
    (path := folder / "launch").write_text(_LAUNCHER.format(unwanted=_UNWANTED, program=shlex.quote(program())))
    path.chmod(0o700)
    return str(path) if os.access(path, os.X_OK) else program()


def _for_tls(role: Role) -> list[str]:
    """Unless it is forced, Chromium stays on HTTP/2. A flag that waves all certificates through does not reach QUIC."""
    if not (server := role.settings.server).has_tls:
        return []
    forced = f"--origin-to-force-quic-on={role.topology.server_address}:{HTTPS_PORT}"
    trusted = f"--ignore-certificate-errors-spki-list={role.certificate.key_hash}"
    return [trusted, forced if server.http == HTTP3 else "--disable-quic"]


def report(role: Role) -> Message:
    """QUIC would make good what a full socket lost, as if the link had."""
    return {"socket_drops": socket_overflows()} if role.settings.server.http == HTTP3 else {}


@contextmanager
def opened(role: Role, size: tuple[int, int], flags: Sequence[str]) -> Iterator[Tab]:
    from playwright import sync_api

    scratch.keep_in_memory()
    files = role.job.folder.host(role.name, create=True)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home, sync_api.sync_playwright() as playwright:
        environment: dict[str, Any] = role.environment | {"HOME": home}
        try:
            # Playwright turns Chromium's own sandbox off, which could not be nested in the run's.
            path = _launcher(Path(home))
            browser = playwright.chromium.launch(
                executable_path=path, args=[*FLAGS, *flags, *_for_tls(role)], env=environment
            )
            page = browser.new_page(viewport={"width": size[0], "height": size[1]})
            tab = Tab(page, f"Chromium {browser.version}")
            page.on("console", tab.hear)
            page.on("pageerror", tab.hear_exception)
            try:
                yield tab
            finally:
                with suppress(sync_api.Error):
                    page.screenshot(path=files.screenshot, type="jpeg", timeout=_SCREENSHOT_MS)
                # Redacted again, with the tokens that the page sent after it logged them.
                console = "".join(f"{redact(line)}\n" for line in tab.complaints)
                files.stderr.write_text(console, encoding="utf-8")
            browser.close()
        except sync_api.Error as error:
            raise Error(f"Chromium failed: {printable(error.message.partition(chr(10))[0], 300)}") from None
