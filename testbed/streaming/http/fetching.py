"""The HTTP player's requests: redirects, ranges, limits and second tries, and the log of them all."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, urldefrag, urljoin, urlsplit

from testbed.protocols.presentation import FILE_END, MAX_MANIFEST_BYTES, Content, Locator
from testbed.results.events import Request
from testbed.streaming.http.track import Answer, MissingError
from testbed.streaming.player.session import RefusedError, without_login

_TRIES = 3
_RETRY_S = 0.5
_MAX_SEGMENT_BYTES = 1 << 30
_MISSING = (404, 410, 416)
_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})?")
_NO_RANGES = "no byte ranges; use a server that has them, such as the built-in one with server.folder"
_REDIRECTS, _MAX_REDIRECTS = (301, 302, 303, 307, 308), 10


@dataclass(slots=True)
class Transfer:
    """One GET, as far as it has come. `status` is 0 until it is whole. `packed_bytes` is for a compressed body.

    If it broke, `error` says how. One that has `timed_out` was broken by the network.
    """

    url: str
    span: tuple[int, int] | None
    limit_bytes: int
    first_s: float | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray)
    status: int = 0
    packed_bytes: int | None = None
    error: str | None = None
    timed_out: bool = False

    @property
    def address(self) -> str:
        """A signed address must stay as it is written, so only what cannot be sent is escaped."""
        return quote(re.sub("%(?![0-9A-Fa-f]{2})", "%25", urldefrag(self.url).url), safe="%/:?@!$&'()*+,;=[]~")

    @property
    def asking(self) -> dict[str, str]:
        """A range is of the bytes as they are stored."""
        if not self.span:
            return {}
        first, last = self.span
        return {"Range": f"bytes={first}-{last if last < FILE_END else ''}", "Accept-Encoding": "identity"}

    def begin(self, now_s: float, status: int, headers: Mapping[str, str]) -> None:
        self.first_s, self.headers = round(now_s, 6), headers
        sent = _CONTENT_RANGE.match(headers.get("Content-Range", ""))
        if self.span and status in (200, 206) and self.span[0] != (int(sent[1]) if sent else 0):
            self.status = status
            raise RefusedError(f"cannot fetch {self.url}: {_NO_RANGES}", "no_byte_ranges")

    def take(self, chunk: bytes) -> bool:
        """Whether more is wanted."""
        self.body += chunk
        if len(self.body) > self.limit_bytes:
            raise RefusedError(f"{self.url} is over {self.limit_bytes // 10**6} MB", "too_large")
        return not self.span or len(self.body) <= self.span[1] - self.span[0] + 1

    def rest(self) -> tuple[int, int] | None:
        """A server may send less of a range than was asked for."""
        span, sent = self.span, _CONTENT_RANGE.match(self.headers.get("Content-Range", ""))
        if not (span and self.body and sent and sent[3]):
            return None
        first, last = int(sent[2]) + 1, min(span[1], int(sent[3]) - 1)
        return (first, last) if span[0] < first <= last else None


class Fetcher(ABC):
    """A session's `Outside`, which reaches only the host of `url`. An engine gives it a clock and connections."""

    def __init__(self, url: str) -> None:
        self.requests: list[Request] = []
        self._host = urlsplit(url).hostname

    @abstractmethod
    def now(self) -> float: ...

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...

    @abstractmethod
    async def probe(self, data: bytes, duration_s: float) -> Content | None: ...

    @abstractmethod
    async def post(self, url: str, message: Mapping[str, object]) -> Any:
        """JSON both ways. None if that fails."""

    @abstractmethod
    async def _get(self, transfer: Transfer) -> None:
        """Carry it out, and note in it how that went."""

    async def fetch(self, track: str, locator: Locator) -> Answer:
        """What the network breaks is tried again without end."""
        url, span = without_login(locator.url), locator.span
        limit_bytes = _MAX_SEGMENT_BYTES if track in ("video", "audio", "init") else MAX_MANIFEST_BYTES
        body, size, refusals, redirects = bytearray(), 0, 0, 0
        while True:
            if (host := urlsplit(url).hostname) != self._host:
                cause = f"the stream leads to another host, {host}, and a run reaches only its own server"
                raise RefusedError(cause, "other_host")
            transfer = Transfer(url, span, limit_bytes)
            await self._logged(track, transfer)
            status = transfer.status
            if status in _REDIRECTS and "Location" in transfer.headers and redirects < _MAX_REDIRECTS:
                url, redirects = _redirected(url, transfer.headers["Location"]), redirects + 1
            elif status in (200, 206):
                body += transfer.body[: span[1] - span[0] + 1] if span else transfer.body
                size += self.requests[-1].bytes
                if len(body) > _MAX_SEGMENT_BYTES or not (span := transfer.rest()):
                    return Answer(bytes(body), url, size)
            else:
                if not transfer.timed_out:
                    refusals += 1
                # The manifest may still be being written. Any other file that is missing will stay so.
                if (status in _MISSING and track != "manifest") or refusals == _TRIES:
                    raise _refusal(transfer)
                await self.sleep(_RETRY_S)

    async def _logged(self, track: str, transfer: Transfer) -> None:
        began_s = self.now()
        try:
            await self._get(transfer)
        finally:
            times = round(self.now(), 6), round(began_s, 6), transfer.first_s
            size = transfer.packed_bytes or len(transfer.body)
            request = Request(*times, track, transfer.url, transfer.span, transfer.status, size, transfer.error)
            self.requests.append(request)


def _refusal(transfer: Transfer) -> RefusedError:
    if transfer.error:
        # A server may drop a connection because the link held it up.
        return RefusedError(f"cannot fetch {transfer.url}: {transfer.error}", "request_failed", None)
    cause = f"cannot fetch {transfer.url}: status {transfer.status}"
    return MissingError(cause) if transfer.status in _MISSING else RefusedError(cause, "http_error")


def _redirected(url: str, location: str) -> str:
    try:
        return without_login(urljoin(url, location))
    except ValueError:
        raise RefusedError(f"cannot fetch {url}: it is redirected to what is not an address", "bad_redirect") from None
