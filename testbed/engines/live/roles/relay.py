"""The agent that carries a browser's connections into a client's namespace, and on to the origin.

They come in over a Unix socket in the run's folder, so no interface of the host is touched.
"""

import asyncio
import os
import socket
from contextlib import suppress
from pathlib import Path

from testbed.engines.live.channel import ClosedError
from testbed.engines.live.roles.event_loop import until_stopped
from testbed.engines.live.roles.role import Role
from testbed.scenario.protocols import HTTP_PORT

AGENT = f"{__name__}:run"
# A connection to the second ends the run.
REQUESTS, DONE = "requests.sock", "done.sock"
# Small, so that the relay fetches little that the browser has not yet taken.
_BUFFER_BYTES = 16 << 10


def run(role: Role) -> None:
    os.chdir(role.job.folder.path)

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        with suppress(OSError, asyncio.CancelledError):
            far = await asyncio.open_connection(role.topology.server_address, HTTP_PORT, limit=_BUFFER_BYTES)
            await asyncio.gather(_pump(reader, far[1]), _pump(far[0], writer))
        writer.close()

    async def serve() -> None:
        done = asyncio.Event()
        await asyncio.start_unix_server(carry, REQUESTS, limit=_BUFFER_BYTES)
        await asyncio.start_unix_server(lambda *_: done.set(), DONE)
        clock = role.ready()

        async def end() -> None:
            with suppress(TimeoutError):
                await asyncio.wait_for(done.wait(), role.settings.duration_s - clock.now())

        if await until_stopped(role, clock, end()):
            raise ClosedError("stopped")

    try:
        asyncio.run(serve())
    finally:
        for name in (REQUESTS, DONE):
            Path(name).unlink(missing_ok=True)


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    writer.transport.set_write_buffer_limits(_BUFFER_BYTES)
    with suppress(OSError):
        while data := await reader.read(_BUFFER_BYTES):
            writer.write(data)
            await writer.drain()
    writer.close()
