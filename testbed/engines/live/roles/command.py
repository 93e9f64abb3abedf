"""Agents that run a user's own program, as the server or as a client."""

import os
import select
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.errors import Error

_POLL_S = 0.02
_LISTEN_PATIENCE_S = 60.0
# An interrupt first, since tools such as ping and iperf3 answer it with their totals.
_STOP_STEPS = ((signal.SIGINT, 3.0), (signal.SIGTERM, 2.0), (signal.SIGKILL, 10.0))
_LISTENING = {"tcp": "0A", "tcp6": "0A", "udp": "07", "udp6": "07"}
_LOOPBACK = ("7F", "00000000000000000000000001000000")


def run_server(role: Role) -> Message:
    server = role.settings.server
    before = _listeners()
    program = _Program(role, server.command or ())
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
    program = _Program(role, client.command or ())
    try:
        while program.process.poll() is None and (left_s := end_s - clock.now()) > 0:
            role.wait(min(_POLL_S, left_s))
        return program.report(min(end_s, clock.now()), client.exit_ok)
    finally:
        program.stop()


class _Program:
    def __init__(self, role: Role, command: Sequence[str]) -> None:
        self._words = [role.fill(word, role.url) for word in command]
        self.name = self._words[0]
        self._files = role.job.folder.host(role.name, create=True)
        with self._files.stdout.open("wb") as stdout, self._files.stderr.open("wb") as stderr:
            try:
                self.process = subprocess.Popen(
                    self._words,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    cwd=role.job.plan.condition.folder,
                    env=role.environment,
                    start_new_session=True,
                )
            except OSError as error:
                raise Error(f"cannot run {self.name}: {error.strerror}") from None

    def stop(self) -> None:
        for number, patience_s in _STOP_STEPS:
            if self.process.poll() is None:
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(self.process.pid, number)
                    self.process.wait(patience_s)

    def report(self, ended_s: float, exit_ok: Sequence[int]) -> Message:
        """A program that had to be stopped has not failed, whatever its status."""
        stopped = self.process.poll() is None
        self.stop()
        status = self.process.returncode
        command = {"command": self._words, "exit_status": status, "stopped": stopped, "ended_s": round(ended_s, 3)}
        command["cpu_s"] = round(os.times().children_user + os.times().children_system, 3)
        if stopped or status in exit_ok:
            return {"command": command}
        return {"command": command, "failure": f"{self.name} ended with status {status}{self.last_words()}"}

    def last_words(self) -> str:
        for path in (self._files.stderr, self._files.stdout):
            with path.open("rb") as file:
                file.seek(max(0, path.stat().st_size - 300))
                if lines := file.read().decode(errors="replace").strip().splitlines():
                    return ": " + "".join(sign for sign in lines[-1] if sign.isprintable())
        return ""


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
