"""The launcher's process, and the sandboxes that it forks.

    launcher ── keeper (user namespace) ── init (process 1 of a PID namespace) ── an agent for each role

Network namespaces are held only by init's descriptors and the agents in them. When init ends, the kernel kills all
that it started, and init ends when its lifeline to the orchestrator closes or its parent dies.
"""

import errno
import gc
import json
import os
import signal
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from testbed.engines.live.agent import serve, warm_up
from testbed.engines.live.channel import Channel, ClosedError
from testbed.errors import Error, MachineError, describe_failure
from testbed.network import machine, namespaces, way_out, wiring
from testbed.network.topology import OUTSIDE, Topology

_MAX_REQUEST_BYTES = 200_000
_MAX_DESCRIPTORS = 253


def main() -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    requests = socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    warm_up()
    # Keeps the collector from copying the shared pages, and from pausing an agent to look at them.
    gc.freeze()
    while True:
        data, descriptors, _, _ = socket.recv_fds(requests, _MAX_REQUEST_BYTES, _MAX_DESCRIPTORS)
        if not data:
            return
        connections = [socket.socket(fileno=descriptor) for descriptor in descriptors]
        near, far = socket.socketpair()
        try:
            keeper = _fork(partial(_keep, json.loads(data), connections, far), requests, near)
            far.close()
            if near.recv(1):
                namespaces.map_ids(keeper)
                near.send(b"!")
        except OSError as error:
            _refuse(connections[0], machine.no_namespaces(error))
        for connection in (*connections, near, far):
            connection.close()


def _fork(work: Callable[[], object], *unwanted: socket.socket) -> int:
    pid = os.fork()
    if pid:
        return pid
    try:
        for connection in unwanted:
            connection.close()
        namespaces.die_with_parent()
        work()
    finally:
        os._exit(0)


def _keep(request: dict[str, Any], connections: list[socket.socket], launcher: socket.socket) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    try:
        try:
            namespaces.unshare(namespaces.USER)
        except OSError:
            # Root can do without one.
            if os.geteuid() != 0:
                raise
        else:
            launcher.send(b"?")
            if not launcher.recv(1):
                return
        launcher.close()
        namespaces.unshare(namespaces.PID)
        init = _fork(partial(_init, request, connections))
    except OSError as error:
        _refuse(connections[0], machine.no_namespaces(error, filtered=namespaces.is_filtered()))
        return
    for connection in connections[1:]:
        connection.close()
    os.waitpid(init, 0)


def _init(request: dict[str, Any], connections: list[socket.socket]) -> None:
    lifeline, *agents = connections
    try:
        namespaces.mount_own_proc()
        topology = Topology.from_json(request["topology"])
        spaces = _build(topology, request["bridged"], request["congestion_control"])
        for place in request["places"]:
            with agents.pop(0) as connection:
                _fork(partial(_be_agent, connection, spaces, place), lifeline, *agents)
    except Error as error:
        return _refuse(lifeline, error)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.EPERM, errno.EACCES, errno.ENOSPC, errno.EROFS):
            return _refuse(lifeline, machine.no_namespaces(error))
        return _refuse(lifeline, MachineError(f"cannot build the run's network: {describe_failure(error)}"))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    Channel.over(lifeline).send({"built": True})
    lifeline.recv(1)
    return None


def _build(topology: Topology, bridged: bool, congestion_control: str | None) -> dict[str, int]:
    """The namespaces. With a gateway, this thread stays in the machine's own network."""

    def build() -> dict[str, int]:
        spaces = wiring.build_network(topology, bridged, congestion_control)
        if topology.outside:
            spaces[OUTSIDE] = way_out.build(topology, spaces, congestion_control)
        return spaces

    if not topology.outside:
        return build()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(build).result()


def _be_agent(connection: socket.socket, spaces: dict[str, int], place: str) -> None:
    open_outside = way_out.stay_outside() if place == OUTSIDE else None
    namespaces.enter_network(spaces[place])
    for descriptor in spaces.values():
        os.close(descriptor)
    serve(Channel.over(connection), open_outside)


def _refuse(lifeline: socket.socket, error: Error) -> None:
    with suppress(ClosedError):
        Channel.over(lifeline).send({"cause": error.cause, "mend": error.mend})
