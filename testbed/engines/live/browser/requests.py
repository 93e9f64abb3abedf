"""A page's requests, in all its frames and workers, as the browser's network saw them.

They are heard by the DevTools protocol. Playwright's own events would keep 15 kB of each, and a live stream makes ten a
second.
"""

import json
import re
from base64 import b64decode
from collections import Counter, OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

from testbed import redaction
from testbed.engines.live.browser.own_page import REWRITTEN_HEADER
from testbed.network.clock import Clock
from testbed.redaction import printable
from testbed.results.events import Notice, Request
from testbed.streaming.http.staleness import Staleness
from testbed.streaming.player.session import without_login
from testbed.streaming.watching.offered import MOST_MANIFESTS, Offered

if TYPE_CHECKING:
    from playwright.sync_api import Page

# What a bad link can do to a request. Any other failure is the page's, the server's or the machine's.
BY_THE_LINK = re.compile(
    r"TIMED_OUT|CONNECTION_(RESET|CLOSED|ABORTED)|CONTENT_LENGTH_MISMATCH|INCOMPLETE_CHUNKED|QUIC_|HTTP2_PING_FAILED"
)
# The most that are kept of each class. Each has its own limit, so that a flood of one cannot push out another.
MOST_KEPT = {"media requests": 200_000, "failed media requests": 20_000, "failed requests": 20_000, "requests": 20_000}
# No one URL may use up the limit of its class. Its query does not count, nor do byte ranges of media.
MOST_PER_URL = 5000
# Of media requests, and of others.
MOST_OPEN = 2000
# A longer URL counts as several requests, so that the limits bound memory too.
_USUAL_URL, _LONGEST_URL = 500, 2000
_LONGEST_SEARCHED = 20_000
# Each takes a round trip to the browser.
_MOST_MANIFESTS_AT_ONCE = 20
_DELIVERED = (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT)
_ABANDONED = "net::ERR_ABORTED"
_MAY_BE_MEDIA = ("xhr", "fetch", "media")
_OF_THE_PAGE = ("document", "script", "stylesheet")
_MANIFESTS = (".mpd", ".m3u8")
_MEDIA_FILES = (".ts", ".m4s", ".mp4", ".m4v", ".m4a", ".cmfv", ".cmfa", ".webm", ".aac", ".mp3", ".key")
_BEGAN, _ANSWERED, _DATA_CAME = "Network.requestWillBeSent", "Network.responseReceived", "Network.dataReceived"
_EVENTS = (_BEGAN, _ANSWERED, _DATA_CAME, "Network.loadingFinished", "Network.loadingFailed")
# The browser keeps the latest bodies, of which the manifests are read.
_BUFFERS = {"maxTotalBufferSize": 8 << 20, "maxResourceBufferSize": 4 << 20}
# A page whose last request ended this lately may be about to make its next.
_LATELY_S = 1.0


@dataclass(slots=True)
class _Exchange:
    """Add `zero_s` to a browser's timestamp to get the run's time. A redirect leads from `asked_url` to `url`."""

    url: str
    asked_url: str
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
    has_data: bool = False
    is_live_segment: bool = False
    is_rewritten: bool = False
    decoded_bytes: int = 0

    @property
    def path(self) -> str:
        """Without its query, which may hold a token."""
        return self.url.partition("?")[0]

    @property
    def name(self) -> str:
        return printable(self.path, 200)

    @property
    def is_manifest(self) -> bool:
        return self.path.endswith(_MANIFESTS) or self.mime.endswith(("mpegurl", "dash+xml"))

    @property
    def is_media(self) -> bool:
        """Whether it is for a manifest, a segment or a media file."""
        if self.kind not in _MAY_BE_MEDIA:
            return False
        is_named_so = self.path.endswith(_MEDIA_FILES) or self.mime.startswith(("video/", "audio/"))
        return self.kind == "media" or is_named_so or self.is_manifest or self.is_live_segment

    @property
    def error(self) -> str | None:
        """Why it broke. The page may abandon a request, and the browser drops the body of some refusals."""
        if self.failure in ("", _ABANDONED) or self.status >= HTTPStatus.BAD_REQUEST:
            return None
        return printable(self.failure, 200)

    @property
    def has_failed(self) -> bool:
        return self.status >= HTTPStatus.BAD_REQUEST or self.error is not None

    def answered(self, response: dict[str, Any]) -> None:
        self.status = response["status"]
        self.mime = response["mimeType"].lower()[:100]
        self.is_rewritten = REWRITTEN_HEADER in response.get("headers", ())
        # What has come so far is the head. Of one that was rewritten, the size on the link is not known.
        self.size = 0 if self.is_rewritten else -int(response["encodedDataLength"])
        if timing := response.get("timing"):
            self.first_s = round(self.zero_s + timing["requestTime"] + timing["receiveHeadersEnd"] / 1000, 6)

    def event(self) -> Request:
        times = round(self.ended_s, 6), round(max(0.0, self.began_s), 6), self.first_s
        track = "index" if self.is_manifest else self.kind
        status = 0 if self.failure and self.status < HTTPStatus.BAD_REQUEST else self.status
        size = min(self.size, self.decoded_bytes) if self.is_rewritten else self.size
        # The query can tell renditions apart, so it stays until the event is written.
        return Request(*times, track, self.url, self.span, status, max(0, size), self.error)


