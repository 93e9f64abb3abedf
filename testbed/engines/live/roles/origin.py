"""The built-in HTTP origin's agent."""

import asyncio
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

from aiohttp import web

from testbed.engines import http_origin, withheld_files
from testbed.engines.live.channel import Message
from testbed.engines.live.roles import caddy
from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.role import Role
from testbed.engines.live.roles.sockets import socket_overflows
from testbed.engines.live.server_log import SERVER_LOG
from testbed.engines.programme import programme_of
from testbed.network.clock import Clock
from testbed.protocols import MalformedError
from testbed.scenario.protocols import HTTP3, HTTP_PORT
from testbed.scenario.served_folder import ServedFolder, Withheld
from testbed.streaming.http.cap import FEEDBACK_PATH, Viewers
from testbed.streaming.live.broadcast import Broadcast, Chunk

_MAX_BODY_BYTES = 64 * 1024
_CORS = {"Access-Control-Allow-Credentials": "true", "Access-Control-Expose-Headers": "Content-Range, Date"}
_LOOPBACK = "127.0.0.1"


async def listen(application: web.Application, host: str, port: int) -> web.AppRunner:
    runner = web.AppRunner(
        application, logger=SERVER_LOG, access_log=None, keepalive_timeout=86_400, shutdown_timeout=0.01
    )
    await runner.setup()
    await web.TCPSite(runner, host, port, backlog=512).start()
    return runner


def file_response(folder: ServedFolder, name: str) -> web.FileResponse:
    """Raises 404 if there is no such file, and 403 if it is withheld."""
    found = folder.find(name)
    if not found:
        raise web.HTTPNotFound
    if isinstance(found, Withheld):
        raise web.HTTPForbidden
    return web.FileResponse(found)


class Origin:
    """Serves a folder, with byte ranges and keep-alive, or else its `broadcast`. It takes viewers' scores.

    `versions` are those of HTTP that each address has used.
    """

    broadcast: Broadcast

    def __init__(self, folder: ServedFolder | None, capping: bool, behind_caddy: bool = False) -> None:
        self.clock = Clock(0.0)
        self.viewers = Viewers(capping)
        self.versions = defaultdict[str, set[str]](set)
        self._folder, self._behind_caddy = folder, behind_caddy

    async def start(self, host: str, port: int) -> web.AppRunner:
        application = web.Application(client_max_size=_MAX_BODY_BYTES)
        application.router.add_post(FEEDBACK_PATH, self._on_feedback)
        application.router.add_options("/{path:.*}", self._on_preflight)
        if self._folder:
            application.router.add_get("/{name:.*}", self._on_file)
        else:
            application.router.add_get("/{name}", self._on_live)
        application.on_response_prepare.append(self._on_response)
        return await listen(application, host, port)

    def _viewer(self, request: web.Request) -> str:
        return request.headers.get(caddy.VIEWER, "") if self._behind_caddy else request.remote or ""

    async def _on_preflight(self, request: web.Request) -> web.Response:
        asked = request.headers.get("Access-Control-Request-Headers", "Range")
        return web.Response(headers={"Access-Control-Allow-Headers": asked, "Access-Control-Max-Age": "7200"})

    async def _on_response(self, request: web.Request, response: web.StreamResponse) -> None:
        used = request.headers.get(caddy.VERSION, "") if self._behind_caddy else "{}.{}".format(*request.version)
        self.versions[self._viewer(request)].add(used.removeprefix("HTTP/").replace("2.0", "2").replace("3.0", "3"))
        # A user's page comes from another origin.
        if origin := request.headers.get("Origin"):
            response.headers.update(_CORS | {"Access-Control-Allow-Origin": origin})
        if response.status < 300 and (kind := http_origin.TYPES.get(Path(request.path).suffix)):
            response.headers["Content-Type"] = kind

    async def _on_feedback(self, request: web.Request) -> web.Response:
        try:
            body = await request.read()
            return web.json_response(text=self.viewers.answer(self.clock.now(), self._viewer(request), body))
        except MalformedError as error:
            raise web.HTTPBadRequest(text=str(error)) from None

    async def _on_file(self, request: web.Request) -> web.StreamResponse:
        assert self._folder
        return file_response(self._folder, request.match_info["name"])

    async def _on_live(self, request: web.Request) -> web.StreamResponse:
        status, chunks = self.broadcast.answer(self.clock.now(), request.match_info["name"], request.query)
        headers = {} if request.path.endswith(".m4s") else {"Cache-Control": "no-cache"}
        if not chunks:
            return web.Response(status=status, headers=headers)
        if chunks[0].due_s == chunks[-1].due_s:
            whole = web.Response(body=b"".join([await self._made(chunk) for chunk in chunks]), headers=headers)
            # A playlist with parts is long, and is fetched for each of them.
            if self.broadcast.programme.low_latency and request.path.endswith(".m3u8"):
                whole.enable_compression()
            return whole
        first, response = await self._made(chunks[0]), web.StreamResponse(headers=headers)
        with suppress(ConnectionError):
            await response.prepare(request)
            if request.method == "GET":
                await response.write(first)
                for chunk in chunks[1:]:
                    await response.write(await self._made(chunk))
        return response

    async def _made(self, chunk: Chunk) -> bytes:
        while (wait_s := chunk.due_s - self.clock.now()) > 0:
            await asyncio.sleep(wait_s)
        return chunk.make(self.clock.now())


def run(role: Role) -> Message:
    server, host = role.settings.server, role.topology.server_address
    programme = programme_of(role.job) if server.is_live else None
    folder = None if programme else http_origin.served_folder(role.job)
    origin = Origin(folder, server.adaptation != "none", server.has_tls)

    async def serve() -> None:
        runner = await (origin.start(_LOOPBACK, 0) if server.has_tls else origin.start(host, HTTP_PORT))
        with ExitStack() as stack:
            upstream = "{}:{}".format(*runner.addresses[0])
            front = stack.enter_context(caddy.before(role, upstream)) if server.has_tls else None
            origin.clock = role.ready()
            if programme:
                origin.broadcast = Broadcast(programme, origin.clock.epoch_s, server.origin(host))
            if front:
                await until_stopped(role, origin.clock, front.watch())
                front.check()
            else:
                await until_stopped(role, origin.clock)
        await runner.cleanup()

    asyncio.run(serve())
    http_origin.write_received(origin.viewers, role.job, role.topology.addresses)
    used = {name: sorted(origin.versions[address]) for name, address in role.topology.addresses.items()}
    failures, warnings = withheld_files.problems_of([folder] if folder else [])
    report: Message = {"http": used, "failures": failures, "warnings": warnings}
    if server.http == HTTP3:
        report["socket_drops"] = socket_overflows()
    return report
