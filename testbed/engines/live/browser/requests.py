"""A page's requests, in all its frames and workers, as the browser's network saw them.

They are heard by the DevTools protocol. Playwright's own events would keep 15 kB of each, and a live stream makes ten a
second.
"""

import json
import re
from base64 import b64decode
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from http import HTTPStatus
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from testbed.hiding import printable
from testbed.network.clock import Clock
from testbed.results.events import Request
from testbed.streaming.http.staleness import Staleness
from testbed.streaming.player.session import without_login
from testbed.streaming.watching.offered import Offered

if TYPE_CHECKING:
    from playwright.sync_api import Page

# What a bad link can do to a request. Any other failure is the page's, the server's or the machine's.
BY_THE_LINK = re.compile(
    r"TIMED_OUT|CONNECTION_(RESET|CLOSED|ABORTED)|CONTENT_LENGTH_MISMATCH|INCOMPLETE_CHUNKED|QUIC_|HTTP2_PING_FAILED"
)
_MAY_BE_MEDIA = ("xhr", "fetch", "media")
_NEEDED_TO_PLAY = ("document", "script", "stylesheet", *_MAY_BE_MEDIA)
_MANIFESTS = (".mpd", ".m3u8")
_EVENTS = tuple(
    f"Network.{name}" for name in ("requestWillBeSent", "responseReceived", "loadingFinished", "loadingFailed")
)
# The browser keeps the latest bodies, of which the manifests are read.
_BUFFERS = {"maxTotalBufferSize": 8 << 20, "maxResourceBufferSize": 4 << 20}
_MOST = 500_000
# A page whose last request ended this lately may be about to make its next.
_LATELY_S = 1.0


@dataclass(slots=True)
class _Exchange:
    """Add `zero_s` to one of the browser's stamps to get the run's time."""

    url: str
    kind: str
    span: tuple[int, int] | None
    zero_s: float
    began_s: float
    first_s: float | None = None
    ended_s: float = 0.0
    status: int = 0
    mime: str = ""
    size: int = 0
    failure: str = ""

    @property
    def name(self) -> str:
        """Without its query, which may hold a token."""
        return printable(self.url.partition("?")[0], 200)

    @property
    def is_manifest(self) -> bool:
        return urlsplit(self.url).path.endswith(_MANIFESTS) or self.mime.endswith(("mpegurl", "dash+xml"))

    def answered(self, response: dict[str, Any]) -> None:
        self.status, self.mime = response["status"], response["mimeType"].lower()
        # What has come so far is the head.
        self.size = -int(response["encodedDataLength"])
        if timing := response.get("timing"):
            self.first_s = round(self.zero_s + timing["requestTime"] + timing["receiveHeadersEnd"] / 1000, 6)

    def event(self) -> Request:
        times = round(self.ended_s, 6), round(max(0.0, self.began_s), 6), self.first_s
        track, status = (
            "index" if self.is_manifest else self.kind,
            0 if self.failure and self.status < 400 else self.status,
        )
        return Request(*times, track, printable(self.url, 2000), self.span, status, max(0, self.size))


