"""The agent that serves users' own pages, each with its folder, from the server's end of the link."""

import asyncio
from pathlib import Path

from aiohttp import web

from testbed.engines.http_origin import TYPES
from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.origin import listen
from testbed.engines.live.roles.role import Role
from testbed.engines.user_code.served import ServedFiles
from testbed.network.topology import SERVER
from testbed.scenario.pages import PAGE_PORT


def run(role: Role) -> None:
    addresses = {SERVER: role.topology.server_address, **role.topology.addresses}
    folders = {addresses[name]: Path(page.file).parent for name, page in role.settings.pages.items() if page.file}
    served = ServedFiles(role.job)

    async def send(request: web.Request) -> web.StreamResponse:
        folder = folders.get(request.remote or "")
        path = _file(folder, request.match_info["path"])
        served.add(folder, request.match_info["path"], path)
        if not path:
            raise web.HTTPNotFound
        return web.FileResponse(path, headers={"Content-Type": TYPES[path.suffix]} if path.suffix in TYPES else None)

    async def serve() -> None:
        application = web.Application()
        application.router.add_get("/{path:.*}", send)
        runner = await listen(application, role.topology.server_address, PAGE_PORT)
        # The server's own page is fetched before time 0.
        await until_stopped(role, await asyncio.to_thread(role.ready))
        await runner.cleanup()

    asyncio.run(serve())
    served.write()


def _file(folder: Path | None, name: str) -> Path | None:
    """Nothing above the folder, and nothing hidden, such as .env or .git."""
    parts = name.split("/")
    if not folder or any(part.startswith(".") for part in parts):
        return None
    try:
        path = folder.joinpath(*parts)
        return next(filter(Path.is_file, (path, path / "index.html")), None)
    except (OSError, ValueError):
        return None
