"""Signalling with a WHEP server, across the link. The browser's loop goes on meanwhile."""

import asyncio
import errno
import threading
from base64 import b64encode
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

import aiohttp

from testbed.engines.live.browser.visit import name_of
from testbed.errors import Error
from testbed.redaction import printable
from testbed.streaming.player.session import without_login

SDP, MOST_BYTES = "application/sdp", 1 << 16
# What a server says of a stream that is yet to begin.
NOT_YET = (404, 409, 503)
_HANG_UP_S = 1.0
_MENDS = {
    401: "write its login as user:password@ before the host, or a token as :token@",
    403: "check the login or the token",
    404: "check the address, and that the stream is being published",
    405: "give the stream's WHEP address, which often ends with /whep",
}


class SignallingError(Error):
    """The call cannot be set up. That is the player's failure, of this `kind`, and does not fail the run."""

    def __init__(self, cause: str, mend: str, kind: str) -> None:
        super().__init__(cause, mend)
        self.kind = kind


class Reply(NamedTuple):
    """The status is 0 if the link broke the request. `place` is where the session is ended."""

    status: int
    text: str
    place: str = ""


class Whep:
    """A login in the address is sent as Basic; a password with no user, as a Bearer token."""

    def __init__(self, url: str) -> None:
        parts, self._url, self.name = urlsplit(url), without_login(url), name_of(url)
        user, password, self._login = unquote(parts.username or ""), unquote(parts.password or ""), {}
        if user or password:
            basic = b64encode(f"{user}:{password}".encode()).decode()
            self._login = {"Authorization": f"Basic {basic}" if user else f"Bearer {password}"}

    def post(self, offer: str) -> Future[Reply]:
        """Its result raises SignallingError if there is no such server."""
        reply: Future[Reply] = Future()

        def work() -> None:
            try:
                reply.set_result(asyncio.run(self._post(offer)))
            except Exception as error:
                reply.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        return reply

    def refusal(self, reply: Reply) -> SignallingError:
        said = printable(" ".join(reply.text.split()), 200) if not reply.text.lstrip().startswith("<") else ""
        mend = _MENDS.get(reply.status, "check the address, and the server's log")
        if reply.status < 300:
            return SignallingError(f"{self.name} answers, but not with SDP", _MENDS[405], "not_whep")
        cause = f"the WHEP server at {self.name} says {reply.status}"
        if said:
            cause += f": {said}"
        return SignallingError(cause, mend, "http_error")

    def hang_up(self, place: str) -> None:
        """The login goes only to the server that it was given for."""

        async def delete() -> None:
            login = self._login if urlsplit(place)[:2] == urlsplit(self._url)[:2] else {}
            with suppress(aiohttp.ClientError, TimeoutError):
                async with asyncio.timeout(_HANG_UP_S), aiohttp.request("DELETE", place, headers=login):
                    pass

        # Playwright has an event loop in this thread.
        (thread := threading.Thread(target=lambda: asyncio.run(delete()), daemon=True)).start()
        thread.join(_HANG_UP_S)

    async def _post(self, offer: str) -> Reply:
        headers, forever = {"Content-Type": SDP, **self._login}, aiohttp.ClientTimeout()
        try:
            async with aiohttp.request("POST", self._url, data=offer, headers=headers, timeout=forever) as answer:
                body = b""
                while len(body) < MOST_BYTES and (part := await answer.content.read(MOST_BYTES)):
                    body += part
                place = urljoin(str(answer.url), answer.headers["Location"]) if "Location" in answer.headers else ""
                return Reply(answer.status, body.decode(errors="replace"), place)
        except aiohttp.ClientSSLError:
            raise SignallingError(
                f"{self.name} has no certificate that is trusted", "give it one, or use http", "untrusted_certificate"
            ) from None
        except aiohttp.ClientOSError as error:
            if error.errno in (errno.ETIMEDOUT, errno.ECONNRESET):
                return Reply(0, "")
            cause = "refuses connections" if error.errno == errno.ECONNREFUSED else "cannot be reached"
            mend = "start it and check its port; one outside the run needs server: {outside: true}"
            raise SignallingError(f"the WHEP server at {self.name} {cause}", mend, "cannot_connect") from None
        except (aiohttp.ClientError, ValueError) as error:
            raise SignallingError(
                f"{self.name} does not speak WHEP: {type(error).__name__}", _MENDS[405], "not_whep"
            ) from None