class Requests:
    """Made before time 0, and then given the `clock`. Call `settle` now and then. One that did not end has no
    count of bytes. Manifests are read for what is `offered`, and for `staleness` unless their address begins as `own`.
    """

    def __init__(self, page: "Page", own: tuple[str, ...] = ()) -> None:
        self.events: list[Request] = []
        self.staleness, self._own, self.clock = Staleness(), own, Clock(0.0)
        self.offered = Offered()
        self.refused = self._broken = ""
        self._open: dict[str, _Exchange] = {}
        self._ended: list[tuple[str, _Exchange]] = []
        self._latest = 0.0, ""
        self._session = session = page.context.new_cdp_session(page)
        for name in _EVENTS:
            session.on(name, partial(self._hear, name))
        session.on("Target.attachedToTarget", self._join_worker)
        session.on("Target.receivedMessageFromTarget", self._hear_worker)
        session.send("Network.enable", _BUFFERS)
        session.send("Target.setAutoAttach", {"autoAttach": True, "waitForDebuggerOnStart": False, "flatten": False})

    def settle(self) -> None:
        """Bodies have to be asked for, which is too slow for a listener."""
        ended, self._ended = self._ended, []
        for key, exchange in ended:
            status, failure = exchange.status, exchange.failure
            if exchange.kind in _NEEDED_TO_PLAY:
                self._latest = exchange.ended_s, exchange.name
                if BY_THE_LINK.search(failure):
                    self._broken = f"{exchange.name}, which failed with {failure}"
                elif not self.refused and (status >= 400 or (failure and "ABORTED" not in failure)):
                    self.refused = f"{exchange.name} gave {status if status >= 400 else failure}"
            if exchange.kind in _MAY_BE_MEDIA and exchange.status == HTTPStatus.OK and exchange.is_manifest:
                self._read_manifest(key, exchange)
            elif exchange.kind in _MAY_BE_MEDIA and not exchange.url.startswith(self._own):
                self._follow(exchange)
            self.events.append(exchange.event())

    def awaited(self, time_s: float) -> str:
        """What the link may have kept from the page until this time."""
        unsettled = (*self._open.values(), *(exchange for _, exchange in self._ended))
        needed = (exchange.name for exchange in unsettled if exchange.kind in _NEEDED_TO_PLAY)
        lately = self._latest[1] * (self._latest[0] > time_s - _LATELY_S and not self.refused)
        return next(needed, self._broken or lately)

    def finish(self, end_s: float) -> list[Request]:
        cut = (replace(exchange, ended_s=end_s, status=0, size=0) for exchange in self._open.values())
        rest = (exchange.event() for exchange in (*(exchange for _, exchange in self._ended), *cut))
        return until([*self.events, *rest], end_s)

    def _read_manifest(self, key: str, exchange: _Exchange) -> None:
        from playwright.sync_api import Error

        is_new = self.offered.wants(exchange.url)
        may_go_stale = not exchange.url.startswith(self._own)
        if not (is_new or may_go_stale):
            return
        try:
            told = self._session.send("Network.getResponseBody", {"requestId": key})
        except Error:
            return
        data = b64decode(told["body"]) if told["base64Encoded"] else told["body"].encode(errors="replace")
        now_unix_s = self.clock.epoch_s + exchange.ended_s
        if is_new:
            self.offered.read(exchange.url, data, now_unix_s)
        if may_go_stale:
            self.staleness.read(exchange.url, data, exchange.began_s, exchange.ended_s, now_unix_s)

    def _follow(self, exchange: _Exchange) -> None:
        if exchange.status == HTTPStatus.NOT_FOUND:
            self.staleness.missing(exchange.began_s, exchange.ended_s)
        elif exchange.status // 100 == 2 and not exchange.mime.startswith(("text/", "application/json")):
            self.staleness.delivered()

    def _join_worker(self, told: dict[str, Any]) -> None:
        """It may have begun by now, so its first requests can be missed. So can the end of that for its script."""
        from playwright.sync_api import Error

        if script := self._open.pop(key := told["targetInfo"]["targetId"], None):
            self._ended.append((key, replace(script, ended_s=self.clock.now(), status=HTTPStatus.OK.value)))
        message = json.dumps({"id": 0, "method": "Network.enable", "params": _BUFFERS})
        with suppress(Error):
            self._session.send("Target.sendMessageToTarget", {"sessionId": told["sessionId"], "message": message})

    def _hear_worker(self, told: dict[str, Any]) -> None:
        if (message := json.loads(told["message"])).get("method") in _EVENTS:
            self._hear(message["method"], message["params"])

    def _hear(self, name: str, told: dict[str, Any]) -> None:
        exchange = self._open.get(key := told["requestId"])
        if exchange and (response := told.get("response") or told.get("redirectResponse")):
            exchange.answered(response)
        if exchange and "response" not in told:
            exchange.ended_s, exchange.failure = exchange.zero_s + told["timestamp"], told.get("errorText", "")
            exchange.size += int(told.get("encodedDataLength", 0))
            self._ended.append((key, self._open.pop(key)))
        if name == _EVENTS[0] and len(self.events) + len(self._open) < _MOST:
            self._begin(key, told)

    def _begin(self, key: str, told: dict[str, Any]) -> None:
        """The browser asks for an icon, and for leave to ask, of its own accord."""
        url, kind = without_login(told["request"]["url"]), told.get("type", "other").lower()
        if url.startswith("http") and kind != "preflight" and not url.endswith("/favicon.ico"):
            asked = next((value for name, value in told["request"]["headers"].items() if name.lower() == "range"), "")
            span = re.fullmatch(r"bytes=([0-9]{1,18})-([0-9]{1,18})", asked)
            began_s = told["wallTime"] - self.clock.stamp_zero_s
            bounds = (int(span[1]), int(span[2])) if span else None
            self._open[key] = _Exchange(url, kind, bounds, began_s - told["timestamp"], began_s)


def until(requests: Iterable[Request], end_s: float) -> list[Request]:
    """As they stood at this time. The browser goes on for a moment, while its last notes are read."""
    found = []
    for request in (request for request in requests if request.began_s < end_s):
        heard = request if (request.first_byte_s or 0) <= end_s else replace(request, first_byte_s=None)
        found.append(heard if heard.time_s <= end_s else replace(heard, time_s=end_s, status=0, bytes=0))
    return found
