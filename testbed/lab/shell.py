"""Starts a program on a host: over SSH, or on this machine."""

import os
import select
import shlex
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from testbed.errors import MachineError
from testbed.lab.inventory import Ssh

_CHUNK = 65536


@dataclass(frozen=True, slots=True)
class Process:
    """Reads give b"" at the end. Reads and writes raise TimeoutError after the silence that was allowed."""

    read: Callable[[int], bytes]
    read_errors: Callable[[int], bytes]
    write: Callable[[bytes], object]
    end_input: Callable[[], None]
    wait: Callable[[], int]


@dataclass(frozen=True, slots=True)
class Outcome:
    status: int
    output: bytes
    errors: bytes


class Shell:
    """Scripts run in `sh`, in the home folder. Whatever is put into one must go through `shlex.quote`."""

    def __init__(self, ssh: Ssh | None) -> None:
        self._stack = ExitStack()
        self._transport = None
        if ssh:
            from testbed.lab.ssh import connect

            with ExitStack() as stack:
                self._transport = connect(ssh, stack)
                self._stack = stack.pop_all()
        self._timeout_s = ssh.timeout_s if ssh else None

    def start(self, script: str, silence_s: float) -> Process:
        if self._transport is None:
            return self._start_here(script, silence_s)
        from paramiko import SSHException

        try:
            channel = self._transport.open_session(timeout=self._timeout_s)
            # paramiko would wait without end for the answer to this request.
            with ExitStack() as stack:
                (timer := threading.Timer(self._timeout_s or 0, self._transport.close)).start()
                stack.callback(timer.cancel)
                channel.exec_command(f"exec sh -c {shlex.quote(script)}")
        except (SSHException, OSError, EOFError) as error:
            raise MachineError(f"cannot start a program over SSH: {error}") from None
        channel.settimeout(silence_s)
        return Process(
            channel.recv, channel.recv_stderr, channel.sendall, channel.shutdown_write, channel.recv_exit_status
        )

    def run(self, script: str, silence_s: float, given: bytes = b"") -> Outcome:
        """Both streams are read at once, so that neither can fill up and stop the other."""
        process = self.start(script, min(1.0, silence_s))
        parts: tuple[list[bytes], list[bytes]] = [], []
        heard_s, silent = [time.monotonic()], threading.Event()

        def drain(read: Callable[[int], bytes], into: list[bytes]) -> None:
            while not silent.is_set():
                try:
                    if not (data := read(_CHUNK)):
                        return
                    into.append(data)
                    heard_s[0] = time.monotonic()
                except TimeoutError:
                    if time.monotonic() - heard_s[0] > silence_s:
                        silent.set()

        readers = zip((process.read, process.read_errors), parts, strict=True)
        threads = [threading.Thread(target=drain, args=pair, daemon=True) for pair in readers]
        for thread in threads:
            thread.start()
        with suppress(OSError):
            process.write(given)
            process.end_input()
        for thread in threads:
            thread.join()
        if silent.is_set():
            raise MachineError(f"the host was silent for {silence_s:g} s")
        return Outcome(process.wait(), *map(b"".join, parts))

    def close(self) -> None:
        self._stack.close()

    def _start_here(self, script: str, silence_s: float) -> Process:
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = subprocess.Popen(["sh", "-c", script], cwd=Path.home(), start_new_session=True, **pipes)  # type: ignore[call-overload]
        self._stack.callback(_end, process)

        def reader(descriptor: int) -> Callable[[int], bytes]:
            def read(count: int) -> bytes:
                if not select.select([descriptor], (), (), silence_s)[0]:
                    raise TimeoutError
                return os.read(descriptor, count)

            return read

        def write(data: bytes) -> None:
            process.stdin.write(data)
            process.stdin.flush()

        return Process(
            reader(process.stdout.fileno()), reader(process.stderr.fileno()), write, process.stdin.close, process.wait
        )


def _end(process: "subprocess.Popen[bytes]") -> None:
    """As when an SSH connection closes, the program finds its input at an end."""
    assert process.stdin
    with suppress(OSError, subprocess.TimeoutExpired):
        process.stdin.close()
        process.wait(10)
    with suppress(OSError):
        process.kill()
