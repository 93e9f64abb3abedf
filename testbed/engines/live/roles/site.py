"""The agent that serves users' own pages, each with its folder, from the server's end of the link."""

import asyncio
from pathlib import Path

from aiohttp import web

from testbed.engines import withheld_files
from testbed.engines.http_origin import TYPES
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.origin import file_response, listen
from testbed.engines.live.roles.role import Role
from testbed.engines.user_code.served import ServedFiles
from testbed.network.topology import SERVER
from testbed.scenario.pages import PAGE_PORT
from testbed.scenario.served_folder import ServedFolder


def run(role: Role) -> Message:
    addresses = {SERVER: role.topology.server_address, **role.topology.addresses}
    folders = {}
    for name, page in role.settings.pages.items():
        if page.file:
            folders[addresses[name]] = ServedFolder(Path(page.file).parent, role.settings.script_files)
    served = ServedFiles(role.job)

    async def send(request: web.Request) -> web.StreamResponse:
        if not (folder := folders.get(request.remote or "")):
            raise web.HTTPNotFound
        name = request.match_info["path"]
        if not folder.find(name) and folder.find(f"{name}/index.html"):
            name += "/index.html"
        found = folder.find(name)
        served.add(folder.folder, name, found if isinstance(found, Path) else None)
        response = file_response(folder, name)
        if content_type := TYPES.get(Path(name).suffix):
            response.content_type = content_type
        return response

    async def serve() -> None:
        application = web.Application()
        application.router.add_get("/{path:.*}", send)
        runner = await listen(application, role.topology.server_address, PAGE_PORT)
        # The server's own page is fetched before time 0.
        await until_stopped(role, await asyncio.to_thread(role.ready))
        await runner.cleanup()

    asyncio.run(serve())
    served.write()
    failures, warnings = withheld_files.problems_of(folders.values())
    return {"failures": failures, "warnings": warnings}
