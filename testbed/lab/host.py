"""The process on a lab host, spoken to over its standard streams. It forks an agent for each run.

It ends, with all that it started, when its input ends or the orchestrator has been silent for too long.
"""

import base64
import os
import platform
import select
import shutil
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from testbed.engines.live.agent import serve, warm_up
from testbed.engines.live.channel import Channel, ClosedError, Message
from testbed.errors import Error, describe_failure
from testbed.lab import parcels, router
from testbed.lab.build import code_digest
from testbed.lab.interfaces import InterfaceWatch
from testbed.lab.session import CHUNK_BYTES, GREETING
from testbed.media import cache
from testbed.network import detour, namespaces, wiring
from testbed.network.topology import ROUTER, Topology
from testbed.processes import cores
from testbed.results.problems import Problem


class _Agent:
    """A forked process, the folder for its files, and what happened to the host meanwhile."""

    def __init__(self, work: Callable[[Channel], None], folder: Path, last_try: bool) -> None:
        self.folder, self.last_try = folder, last_try
        self.faults: list[Problem] = []
        self._socket, theirs = socket.socketpair()
        self.channel = Channel.over(self._socket)
        with theirs:
            if not os.fork():
                try:
                    self._socket.close()
                    signal.signal(signal.SIGALRM, signal.SIG_DFL)
                    for descriptor in (0, 1):
                        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
                    work(Channel.over(theirs))
                finally:
                    os._exit(0)

    def end(self, spared: set[int]) -> None:
        """Orphans become this process's children, so going on until there are none ends every descendant."""
        self._socket.close()
        while children := _children() - spared:
            for pid in children:
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
        shutil.rmtree(self.folder, ignore_errors=True)


