"""The orchestrator's end of a connection to a host's process."""

import base64
import queue
import shlex
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from testbed.engines.live.channel import Channel, ClosedError, Message
from testbed.errors import Error, InputError, MachineError
from testbed.lab import parcels
from testbed.lab.build import code_digest
from testbed.lab.inventory import Inventory
from testbed.lab.shell import Shell

GREETING = b"\nqoe-testbed agent\n"
CHUNK_BYTES = 1 << 17
_START_S = 120.0
_CLOCK_READINGS = 12
_SETUP = "run: testbed lab setup"


@dataclass(frozen=True, slots=True)
class ClockOffset:
    """The host's clock less this machine's. It cannot be wrong by more than `within_s`."""

    offset_s: float
    within_s: float


def clock_offset(read_remote: Callable[[], float], read_local: Callable[[], float] = time.time) -> ClockOffset:
    """Cristian's method: the quickest of several exchanges."""
    readings = [(read_local(), read_remote(), read_local()) for _ in range(_CLOCK_READINGS)]
    before, remote, after = min(readings, key=lambda reading: reading[2] - reading[0])
    return ClockOffset(round(remote - (before + after) / 2, 6), round((after - before) / 2, 6))


def home_relative(path: str) -> str:
    """Scripts start in the home folder, and no shell is let near the path."""
    return "./" + path[2:] if path.startswith("~/") else path