class Requests:
    """Made before time 0, and then given the `clock`. Call `settle` now and then.

    One that did not end has no count of bytes. Manifests are read for what is `offered`, and for `staleness` unless
    their URL begins as `own`. `notices` tell of the limits that the page reached.
    """

    def __init__(self, page: "Page", own: tuple[str, ...] = ()) -> None:
        self.events: list[Request] = []
        self.notices: list[Notice] = []
        self.staleness = Staleness()
        self.offered = Offered()
        self.clock = Clock(0.0)
        self._own = own
        self._open_media = OrderedDict[str, _Exchange]()
        self._open_others = OrderedDict[str, _Exchange]()
        self._unread: dict[str, tuple[str, _Exchange]] = {}
        self._kept = Counter[str]()
        self._kept_by_url = Counter[tuple[str, str]]()
        self._limits_reached: set[str] = set()
        # The first refusal of media, of the page's own files, and of anything else that it asked for.
        self._refusals = ["", "", ""]
        self._broken = ""
        self._latest: _Exchange | None = None
        self._session = session = page.context.new_cdp_session(page)
        for name in _EVENTS:
            session.on(name, partial(self._hear, name))
        # Only these have the cookies.
        session.on("Network.requestWillBeSentExtraInfo", _learn_headers)
        session.on("Network.responseReceivedExtraInfo", _learn_headers)
        session.on("Target.attachedToTarget", self._join_worker)
        session.on("Target.receivedMessageFromTarget", self._hear_worker)
        session.send("Network.enable", _BUFFERS)
        session.send("Target.setAutoAttach", {"autoAttach": True, "waitForDebuggerOnStart": False, "flatten": False})

    @property
    def refused(self) -> str:
        """The first request that failed through no fault of the link. One for media comes before any other."""
        return next(filter(None, self._refusals), "")

    def settle(self) -> None:
        """Reads the manifests that have come. Bodies have to be asked for, which is too slow for a listener."""
        unread, self._unread = self._unread, {}
        for key, exchange in unread.values():
            self._read_manifest(key, exchange)

    def awaited(self, time_s: float) -> str:
        """What the link may have kept from the page until this time."""
        for exchange in (*self._open_media.values(), *self._open_others.values()):
            if self._is_needed(exchange) and not _is_left_unread(exchange, time_s):
                return exchange.name
        if self._broken:
            return self._broken
        latest = self._latest
        if latest and latest.ended_s > time_s - _LATELY_S and not self.refused:
            return latest.name
        return ""

    def finish(self, end_s: float) -> list[Request]:
        still_open = (*self._open_media.values(), *self._open_others.values())
        cut = [replace(exchange, ended_s=end_s, status=_refusal(exchange), size=0).event() for exchange in still_open]
        return until([*self.events, *cut], end_s)

    def _is_needed(self, exchange: _Exchange) -> bool:
        """Whether playback may depend on it. It does not on a URL that has answered before, such as a heartbeat's."""
        if exchange.is_media or exchange.kind in _OF_THE_PAGE:
            return True
        answers = self._kept_by_url["requests", exchange.path] + self._kept_by_url["failed requests", exchange.path]
        return exchange.kind in _MAY_BE_MEDIA and not answers

    def _read_manifest(self, key: str, exchange: _Exchange) -> None:
        from playwright.sync_api import Error

        is_wanted = self.offered.wants(exchange.asked_url)
        if not (is_wanted or self.offered.has_read(exchange.asked_url)):
            text = f"the page fetched over {MOST_MANIFESTS} manifests, and the renditions of later ones are unknown"
            self._reach(exchange.ended_s, text)
        may_go_stale = not exchange.url.startswith(self._own)
        if not (is_wanted or may_go_stale):
            return
        try:
            told = self._session.send("Network.getResponseBody", {"requestId": key})
        except Error:
            return
        data = b64decode(told["body"]) if told["base64Encoded"] else told["body"].encode(errors="replace")
        now_unix_s = self.clock.epoch_s + exchange.ended_s
        if is_wanted:
            self.offered.read(exchange.url, data, now_unix_s, exchange.asked_url)
        if may_go_stale:
            self.staleness.read(exchange.url, data, exchange.began_s, exchange.ended_s, now_unix_s)

    def _join_worker(self, told: dict[str, Any]) -> None:
        """It may have begun by now, so its first requests can be missed. So can the end of that for its script."""
        from playwright.sync_api import Error

        key = told["targetInfo"]["targetId"]
        if script := self._open_others.get(key):
            script.ended_s = self.clock.now()
            script.status = HTTPStatus.OK.value
            self._end(key, script)
        message = json.dumps({"id": 0, "method": "Network.enable", "params": _BUFFERS})
        with suppress(Error):
            self._session.send("Target.sendMessageToTarget", {"sessionId": told["sessionId"], "message": message})

    def _hear_worker(self, told: dict[str, Any]) -> None:
        if (message := json.loads(told["message"])).get("method") in _EVENTS:
            self._hear(message["method"], message["params"])

    def _hear(self, name: str, told: dict[str, Any]) -> None:
        key = told["requestId"]
        exchange = self._open_media.get(key) or self._open_others.get(key)
        if exchange and name == _DATA_CAME:
            exchange.has_data = True
            exchange.decoded_bytes += told.get("dataLength", 0)
        elif exchange and name == _ANSWERED:
            exchange.answered(told["response"])
            if _refusal(exchange):
                self._take_refusal(exchange)
        elif exchange:
            if redirect := told.get("redirectResponse"):
                exchange.answered(redirect)
            exchange.ended_s = exchange.zero_s + told["timestamp"]
            exchange.failure = told.get("errorText", "")
            exchange.size += int(told.get("encodedDataLength", 0))
            self._end(key, exchange)
        if name == _BEGAN:
            self._begin(key, told, exchange.asked_url if exchange else "")

    def _begin(self, key: str, told: dict[str, Any], asked_url: str) -> None:
        """The browser asks for an icon, and for leave to ask, of its own accord."""
        _learn_request(told["request"])
        url = without_login(told["request"]["url"])[:_LONGEST_URL]
        kind = told.get("type", "other").lower()
        if not url.startswith("http") or kind == "preflight" or url.endswith("/favicon.ico"):
            return
        began_s = told["wallTime"] - self.clock.stamp_zero_s
        span = _span(told["request"]["headers"])
        exchange = _Exchange(url, asked_url or url, kind, span, began_s - told["timestamp"], began_s)
        exchange.is_live_segment = self.staleness.is_segment(exchange.asked_url)
        waiting = self._open_media if exchange.is_media else self._open_others
        waiting[key] = exchange
        if len(waiting) > MOST_OPEN:
            waiting.popitem(last=False)
            self._reach(began_s, f"the page had over {MOST_OPEN} requests open at once, and the oldest are left out")

    def _end(self, key: str, exchange: _Exchange) -> None:
        self._open_media.pop(key, None)
        self._open_others.pop(key, None)
        self._judge(exchange)
        self._keep(exchange)
        if exchange.is_media and exchange.is_manifest:
            self._await_reading(key, exchange)
        elif exchange.status in _DELIVERED and self.staleness.is_segment(exchange.asked_url):
            self.staleness.delivered()

    def _judge(self, exchange: _Exchange) -> None:
        """Notes what it tells of why the page may not play."""
        if exchange.kind not in (*_OF_THE_PAGE, *_MAY_BE_MEDIA):
            return
        is_needed = self._is_needed(exchange)
        if is_needed:
            self._latest = exchange
        if BY_THE_LINK.search(exchange.failure):
            if is_needed:
                self._broken = f"{exchange.name}, which failed with {exchange.failure}"
        elif exchange.error:
            self._take_refusal(exchange)

    def _take_refusal(self, exchange: _Exchange) -> None:
        """An error status counts as soon as it comes, since the page may never read the body."""
        if exchange.is_media:
            rank = 0
        elif exchange.kind in _OF_THE_PAGE:
            rank = 1
        elif exchange.kind in _MAY_BE_MEDIA:
            rank = 2
        else:
            return
        self._refusals[rank] = self._refusals[rank] or f"{exchange.name} gave {exchange.error or exchange.status}"
        if exchange.status == HTTPStatus.NOT_FOUND and self.staleness.is_segment(exchange.asked_url):
            self.staleness.missing(exchange.began_s, exchange.first_s or self.clock.now())

    def _keep(self, exchange: _Exchange) -> None:
        group = "media requests" if exchange.is_media else "requests"
        if exchange.has_failed:
            group = f"failed {group}"
        # A live playlist, or a file that is read by byte ranges, is rightly asked for again and again.
        most_of_url = MOST_KEPT[group] // 2 if group == "media requests" else MOST_PER_URL
        if self._kept[group] >= MOST_KEPT[group]:
            self._reach(exchange.ended_s, f"the page made over {MOST_KEPT[group]} {group}, and later ones are left out")
        elif self._kept_by_url[group, exchange.path] >= most_of_url:
            text = f"the page made over {most_of_url} {group} for one URL, and later ones are left out"
            self._reach(exchange.ended_s, text)
        else:
            weight = 1 + len(exchange.url) // _USUAL_URL
            self._kept[group] += weight
            self._kept_by_url[group, exchange.path] += weight
            self.events.append(exchange.event())

    def _await_reading(self, key: str, exchange: _Exchange) -> None:
        """Of several copies of a manifest, the latest is read."""
        if exchange.status != HTTPStatus.OK or exchange.failure:
            return
        name = self.offered.name_of(exchange.asked_url)
        if name in self._unread or len(self._unread) < _MOST_MANIFESTS_AT_ONCE:
            self._unread[name] = key, exchange
        else:
            text = f"the page fetched over {_MOST_MANIFESTS_AT_ONCE} manifests at once, and the rest are not read"
            self._reach(exchange.ended_s, text)

    def _reach(self, time_s: float, text: str) -> None:
        if text not in self._limits_reached:
            self._limits_reached.add(text)
            self.notices.append(Notice(round(max(0.0, time_s), 6), text, "request_limit"))


