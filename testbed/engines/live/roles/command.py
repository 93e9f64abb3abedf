"""Agents that run a user's own program, as the server or as a client."""

import select
import time
from contextlib import suppress
from pathlib import Path

from testbed.engines.live.channel import Message
from testbed.engines.live.program import Program
from testbed.engines.live.roles.role import Role
from testbed.errors import Error
from testbed.network import namespaces

_POLL_S = 0.02
_LISTEN_PATIENCE_S = 60.0
_LISTENING = {"tcp": "0A", "tcp6": "0A", "udp": "07", "udp6": "07"}
_LOOPBACK = ("7F", "00000000000000000000000001000000")


def run_server(role: Role) -> Message:
    server = role.settings.server
    before = _listeners()
    # A server that puts itself in the background stays among this agent's processes, and so is sampled.
    namespaces.adopt_orphans()
    program = Program(role, server.command or ())
    try:
        give_up_s = time.monotonic() + _LISTEN_PATIENCE_S
        while not any(server.port in (None, port) for port, _ in _listeners() - before):
            # A server may put itself in the background, and its first process then ends well.
            if status := program.process.poll():
                raise Error(f"{program.name} ended with status {status} before it listened{program.last_words()}")
            if time.monotonic() > give_up_s:
                where = f"port {server.port}" if server.port else "any port"
                mend = "make it listen on all addresses, or on $server"
                raise Error(f"{program.name} did not listen on {where} within {_LISTEN_PATIENCE_S:g} s", mend)
            role.wait(_POLL_S)
        clock = role.ready()
        select.select([role.channel], (), ())
        return program.report(clock.now(), (0,))
    finally:
        program.stop()


def run_client(role: Role) -> Message:
    client, end_s, clock = role.client, role.settings.duration_s, role.start()
    program = Program(role, client.command or ())
    role.sampler.start(clock)
    try:
        while program.process.poll() is None and (left_s := end_s - clock.now()) > 0:
            role.wait(min(_POLL_S, left_s))
        return program.report(min(end_s, clock.now()), client.exit_ok)
    finally:
        program.stop()


def _listeners() -> set[tuple[int, str]]:
    """The (port, inode) of each socket of this namespace that another host could reach."""
    found = set()
    for table, state in _LISTENING.items():
        with suppress(FileNotFoundError):
            for row in (line.split() for line in Path("/proc/net", table).read_text().splitlines()[1:]):
                address, _, port = row[1].partition(":")
                if row[3] == state and not address.endswith(_LOOPBACK):
                    found.add((int(port, 16), row[9]))
    return found
