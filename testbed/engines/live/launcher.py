"""Starts live runs' sandboxes, by forking one process that has every import done."""

import json
import select
import socket
import subprocess
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict

from testbed.engines.live.channel import Channel, ClosedError
from testbed.errors import MachineError
from testbed.network.topology import Topology
from testbed.processes import start_module

_PATIENCE_S = 300.0


class Launcher:
    def __init__(self) -> None:
        self._requests, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self._process = start_module("testbed.engines.live.sandbox", stdin=theirs, stdout=subprocess.DEVNULL)
        self._lock = threading.Lock()

    @contextmanager
    def sandbox(
        self, topology: Topology, places: Mapping[str, str], bridged: bool, congestion_control: str | None
    ) -> Iterator[dict[str, Channel]]:
        """Gives a channel to each agent, by role. `places` names each role's namespace.

        On leaving, every process, namespace and interface in the sandbox is gone.
        """
        with ExitStack() as ours:
            with ExitStack() as theirs:
                pairs = [socket.socketpair() for _ in range(len(places) + 1)]
                near = [ours.enter_context(pair[0]) for pair in pairs]
                far = [theirs.enter_context(pair[1]).fileno() for pair in pairs]
                request = {
                    "topology": asdict(topology),
                    "places": list(places.values()),
                    "bridged": bridged,
                    "congestion_control": congestion_control,
                }
                try:
                    with self._lock:
                        socket.send_fds(self._requests, [json.dumps(request).encode()], far)
                except OSError as error:
                    raise MachineError(f"the process that makes namespaces is gone: {error.strerror}") from None
            lifeline, *agents = near
            ours.callback(_cut, lifeline)
            lifeline.settimeout(_PATIENCE_S)
            try:
                answer = Channel.over(lifeline).receive()
            except ClosedError:
                raise MachineError("the process that makes namespaces ended unexpectedly") from None
            if "cause" in answer:
                raise MachineError(answer["cause"], answer["mend"])
            yield dict(zip(places, map(Channel.over, agents), strict=True))

    def stop(self) -> None:
        """From any thread: every sandbox goes with the launcher."""
        self._process.kill()

    def close(self) -> None:
        self.stop()
        self._process.wait()
        self._requests.close()


def _cut(lifeline: socket.socket) -> None:
    """The far end closes only once all inside has been reaped."""
    with suppress(OSError):
        lifeline.shutdown(socket.SHUT_WR)
        watcher = select.poll()
        watcher.register(lifeline, select.POLLIN)
        while watcher.poll(10_000) and lifeline.recv(4096):
            pass