def _learn_request(request: dict[str, Any]) -> None:
    """A page gets tokens as it runs. They are known once it sends them, and are then redacted in its console too."""
    if request["url"].startswith("http"):
        redaction.PROCESS.learn(request["url"][:_LONGEST_SEARCHED])
        redaction.PROCESS.learn(request.get("postData", "")[:_LONGEST_SEARCHED])
        _learn_headers(request)


def _learn_headers(message: dict[str, Any]) -> None:
    redaction.PROCESS.learn_headers(message["headers"])


def _span(headers: dict[str, str]) -> tuple[int, int] | None:
    asked = next((value for name, value in headers.items() if name.lower() == "range"), "")
    span = re.fullmatch(r"bytes=([0-9]{1,18})-([0-9]{1,18})", asked)
    return (int(span[1]), int(span[2])) if span else None


def _refusal(exchange: _Exchange) -> int:
    """A refusal whose body the page never reads does not end, but has its status."""
    return exchange.status if exchange.status >= HTTPStatus.BAD_REQUEST else 0


def _is_left_unread(exchange: _Exchange, time_s: float) -> bool:
    """Whether the server has answered a `fetch` whose body the page does not read, so that it never ends."""
    if exchange.kind != "fetch" or exchange.first_s is None:
        return False
    return bool(_refusal(exchange)) or (not exchange.has_data and exchange.first_s < time_s - _LATELY_S)


def until(requests: Iterable[Request], end_s: float) -> list[Request]:
    """As they stood at this time. The browser goes on for a moment, while its last notes are read."""
    found = []
    for request in requests:
        if request.began_s >= end_s:
            continue
        heard = request if (request.first_byte_s or 0) <= end_s else replace(request, first_byte_s=None)
        found.append(heard if heard.time_s <= end_s else replace(heard, time_s=end_s, status=0, bytes=0, error=None))
    return found
