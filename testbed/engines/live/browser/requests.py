"""A page's requests, in all its frames and workers, as the browser's network saw them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from testbed.hiding import printable
from testbed.network.clock import Clock
from testbed.results.events import Request
from testbed.streaming.http.staleness import Staleness
from testbed.streaming.player.session import without_login

if TYPE_CHECKING:
    from playwright import sync_api

# What a bad link can do to a request. Any other failure is the page's, the server's or the machine's.
BY_THE_LINK = re.compile(
    r"TIMED_OUT|CONNECTION_(RESET|CLOSED|ABORTED)|CONTENT_LENGTH_MISMATCH|INCOMPLETE_CHUNKED|QUIC_|HTTP2_PING_FAILED"
)
_NEEDED_TO_PLAY = ("document", "script", "stylesheet", "xhr", "fetch", "media")
_MAY_BE_MEDIA = ("xhr", "fetch", "media")
_MANIFESTS = (".mpd", ".m3u8")
_MOST = 500_000
# A page whose last request ended this lately may be about to make its next.
_LATELY_S = 1.0


class Requests:
    """Call `settle` now and then. One that did not end has no count of bytes.

    Manifests are read for `staleness`, but for those whose address begins as `own`, which are known.
    """

    def __init__(self, page: "sync_api.Page", clock: Clock, own: tuple[str, ...] = ()) -> None:
        self.staleness, self._own = Staleness(), own
        self.events: list[Request] = []
        self.refused = self._broken = ""
        self._clock = clock
        self._open: dict[sync_api.Request, tuple[float, int]] = {}
        self._ended: list[tuple[sync_api.Request, float]] = []
        self._latest = 0.0, ""
        page.on("request", self._began)
        page.on("response", self._answered)
        page.on("requestfinished", self._end)
        page.on("requestfailed", self._end)

    def settle(self) -> None:
        """Sizes have to be asked for, which a listener cannot do."""
        from playwright.sync_api import Error

        ended, self._ended = self._ended, []
        for request, heard_s in ended:
            size, (_, status), failure = 0, self._open[request], request.failure or ""
            with suppress(Error):
                size = 0 if failure else max(0, request.sizes()["responseBodySize"])
            if request.resource_type in _NEEDED_TO_PLAY:
                self._latest = heard_s, _name(request)
                if BY_THE_LINK.search(failure):
                    self._broken = f"{_name(request)}, which failed with {failure}"
                elif not self.refused and (status >= 400 or (failure and "ABORTED" not in failure)):
                    self.refused = f"{_name(request)} gave {status if status >= 400 else failure}"
            if request.resource_type in _MAY_BE_MEDIA and not request.url.startswith(self._own):
                with suppress(Error):
                    self._follow(request, status, heard_s)
            self._note(request, heard_s, 0 if failure and status < 400 else status, size)

    def awaited(self, time_s: float) -> str:
        """What the link may have kept from the page until this time."""
        needed = (_name(request) for request in self._open if request.resource_type in _NEEDED_TO_PLAY)
        lately = self._latest[1] * (self._latest[0] > time_s - _LATELY_S and not self.refused)
        return next(needed, self._broken or lately)

    def finish(self, end_s: float) -> list[Request]:
        for request in list(self._open):
            self._note(request, end_s, 0, 0)
        return until(self.events, end_s)

    def _follow(self, request: "sync_api.Request", status: int, heard_s: float) -> None:
        asked_s = self._open[request][0]
        if status == HTTPStatus.NOT_FOUND:
            self.staleness.missing(asked_s, heard_s)
        elif (response := request.response() if status else None) and response.ok:
            kind = response.headers.get("content-type", "").lower()
            if urlsplit(request.url).path.endswith(_MANIFESTS) or "mpegurl" in kind or "dash+xml" in kind:
                now_unix_s = self._clock.epoch_s + heard_s
                self.staleness.read(without_login(request.url), response.body(), asked_s, heard_s, now_unix_s)
            elif not kind.startswith(("text/", "application/json")):
                self.staleness.delivered()

    def _began(self, request: "sync_api.Request") -> None:
        if request.url.startswith("http") and len(self.events) + len(self._open) < _MOST:
            self._open[request] = self._clock.now(), 0

    def _answered(self, response: "sync_api.Response") -> None:
        if response.request in self._open:
            self._open[response.request] = self._open[response.request][0], response.status

    def _end(self, request: "sync_api.Request") -> None:
        if request in self._open:
            self._ended.append((request, self._clock.now()))

    def _note(self, request: "sync_api.Request", heard_s: float, status: int, size: int) -> None:
        """By the browser's own times, where it has them."""
        (began_s, _), timing = self._open.pop(request), request.timing
        began_s = timing["startTime"] / 1000 - self._clock.stamp_zero_s if timing["startTime"] > 0 else began_s
        first_s, last_s = (
            round(began_s + ms / 1000, 6) if ms >= 0 else None
            for ms in (timing["responseStart"], timing["responseEnd"])
        )
        span = re.fullmatch(r"bytes=([0-9]{1,18})-([0-9]{1,18})", request.headers.get("range", ""))
        track = "index" if urlsplit(request.url).path.endswith(_MANIFESTS) else request.resource_type
        times = last_s or round(heard_s, 6), round(max(0.0, began_s), 6), first_s
        url = printable(without_login(request.url), 2000)
        self.events.append(Request(*times, track, url, (int(span[1]), int(span[2])) if span else None, status, size))


def until(requests: Iterable[Request], end_s: float) -> list[Request]:
    """As they stood at this time. The browser goes on for a moment, while its last notes are read."""
    found = []
    for request in (request for request in requests if request.began_s < end_s):
        heard = request if (request.first_byte_s or 0) <= end_s else replace(request, first_byte_s=None)
        found.append(heard if heard.time_s <= end_s else replace(heard, time_s=end_s, status=0, bytes=0))
    return found


def _name(request: "sync_api.Request") -> str:
    """Without its query, which may hold a token."""
    return printable(without_login(request.url).partition("?")[0], 200)