class HostProcess:
    def __init__(self, folder: Path, silence_s: float, ssh_connection: str) -> None:
        self._channel = Channel.over_files(sys.stdin.buffer, sys.stdout.buffer)
        self._folder, self._silence_s = folder.absolute(), silence_s
        self._store = parcels.Store(folder / "store")
        self._ssh_ends = ssh_connection.split()[::2]
        self._incoming: Path | None = None
        self._agent: _Agent | None = None
        self._sides: list[str] = []
        self._spared: set[int] = set()
        self._watch: InterfaceWatch | None = None
        self._name = ""

    def serve(self) -> None:
        self._expect_word()
        try:
            while True:
                agent, watch = self._agent, self._watch
                own: list[Any] = [agent.channel, *filter(None, [watch])] if agent else []
                ready = select.select([self._channel, *own], (), ())[0]
                if self._channel in ready:
                    self._take(self._channel.receive())
                elif agent and watch and watch in ready:
                    self._note_faults(agent, watch)
                elif agent:
                    self._pass_on(agent)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            self.do_end()
            if self._incoming:
                shutil.rmtree(self._incoming, ignore_errors=True)

    def _expect_word(self) -> None:
        signal.setitimer(signal.ITIMER_REAL, self._silence_s)

    def _take(self, message: Message) -> None:
        """A request is answered with `reply` or `refusal`."""
        kind = message.pop("do")
        self._expect_word()
        if kind == "beat":
            self._channel.send({"beat": True})
        elif kind == "tell":
            if self._agent:
                with suppress(ClosedError):
                    self._agent.channel.send(message["message"])
        else:
            # Some requests take long, and meanwhile nothing is heard.
            signal.setitimer(signal.ITIMER_REAL, 0)
            try:
                answer = {"reply": getattr(self, f"do_{kind}")(**message)}
            except Error as error:
                answer = {"refusal": [error.exit_status, error.cause, error.mend]}
            except Exception as error:
                answer = {"refusal": [3, describe_failure(error), ""]}
            self._expect_word()
            self._channel.send(answer)

    def _note_faults(self, agent: _Agent, watch: InterfaceWatch) -> None:
        found = (
            Problem("interface_down", f"the interface {name} of {self._name} went down") for name in watch.fallen()
        )
        agent.faults = list(dict.fromkeys([*agent.faults, *found]))
        if agent.faults and not agent.last_try:
            self.do_end()
            self._channel.send({"heard": {"invalid": agent.faults[0]}})

    def _pass_on(self, agent: _Agent) -> None:
        """An agent's last message comes after its files."""
        try:
            message = agent.channel.receive()
        except ClosedError:
            message = {"error": "its agent ended unexpectedly", "kind": "agent_lost"}
        if message.keys().isdisjoint(("ready", "signal")):
            for name, path in parcels.files_in(agent.folder):
                with path.open("rb") as file:
                    while self._send_part(name, file.read(CHUNK_BYTES)):
                        if self._agent is not agent:
                            return
            self.do_end()
        self._channel.send({"heard": message | {"faults": [*message.get("faults", ()), *agent.faults]}})

    def _send_part(self, name: str, data: bytes) -> bool:
        self._channel.send({"file": name, "data": base64.b64encode(data).decode()})
        while select.select([self._channel], (), (), 0)[0]:
            self._take(self._channel.receive())
        return bool(data)

    def do_time(self) -> float:
        return time.time()

    def do_describe(self) -> dict[str, Any]:
        return {
            "version": version("qoe-testbed"),
            "code": code_digest(),
            "python": platform.python_version(),
            "av": version("av"),
            "kernel": platform.release(),
            "cores": cores(),
            "congestion_control": wiring.default_congestion_control(),
            "ecn": wiring.asks_for_ecn(),
            "ssh_ends": self._ssh_ends,
        }

    def do_has_address(self, address: str) -> bool:
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
            handle.bind((address, 0))
            return True
        return False

    def do_has_program(self, program: str) -> bool:
        return bool(shutil.which(program))

    def do_find(self, function: str) -> str:
        """What a player's row says that it needs."""
        return str(resolve_name(function)(fetch=True))

    def do_claim(self, sides: dict[str, list[str]], holder: str) -> None:
        router.check_router(sides, self._ssh_ends)
        # A holder that has just died is given the time to find that out.
        router.claim_router(holder, self._silence_s + 2)
        self._sides, self._spared = list(sides), _children()

    def do_watch(self, name: str, addresses: list[str]) -> None:
        """Before each run."""
        if self._watch:
            self._watch.close()
        self._watch, self._name = None, name
        self._watch = InterfaceWatch(addresses)

    def do_has(self, digest: str) -> bool:
        return self._store.has(digest)

    def do_put(self, name: str, data: str) -> None:
        self._incoming = self._incoming or self._store.begin()
        parcels.append(self._incoming, name, base64.b64decode(data))

    def do_keep(self, digest: str) -> None:
        unfinished, self._incoming = self._incoming, None
        assert unfinished
        self._store.keep(unfinished, digest)

    def do_start(self, order: Message) -> None:
        self.do_end()
        self._folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=self._folder))
        if "job" in order:
            order["job"] = self._store.unpack_job(order["job"], folder)
        self._agent = _Agent(
            lambda channel: self._be_agent(channel, order), folder, order.get("job", {}).get("last_try", True)
        )
        self._agent.channel.send(order)

    def do_end(self) -> None:
        if agent := self._agent:
            self._agent = None
            agent.end(self._spared)
            if self._sides:
                detour.clear_detour()

    def _be_agent(self, channel: Channel, order: Message) -> None:
        try:
            if order["kind"] == "worker":
                from testbed.lab.worker import join_cluster

                return join_cluster(channel, self._folder)
            if order["kind"] == "probe":
                namespaces.die_with_parent()
                namespaces.new_network()
            elif order["name"] == ROUTER:
                namespaces.die_with_parent()
                topology = Topology.from_json(order["topology"])
                detour.enter_detour(topology, order["job"]["engine"] == "netem", *self._sides)
        except Exception as error:
            return channel.send({"error": describe_failure(error)})
        return serve(channel)


def _children() -> set[int]:
    found = set()
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            if int(path.read_text(errors="replace").rpartition(")")[2].split()[1]) == os.getpid():
                found.add(int(path.parent.name))
    return found


def _give_up(_number: int, _frame: object) -> None:
    raise SystemExit(1)


def main() -> None:
    folder, silence_s, ssh_connection = sys.argv[1:]
    warm_up()
    namespaces.adopt_orphans()
    for number in (signal.SIGALRM, signal.SIGHUP, signal.SIGTERM):
        signal.signal(number, _give_up)
    os.write(1, GREETING)
    with suppress(ClosedError), cache.in_use(folder=Path(folder)):
        HostProcess(Path(folder), float(silence_s), ssh_connection).serve()


if __name__ == "__main__":
    main()
