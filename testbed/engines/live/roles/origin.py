"""The built-in HTTP origin's agent."""

import asyncio
import math
from collections import defaultdict
from pathlib import Path

from aiohttp import web

from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.role import Role
from testbed.media import packaging
from testbed.network.clock import Clock
from testbed.results.rows import Adaptation, Feedback
from testbed.scenario.protocols import HTTP_PORT
from testbed.streaming.http.cap import FEEDBACK_PATH, Cap

_MAX_BODY_BYTES = 64 * 1024
TYPES = {
    ".mpd": "application/dash+xml",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4s": "video/mp4",
    ".ts": "video/mp2t",
}
_CORS = {"Access-Control-Allow-Credentials": "true", "Access-Control-Expose-Headers": "Content-Range, Date"}


async def listen(application: web.Application, host: str, port: int) -> web.AppRunner:
    runner = web.AppRunner(application, access_log=None, keepalive_timeout=86_400, shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, host, port, backlog=512).start()
    return runner


class Origin:
    """Serves a folder, with byte ranges and keep-alive, and takes viewers' scores. The logs are by address."""

    def __init__(self, folder: Path, capping: bool) -> None:
        self.clock: Clock | None = None
        self.feedback: defaultdict[str, list[Feedback]] = defaultdict(list)
        self.limits: defaultdict[str, list[Adaptation]] = defaultdict(list)
        self._folder, self._capping = folder, capping
        self._caps: defaultdict[str, Cap] = defaultdict(Cap)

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
        if response.status < 300 and (kind := TYPES.get(Path(request.path).suffix)):
            response.headers["Content-Type"] = kind

    async def _on_feedback(self, request: web.Request) -> web.Response:
        host, now_s = request.remote or "", self.clock.now() if self.clock else 0.0
        try:
            said = await request.json()
            score, fetching_kbps, *rates_kbps = numbers = [
                float(n) for n in (said["vsqm"], said["kbps"], *said["ladder"])
            ]
            if not all(0 <= number < math.inf for number in numbers):
                raise ValueError
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            raise web.HTTPBadRequest(text="expected {vsqm, kbps, ladder}") from None
        self.feedback[host].append(Feedback(now_s, "vsqm", score))
        cap = self._caps[host]
        if self._capping and rates_kbps:
            before = cap.limit_kbps
            cap.heard(score, fetching_kbps, rates_kbps)
            if cap.limit_kbps != before:
                self.limits[host].append(Adaptation(now_s, None, "cap", cap.limit_kbps or max(rates_kbps), None, None))
        return web.json_response({"max_kbps": cap.limit_kbps})


def run(role: Role) -> None:
    settings = role.settings
    if settings.server.folder:
        folder = Path(settings.server.folder)
    else:
        # Long enough that no player runs out of things to fetch before the run ends.
        length_s = settings.duration_s + max(client.max_buffer_s for client in settings.clients)
        folder = packaging.package(role.job.clips, settings.media.segment_s, length_s)
    origin = Origin(folder, settings.server.adaptation != "none")

    async def serve() -> None:
        runner = await origin.start(role.topology.server_address, HTTP_PORT)
        origin.clock = role.ready()
        await until_stopped(role, origin.clock)
        await runner.cleanup()

    asyncio.run(serve())
    for client in settings.clients:
        address, files = role.topology.addresses[client.name], role.job.folder.host(client.name, create=True)
        files.write_received([entry for entry in origin.feedback[address] if entry.time_s < settings.duration_s], [])
        if origin.limits[address]:
            files.write_adaptations(origin.limits[address])
