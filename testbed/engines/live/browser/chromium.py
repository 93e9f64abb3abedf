"""Headless Chromium inside a host's namespace, with one page whose console and last picture are kept."""

import os
import re
import shlex
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.engines.live import scratch
from testbed.engines.live.browser import installation
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.engines.live.roles.sockets import socket_overflows
from testbed.errors import Error, MachineError
from testbed.redaction import printable, redact
from testbed.scenario.protocols import HTTP3, HTTPS_PORT
from testbed.streaming import watching
from testbed.streaming.player.session import without_login

if TYPE_CHECKING:
    from playwright.sync_api import Browser, ConsoleMessage, Page, Playwright
    from playwright.sync_api import Error as BrowserError

SCRIPTS = Path(watching.__file__).parent
WATCH_SCRIPT = SCRIPTS / "watch.js"
FRAGMENTS_SCRIPTS = tuple(SCRIPTS / name for name in ("bytestream.js", "mp4.js", "webm.js", "fragments.js"))
FLAGS = ("--autoplay-policy=no-user-gesture-required", "--no-proxy-server", "--disable-gpu")
# Chromium heeds only the last list of features, so ours is joined to Playwright's own.
_LAUNCHER = """#!/bin/sh
for word; do
    shift
    case $word in --disable-features=*) word="$word,{unwanted}";; esac
    set -- "$@" "$word"
done
exec {command} "$@"
"""
# Chromium is still busy with itself for this long after its first page.
SETTLE_MS = 500
_MOST_COMPLAINTS, _MOST_CHARACTERS = 1000, 2000
_MOST_QUOTED = 200
_SCREENSHOT_MS = 3000
# In the log of a failed launch, Playwright marks the browser's standard error so.
_STDERR_LINE = re.compile(r"\[pid=\d+\]\[err\] (.*)")


@dataclass(frozen=True, slots=True)
class Tab:
    """`complaints` are the errors in the page's console.

    `latest` has its last `exception` and `console_error`, and the browser's last refusal of a `local_file`.
    """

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
            if message.text.startswith("Not allowed to load local resource"):
                self.latest["local_file"] = printable(message.text, _MOST_QUOTED)
            self.latest["console_error"] = printable(message.text, _MOST_QUOTED)

    def hear_exception(self, error: "BrowserError") -> None:
        text = f"{error.name}: {error.message}"
        self.complain(text)
        self.latest["exception"] = printable(text, _MOST_QUOTED)

    def complain(self, text: str) -> None:
        if len(self.complaints) < _MOST_COMPLAINTS:
            self.complaints.append(printable(text, _MOST_CHARACTERS))


def find(fetch: bool) -> str:
    installation.is_sandbox_wanted()
    return installation.program()


def _launcher(home: Path, sandbox: bool) -> str:
    """Write the script that starts the browser, and return its path."""
    program = installation.program()
    prefix = installation.NOT_AS_ROOT if sandbox and os.geteuid() == 0 else ()
    path = home / "launch"
    path.write_text(_LAUNCHER.format(unwanted=installation.UNWANTED_FEATURES, command=shlex.join([*prefix, program])))
    path.chmod(0o700)
    if os.access(path, os.X_OK):
        return str(path)
    if prefix:
        raise MachineError(f"programs cannot run from {home.parent}", "set TMPDIR to a folder without noexec")
    return program


def _launch(playwright: "Playwright", role: Role, home: Path, flags: Sequence[str], sandbox: bool) -> "Browser":
    """Raises MachineError, with the browser's own message, if it does not start."""
    from playwright import sync_api

    environment: dict[str, Any] = role.environment | {"HOME": str(home)}
    try:
        return playwright.chromium.launch(
            executable_path=_launcher(home, sandbox),
            args=[*FLAGS, *flags, *_for_tls(role)],
            env=environment,
            chromium_sandbox=sandbox,
        )
    except sync_api.Error as error:
        lines = dict.fromkeys(_STDERR_LINE.findall(error.message))
        message = installation.last_words(lines) or printable(error.message, 300)
        raise installation.start_failure(installation.program(), message) from None


def _start(playwright: "Playwright", role: Role, home: Path, flags: Sequence[str]) -> tuple["Browser", str]:
    """The browser and its name. Where its sandbox cannot start, only the testbed's own pages and media do without."""
    if installation.is_sandbox_wanted():
        try:
            browser = _launch(playwright, role, home, flags, sandbox=True)
        except MachineError:
            if role.settings.has_third_party_content:
                raise
        else:
            return browser, f"Chromium {browser.version}"
    browser = _launch(playwright, role, home, flags, sandbox=False)
    return browser, f"Chromium {browser.version} without its sandbox"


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
        browser, name = _start(playwright, role, Path(home), flags)
        try:
            page = browser.new_page(viewport={"width": size[0], "height": size[1]})
            tab = Tab(page, name)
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
