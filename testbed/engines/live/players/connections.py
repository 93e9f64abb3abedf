"""The built-in HTTP player's connections, and its clock."""

import asyncio
import errno
from base64 import b64encode
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import unquote_to_bytes, urlsplit

import aiohttp
from yarl import URL

from testbed.media.probing import probe
from testbed.network.clock import Clock
from testbed.protocols.presentation import Content
from testbed.streaming.http.fetching import Fetcher, Transfer


class Connections(Fetcher):
    """Close `http` afterwards."""

    def __init__(self, url: str, clock: Clock, end_s: float) -> None:
        super().__init__(url)
        self._clock, self._end_s = clock, end_s
        login = urlsplit(url).netloc.rpartition("@")[0]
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

    async def post(self, url: str, message: Mapping[str, object]) -> Any:
        with suppress(aiohttp.ClientError, OSError, ValueError, RuntimeError):
            async with self.http.post(url, json=message) as response:
                return await response.json()

    async def _get(self, transfer: Transfer) -> None:
        try:
            address = URL(transfer.address, encoded=True)
            async with self.http.get(address, headers=transfer.asking, allow_redirects=False) as response:
                transfer.begin(self.now(), response.status, response.headers)
                async for chunk in response.content.iter_any():
                    if not transfer.take(chunk):
                        break
                transfer.status = response.status
                transfer.packed_bytes = response.content_length if "Content-Encoding" in response.headers else None
        except (aiohttp.ClientError, ValueError) as error:
            transfer.error = str(error) or type(error).__name__
            transfer.timed_out = getattr(error, "errno", None) == errno.ETIMEDOUT
