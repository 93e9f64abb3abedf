import asyncio
import socket
import struct

import pytest
from aiohttp import web

from testbed.engines.live.roles.origin import listen


@pytest.mark.parametrize(("fault", "logged"), [(None, []), (RuntimeError("ours"), ["ours"])])
def test_a_player_that_hangs_up_as_its_file_begins_leaves_no_traceback_but_a_fault_does(
    tmp_path, caplog, fault, logged
):
    (tmp_path / "segment").write_bytes(bytes(300_000))

    async def serve():
        player, answered = socket.socket(), asyncio.Event()
        player.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

        async def hang_up(_request, _response):
            player.close()
            answered.set()
            if fault:
                raise fault

        application = web.Application()
        application.router.add_static("/", tmp_path)
        application.on_response_prepare.append(hang_up)
        runner = await listen(application, "127.0.0.1", 0)
        player.connect(runner.addresses[0])
        player.sendall(b"GET /segment HTTP/1.1\r\nHost: origin\r\n\r\n")
        await answered.wait()
        await runner.cleanup()

    asyncio.run(serve())
    assert [str(record.exc_info[1]) for record in caplog.records if record.exc_info] == logged
