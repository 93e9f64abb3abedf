"""The HTTP player's requests, against servers that are not like our origin."""

import asyncio
import gzip
import math
import time

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from testbed.engines.live.players.connections import Connections
from testbed.network.clock import Clock
from testbed.protocols.presentation import Locator
from testbed.streaming.player.session import RefusedError

BODY = bytes(range(100)) * 10


def fetch(respond, path="/a", span=None, login=""):
    """The answer, and the requests as logged."""

    async def handle(request):
        return respond(request)

    async def run():
        async with RawTestServer(handle) as server:
            outside = Connections(f"http://{login}127.0.0.1:{server.port}/", Clock(time.time()), math.inf)
            async with outside.http:
                answer = await outside.fetch("video", Locator(f"http://127.0.0.1:{server.port}{path}", span))
                return answer, outside.requests

    return asyncio.run(run())


def test_a_redirect_is_followed_with_its_cookie_and_the_login_and_gives_the_new_base():
    def respond(request):
        if request.path == "/a":
            return web.Response(status=302, headers={"Location": "b/c?sig=x%2Fy", "Set-Cookie": "seat=1"})
        return web.Response(text=f"{request.raw_path} {request.cookies['seat']} {request.headers['Authorization']}")

    answer, requests = fetch(respond, login="me:p%40ss@")
    assert answer.data == b"/b/c?sig=x%2Fy 1 Basic bWU6cEBzcw==" and answer.url.endswith("/b/c?sig=x%2Fy")
    assert [request.status for request in requests] == [302, 200]


def test_only_what_cannot_be_sent_is_escaped():
    answer, _ = fetch(lambda request: web.Response(text=request.raw_path), "/é 100%/a%20b+c?d=%7E%2F#part")
    assert answer.data == b"/%C3%A9%20100%25/a%20b+c?d=%7E%2F"


def test_a_compressed_body_counts_as_it_crossed_the_link():
    packed = gzip.compress(BODY)
    answer, [request] = fetch(lambda _: web.Response(body=packed, headers={"Content-Encoding": "gzip"}))
    assert answer.data == BODY and answer.size == request.bytes == len(packed)


def test_a_range_that_comes_in_parts_is_put_together():
    def respond(request):
        part = BODY[request.http_range][:300]
        sent = f"bytes {request.http_range.start}-{request.http_range.start + len(part) - 1}/1000"
        return web.Response(status=206, body=part, headers={"Content-Range": sent})

    answer, requests = fetch(respond, span=(150, 1000))
    assert answer.data == BODY[150:] and len(requests) == 3


def test_a_server_that_ignores_ranges_can_give_only_the_start_of_a_file():
    assert fetch(lambda _: web.Response(body=BODY), span=(0, 9))[0].data == BODY[:10]
    with pytest.raises(RefusedError, match="no byte ranges"):
        fetch(lambda _: web.Response(body=BODY), span=(10, 19))


def test_a_request_that_broke_is_logged_with_its_error():
    asked = []

    def respond(request):
        asked.append(request)
        if len(asked) > 1:
            return web.Response(body=BODY)
        return web.Response(body=b"not gzip", headers={"Content-Encoding": "gzip"})

    _, requests = fetch(respond)
    assert [(request.status, bool(request.error)) for request in requests] == [(0, True), (200, False)]
