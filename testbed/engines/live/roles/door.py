"""The agent that lets a process of the user's own terminal into a client's namespaces, until that ends."""

import os
import select
import socket
from contextlib import suppress
from pathlib import Path

from testbed.engines.live.channel import ClosedError
from testbed.engines.live.entering import DOOR, SPACES
from testbed.engines.live.roles.role import Role

AGENT = f"{__name__}:run"


def run(role: Role) -> None:
    # The guest has no capabilities, and so no raw socket to ping with.
    with suppress(OSError):
        Path("/proc/sys/net/ipv4/ping_group_range").write_text(f"{os.getgid()} {os.getgid()}")
    # A socket's path may be only 107 bytes long.
    os.chdir(role.job.folder.path)
    with socket.socket(socket.AF_UNIX) as door:
        door.bind(DOOR)
        door.listen()
        clock = role.ready()

        def comes(handle: socket.socket) -> bool:
            left_s = max(0.0, role.settings.duration_s - clock.now())
            ready = select.select([handle.fileno(), role.channel.fileno()], (), (), left_s)[0]
            if role.channel.fileno() in ready:
                raise ClosedError("stopped")
            return bool(ready)

        if comes(door):
            with door.accept()[0] as guest:
                Path(DOOR).unlink()
                socket.send_fds(guest, [b"!"], [os.open(f"/proc/self/ns/{name}", os.O_RDONLY) for name in SPACES])
                comes(guest)
