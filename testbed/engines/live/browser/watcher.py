"""Puts the scripts that watch videos and calls into every frame of a page, and gathers their notes."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from testbed.engines.live.browser import chromium
from testbed.errors import Error
from testbed.streaming.watching.video_log import Note

if TYPE_CHECKING:
    from playwright.sync_api import Page

# A frame sends its notes twice a second.
LAST_NOTES_S = 0.7
_SEND = "__testbedSend"
_SCRIPTS = chromium.WATCH_SCRIPT, *chromium.FRAGMENTS_SCRIPTS, chromium.SCRIPTS / "calls.js"


class Watcher:
    """Made before the page is opened. With `capture_times`, its calls ask the sender to tell them.

    If the page `may_crash`, that is a result. Otherwise it is an error.
    """

    def __init__(self, page: "Page", selector: str | None, capture_times: bool) -> None:
        from playwright.sync_api import Error as BrowserError

        self._page = page
        self._notes: list[str] = []
        self.may_crash = False
        try:
            page.evaluate("selector => selector === null || document.querySelector(selector)", selector)
        except BrowserError:
            raise Error(f"`{selector}` is no CSS selector", "write one such as #main or .player video") from None
        page.expose_function(_SEND, lambda text: self._notes.append(text))
        lines = [path.read_text(encoding="utf-8") for path in _SCRIPTS]
        lines += [f"__testbed.discover({json.dumps(selector)}, (text) => {_SEND}(text));"]
        page.add_init_script("\n".join([*lines, "__testbed.calls?.askForCaptureTime();" * capture_times]))

    def begin(self, zero_s: float, still_s: float = 0.0) -> None:
        """From now on calls are sampled, in frames that are there and those to come, with a still every `still_s`."""
        from playwright.sync_api import Error as BrowserError

        script = f"window.__testbed?.calls?.begin({zero_s}, {still_s})"
        self._page.add_init_script(f"queueMicrotask(() => {script})")
        for frame in self._page.frames:
            with suppress(BrowserError):
                frame.evaluate(script)

    def read(self, wait_s: float, *logs: Callable[[Note], None]) -> bool:
        """Wait, and give each log the new notes. Returns False at once if the page has crashed or closed.

        Notes come through the page, which may have corrupted them.
        """
        from playwright.sync_api import Error as BrowserError

        is_alive = True
        try:
            self._page.wait_for_timeout(max(1.0, 1000 * wait_s))
        except BrowserError:
            if not self.may_crash or not (self._page.context.browser and self._page.context.browser.is_connected()):
                raise
            is_alive = False
        try:
            while self._notes:
                for said in json.loads(self._notes.pop(0)):
                    for log in logs:
                        log(said)
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
            raise Error("the page has changed what its watcher relies on, such as JSON", "find that script") from None
        return is_alive