class Session:
    """Both ends beat each second, and give the other up after the inventory's `timeout`."""

    def __init__(self, inventory: Inventory, name: str) -> None:
        self.name = name
        self.lost: str | None = None
        host, ssh = inventory.hosts[name], inventory.ssh_of(name)
        self._silence_s = (ssh or inventory.ssh).timeout_s
        self._replies: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._sending = threading.Lock()
        self._listener: tuple[socket.socket, Path | None] | None = None
        self._errors = b""
        self._heard_s, self._allowed_s = time.monotonic(), _START_S
        self._closed = threading.Event()
        folder = shlex.quote(home_relative(host.folder))
        python = shlex.quote(home_relative(host.python) if ssh else sys.executable)
        installed = f'p={folder}/venv/bin/python; [ -x "$p" ] || p={python}' if ssh else f"p={python}; SSH_CONNECTION="
        start = f'{"sudo -n " * host.sudo}"$p" -P -m testbed.lab.host {folder} {self._silence_s} "$SSH_CONNECTION"'
        try:
            self._shell = Shell(ssh)
        except Error as error:
            raise type(error)(error.cause, error.mend, error.where or name) from None
        try:
            self._process = self._shell.start(f"{installed}; exec {start}", self._silence_s)
            self._channel = Channel(self._read, self._process.write, -1)
            self._greet()
            self.facts: dict[str, Any] = self.ask("describe")
            if self.facts["code"] != code_digest():
                cause = (
                    f"its agent is version {self.facts['version']} ({self.facts['code']}), and this is {code_digest()}"
                )
                raise MachineError(cause, _SETUP, name)
        except BaseException:
            self.close()
            raise

    def ask(self, kind: str, *, longer_s: float = 0.0, **details: Any) -> Any:
        """From one thread at a time. `longer_s` is what the host may take beyond the usual silence."""
        self._allowed_s = self._silence_s + longer_s
        with suppress(ClosedError):
            self._send({"do": kind, **details})
        answer = self._replies.get() if not self.lost else {}
        self._allowed_s = self._silence_s
        if "refusal" in answer:
            status, cause, mend = answer["refusal"]
            raise (InputError if status == InputError.exit_status else MachineError)(cause, mend, self.name)
        if "reply" not in answer:
            raise MachineError(self.lost or "", "", self.name)
        return answer["reply"]

    def clock(self) -> ClockOffset:
        return clock_offset(lambda: self.ask("time"))

    def deliver(self, wanted: Iterable[parcels.Parcel]) -> None:
        for parcel in wanted:
            if not self.ask("has", digest=parcel.digest):
                for name, path in parcel.files.items():
                    with path.open("rb") as file:
                        # An empty file too is a file.
                        for data in chain([file.read(CHUNK_BYTES)], iter(partial(file.read, CHUNK_BYTES), b"")):
                            self.ask("put", name=name, data=base64.b64encode(data).decode())
                self.ask("keep", digest=parcel.digest, longer_s=_START_S)

    @contextmanager
    def agent(self, folder: Path | None, translate: Callable[[Message], Message] = dict) -> Iterator[Channel]:
        """A channel like that to a local agent: the first message starts it. Its files come into `folder`."""
        session, (ours, theirs) = self, socket.socketpair()

        class Relay(Channel):
            def send(self, message: Message) -> None:
                if "kind" in message:
                    session.ask("start", order=translate(message), longer_s=session._silence_s)
                else:
                    session._send({"do": "tell", "message": translate(message)})

        with ours, theirs:
            self._listener = theirs, folder
            try:
                yield Relay(ours.recv, ours.sendall, ours.fileno())
            finally:
                self._listener = None
                ours.shutdown(socket.SHUT_RDWR)
                with suppress(MachineError):
                    self.ask("end", longer_s=self._silence_s)

    def close(self) -> None:
        self._lose("the connection was closed")

    def _greet(self) -> None:
        """A login script may print before the agent does."""
        reader = threading.Thread(target=self._keep_errors, daemon=True)
        reader.start()
        seen = b""
        while not seen.endswith(GREETING):
            if not (data := self._read(1)):
                reader.join(2)
                said = self._errors.decode(errors="replace").strip().splitlines()[-1:] or [self.lost or "it ended"]
                mend = (
                    "let this user run the agent's Python through sudo without a password"
                    if "sudo" in said[0]
                    else _SETUP
                )
                raise MachineError(f"the agent did not start: {said[0]}", mend, self.name)
            seen = seen[-len(GREETING) :] + data
        for work in (self._listen, self._beat):
            threading.Thread(target=work, daemon=True).start()

    def _read(self, count: int) -> bytes:
        while not self.lost:
            try:
                data = self._process.read(count)
            except TimeoutError:
                if (silent_s := time.monotonic() - self._heard_s) >= self._allowed_s:
                    self._lose(f"it was silent for {silent_s:.0f} s")
            else:
                self._heard_s = time.monotonic()
                return data
        return b""

    def _send(self, message: Message) -> None:
        try:
            with self._sending:
                self._channel.send(message)
        except (ClosedError, EOFError):
            self._lose("the connection was lost")
            raise ClosedError(f"{self.name}: {self.lost}") from None

    def _keep_errors(self) -> None:
        while not self._closed.is_set():
            with suppress(TimeoutError):
                if not (data := self._process.read_errors(4096)):
                    return
                self._errors = self._errors[-2000:] + data

    def _beat(self) -> None:
        with suppress(ClosedError):
            while not self._closed.wait(min(1.0, self._silence_s / 4)):
                self._send({"do": "beat"})

    def _listen(self) -> None:
        try:
            while True:
                message, listener = self._channel.receive(), self._listener
                if "reply" in message or "refusal" in message:
                    self._replies.put(message)
                elif "file" in message and listener and listener[1]:
                    parcels.append(listener[1], message["file"], base64.b64decode(message["data"]))
                elif "heard" in message and listener:
                    with suppress(ClosedError):
                        Channel.over(listener[0]).send(message["heard"])
        except ClosedError:
            self._lose("the connection was lost")
        except (Error, OSError, ValueError) as error:
            self._lose(f"what it sent cannot be kept: {error}")

    def _lose(self, cause: str) -> None:
        """Whoever waits for this host is told."""
        if self._closed.is_set():
            return
        self._closed.set()
        self.lost = cause
        self._replies.put({})
        if listener := self._listener:
            with suppress(ClosedError):
                Channel.over(listener[0]).send({"error": f"host {self.name}: {cause}"})
        self._shell.close()
