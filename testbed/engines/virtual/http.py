"""The built-in HTTP player on the virtual clock."""

import json
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from itertools import count
from typing import Any
from urllib.parse import urlsplit

from testbed.engines import endpoints
from testbed.engines.http_player import HttpPlayer
from testbed.engines.virtual.agenda import Resume, wait
from testbed.engines.virtual.http_messages import Reader, pack
from testbed.engines.virtual.origin import Origin
from testbed.engines.virtual.sockets import FIRST_PORT, Socket, socket_pair
from testbed.engines.virtual.world import EPOCH_S, World
from testbed.protocols.presentation import Content
from testbed.results.events import event_line
from testbed.scenario.endpoints import Client
from testbed.scenario.protocols import HTTP_PORT
from testbed.streaming.http.fetching import Fetcher, Transfer
from testbed.streaming.player.session import RefusedError
from testbed.streaming.tcp.connection import Ending

_USUAL = {"Accept": "*/*", "Accept-Encoding": "gzip, deflate", "User-Agent": "qoe-testbed/virtual"}
_PORTS = 65536 - FIRST_PORT


class _EndedError(Exception):
    """The connection ended before the answer was whole."""

    def __init__(self, ending: Ending) -> None:
        super().__init__(ending.value)
        self.ending = ending


class Viewer:
    def __init__(self, world: World, client: Client, origin: Origin) -> None:
        url = world.settings.server.built_in_url(world.topology.server_address)
        connections = _Connections(world, url, world.topology.addresses[client.name], origin)
        rule = endpoints.open_rule(world.job, client, world.files)
        self._player = HttpPlayer(world.settings, client, url, rule, connections, EPOCH_S)
        self._world, self._path = world, world.job.folder.host(client.name, create=True).events
        self._playing = True
        world.agenda.start(client.start_s, self._play())
        world.endings.append(self._finish)
        self._plan_report()

    async def _play(self) -> None:
        await self._player.play()
        self._finish(now_s := self._world.agenda.now_s)
        if not self._player.has_failed:
            self._world.leave(now_s)

    def _plan_report(self) -> None:
        if (due_s := next(self._player.reports_s, None)) is not None:
            self._world.agenda.at(due_s, self._report)

    def _report(self, now_s: float) -> None:
        if self._playing:
            self._world.agenda.start(now_s, self._player.report(now_s))
            self._plan_report()

    def _finish(self, now_s: float) -> None:
        if self._playing:
            self._playing = False
            self._path.write_text("".join(map(event_line, self._player.events())), encoding="utf-8", newline="\n")


class _Connections(Fetcher):
    """As in a live run, a request takes the connection that has been idle longest, or opens one."""

    def __init__(self, world: World, url: str, address: str, origin: Origin) -> None:
        super().__init__(url)
        self._world, self._address, self._origin = world, address, origin
        self._idle: deque[Socket] = deque()
        self._opened = count()

    def now(self) -> float:
        return self._world.agenda.now_s

    async def sleep(self, seconds: float) -> None:
        await wait(lambda resume: resume(self.now() + seconds, None))

    async def probe(self, data: bytes, duration_s: float) -> Content | None:
        from testbed.media.probing import probe

        return probe(data, duration_s)

    async def post(self, url: str, message: Mapping[str, object]) -> Any:
        body, answer = json.dumps(message).encode(), bytearray()
        headers = {"Content-Length": len(body), "Content-Type": "application/json"}
        try:
            await self._exchange(_request("POST", url, headers) + body, lambda *_: None, answer.extend)
        except _EndedError:
            return None
        return json.loads(answer)

    async def _get(self, transfer: Transfer) -> None:
        request = _request("GET", transfer.address, transfer.asking)
        try:
            transfer.status = await self._exchange(request, transfer.begin, transfer.take)
        except _EndedError as error:
            transfer.error = error.ending.value
            transfer.timed_out = error.ending is Ending.TIMED_OUT

    async def _exchange(
        self, request: bytes, begin: Callable[[float, int, dict[str, str]], None], take: Callable[[bytes], object]
    ) -> int:
        """Gives the status. What `take` raises is raised here, and _EndedError if the connection breaks."""
        socket = self._take_connection()
        status = 0

        def on_head(now_s: float, words: list[str], headers: dict[str, str]) -> None:
            nonlocal status
            begin(now_s, status := int(words[1]), headers)

        def read(reader: Reader, resume: Resume, now_s: float, data: bytes) -> None:
            try:
                reader.feed(now_s, data)
            except RefusedError as error:
                socket.reset(now_s)
                resume(now_s, error)

        def ask(resume: Resume) -> None:
            socket.on_data = partial(read, Reader(on_head, take, lambda now_s: resume(now_s, None)), resume)
            socket.on_end = lambda now_s, ending: resume(now_s, _EndedError(ending))
            socket.write(self.now(), request)

        if error := await wait(ask):
            raise error
        socket.on_end = None
        self._idle.append(socket)
        return status

    def _take_connection(self) -> Socket:
        while self._idle:
            socket = self._idle.popleft()
            if not socket.connection.ending:
                return socket
        near, far = socket_pair(self._world, (self._address, FIRST_PORT + next(self._opened) % _PORTS), HTTP_PORT)
        self._origin.accept(far)
        near.open(self.now())
        return near


def _request(method: str, url: str, headers: Mapping[str, object]) -> bytes:
    parts = urlsplit(url)
    target = (parts.path or "/") + f"?{parts.query}" * bool(parts.query)
    return pack(f"{method} {target} HTTP/1.1", {"Host": parts.netloc, **_USUAL, **headers})
