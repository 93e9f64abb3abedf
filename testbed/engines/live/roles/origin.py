"""The built-in HTTP origin's agent."""

import asyncio
from pathlib import Path

from aiohttp import web

from testbed.engines import http_origin
from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.role import Role
from testbed.engines.live.server_log import SERVER_LOG
from testbed.network.clock import Clock
from testbed.protocols import MalformedError
from testbed.scenario.protocols import HTTP_PORT
from testbed.streaming.http.cap import FEEDBACK_PATH, Viewers

_MAX_BODY_BYTES = 64 * 1024
_CORS = {"Access-Control-Allow-Credentials": "true", "Access-Control-Expose-Headers": "Content-Range, Date"}


async def listen(application: web.Application, host: str, port: int) -> web.AppRunner:
    runner = web.AppRunner(
        application, logger=SERVER_LOG, access_log=None, keepalive_timeout=86_400, shutdown_timeout=0.01
    )
    await runner.setup()
    await web.TCPSite(runner, host, port, backlog=512).start()
    return runner


class Origin:
    """Serves a folder, with byte ranges and keep-alive, and takes viewers' scores."""

    def __init__(self, folder: Path, capping: bool) -> None:
        self.clock: Clock | None = None
        self.viewers = Viewers(capping)
        self._folder = folder

    async def start(self, host: str, port: int) -> web.AppRunner:
        application = web.Application(client_max_size=_MAX_BODY_BYTES)
        application.router.add_post(FEEDBACK_PATH, self._on_feedback)
        application.router.add_options("/{path:.*}", self._on_preflight)
        application.router.add_static("/", self._folder)
        application.on_response_prepare.append(self._set_headers)
        return await listen(application, host, port)

    async def _on_preflight(self, request: web.Request) -> web.Response:
        asked = request.headers.get("Access-Control-Request-Headers", "Range")
        return web.Response(headers={"Access-Control-Allow-Headers": asked, "Access-Control-Max-Age": "7200"})

    async def _set_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        """A user's page comes from another origin."""
        if origin := request.headers.get("Origin"):
            response.headers.update(_CORS | {"Access-Control-Allow-Origin": origin})
        if response.status < 300 and (kind := http_origin.TYPES.get(Path(request.path).suffix)):
            response.headers["Content-Type"] = kind

    async def _on_feedback(self, request: web.Request) -> web.Response:
        now_s = self.clock.now() if self.clock else 0.0
        try:
            return web.json_response(text=self.viewers.answer(now_s, request.remote or "", await request.read()))
        except MalformedError as error:
            raise web.HTTPBadRequest(text=str(error)) from None


def run(role: Role) -> None:
    origin = Origin(http_origin.folder_of(role.job), role.settings.server.adaptation != "none")

    async def serve() -> None:
        runner = await origin.start(role.topology.server_address, HTTP_PORT)
        origin.clock = role.ready()
        await until_stopped(role, origin.clock)
        await runner.cleanup()

    asyncio.run(serve())
    http_origin.write_received(origin.viewers, role.job, role.topology.addresses)
