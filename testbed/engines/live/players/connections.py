"""The built-in HTTP player's requests, and its clock."""

import asyncio
import errno
import re
from base64 import b64encode
from urllib.parse import quote, unquote_to_bytes, urldefrag, urljoin, urlsplit

import aiohttp
from yarl import URL

from testbed.media.probing import probe
from testbed.network.clock import Clock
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


class Connections:
    """A session's `Outside`, which reaches only the host of `url`. Close `http` afterwards."""

    def __init__(self, url: str, clock: Clock, end_s: float) -> None:
        self.requests: list[Request] = []
        self._home, self._clock, self._end_s = urlsplit(url), clock, end_s
        login = self._home.netloc.rpartition("@")[0]
        # Without trust_env, no proxy can lead it away from the link. It never gives up on a slow one.
        self.http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(keepalive_timeout=86_400),
            headers={"Authorization": f"Basic {b64encode(unquote_to_bytes(login)).decode()}"} if login else {},
            cookie_jar=aiohttp.CookieJar(unsafe=True),  # Else it keeps none from a host that has only a number.
            timeout=aiohttp.ClientTimeout(),
            trust_env=False,
        )

    def now(self) -> float:
        return min(self._clock.now(), self._end_s)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def probe(self, data: bytes, duration_s: float) -> Content | None:
        """FFmpeg decodes a first picture, and a large one would hold up the timers."""
        return await asyncio.to_thread(probe, data, duration_s)

    async def fetch(self, track: str, locator: Locator) -> Answer:
        """What the network breaks is tried again without end."""
        url, span = without_login(locator.url), locator.span
        body, size, refusals, redirects = bytearray(), 0, 0, 0
        while True:
            if (host := urlsplit(url).hostname) != self._home.hostname:
                raise RefusedError(f"the stream leads to another host, {host}, and a run reaches only its own server")
            response, part, cause = await self._get(track, url, span)
            status = response.status if response else 0
            if response and status in _REDIRECTS and "Location" in response.headers and redirects < _MAX_REDIRECTS:
                url, redirects = _redirected(url, response.headers["Location"]), redirects + 1
            elif response and status in (200, 206):
                body += part
                size += self.requests[-1].bytes
                if len(body) > _MAX_SEGMENT_BYTES or not (span := _rest(response, span) if part else None):
                    return Answer(bytes(body), url, size)
            else:
                refusals += bool(cause or status)
                # The manifest may still be being written. Any other file that is missing will stay so.
                if (status in _MISSING and track != "manifest") or refusals == _TRIES:
                    error = MissingError if status in _MISSING else RefusedError
                    raise error(f"cannot fetch {url}: {cause or f'status {status}'}")
                await asyncio.sleep(_RETRY_S)

    async def _get(
        self, track: str, url: str, span: tuple[int, int] | None
    ) -> tuple[aiohttp.ClientResponse | None, bytearray, str]:
        """One request. If it broke, there is no response, and a cause unless that was the network."""
        limit = _MAX_SEGMENT_BYTES if track in ("video", "audio", "init") else MAX_MANIFEST_BYTES
        # A range is of the bytes as they are stored.
        headers = (
            {"Range": f"bytes={span[0]}-{span[1] if span[1] < FILE_END else ''}", "Accept-Encoding": "identity"}
            if span
            else {}
        )
        # A signed address must stay as it is written, so only what cannot be sent is escaped.
        address = quote(re.sub("%(?![0-9A-Fa-f]{2})", "%25", urldefrag(url).url), safe="%/:?@!$&'()*+,;=[]~")
        began_s, first_s, status, body, size = self.now(), None, 0, bytearray(), None
        try:
            async with self.http.get(URL(address, encoded=True), headers=headers, allow_redirects=False) as response:
                first_s = round(self.now(), 6)
                sent = _CONTENT_RANGE.match(response.headers.get("Content-Range", ""))
                if span and response.status in (200, 206) and span[0] != (int(sent[1]) if sent else 0):
                    status = response.status
                    raise RefusedError(f"cannot fetch {url}: {_NO_RANGES}")
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > limit:
                        raise RefusedError(f"{url} is over {limit // 10**6} MB")
                    if span and len(body) > span[1] - span[0] + 1:
                        break
                status, size = (
                    response.status,
                    response.content_length if "Content-Encoding" in response.headers else None,
                )
            return response, body[: span[1] - span[0] + 1] if span else body, ""
        except (aiohttp.ClientError, ValueError) as error:
            by_network = getattr(error, "errno", None) == errno.ETIMEDOUT
            return None, body, "" if by_network else str(error) or type(error).__name__
        finally:
            times = round(self.now(), 6), round(began_s, 6), first_s
            self.requests.append(Request(*times, track, url, span, status, size or len(body)))


def _redirected(url: str, location: str) -> str:
    try:
        return without_login(urljoin(url, location))
    except ValueError:
        raise RefusedError(f"cannot fetch {url}: it is redirected to what is not an address") from None


def _rest(response: aiohttp.ClientResponse, span: tuple[int, int] | None) -> tuple[int, int] | None:
    """A server may send less of a range than was asked for."""
    if not span or not (sent := _CONTENT_RANGE.match(response.headers.get("Content-Range", ""))) or not sent[3]:
        return None
    first, last = int(sent[2]) + 1, min(span[1], int(sent[3]) - 1)
    return (first, last) if span[0] < first <= last else None
