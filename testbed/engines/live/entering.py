"""Runs a command inside a client's namespaces, as a child of the user's terminal, and ends with its status.

It is a process of its own, since one that has threads cannot enter a user namespace.
"""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from testbed.network import namespaces

DOOR = "door.sock"
SPACES = {"user": namespaces.USER, "mnt": namespaces.MOUNT, "net": namespaces.NET, "pid": namespaces.PID}
# As a shell gives them.
_CANNOT_RUN, _NOT_FOUND, _SIGNALLED = 126, 127, 128
_CANNOT_ENTER = 3


def main() -> None:
    """Its arguments are the run's folder, whether the command takes the terminal over, and the command."""
    folder, takes_over, *command = sys.argv[2:]
    here, terminal = Path.cwd(), _terminal()
    for number in (signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, lambda *_: None)

    def prepare() -> None:
        namespaces.give_up_root(even_if_real=False)
        if takes_over and terminal is not None:
            os.setpgid(0, 0)
            _take(terminal)

    with socket.socket(socket.AF_UNIX) as door:
        try:
            os.chdir(folder)
            door.connect(DOOR)
            _enter(socket.recv_fds(door, 1, len(SPACES))[1])
            os.chdir(here)
        except (OSError, ValueError) as error:
            _leave(f"cannot get behind the link: {error}", _CANNOT_ENTER)
        try:
            status = subprocess.call(command, close_fds=False, preexec_fn=prepare)
        except OSError as error:
            _leave(
                f"cannot run {command[0]}: {error.strerror}",
                _NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_RUN,
            )
    if terminal is not None and os.tcgetpgrp(terminal) != os.getpgrp() and _is_gone(os.tcgetpgrp(terminal)):
        _take(terminal)
    sys.exit(status if status >= 0 else _SIGNALLED - status)


def _enter(descriptors: list[int]) -> None:
    """Root may have made no user namespace."""
    own = {name: Path("/proc/self/ns", name).stat().st_ino for name in SPACES}
    for (name, kind), descriptor in zip(SPACES.items(), descriptors, strict=True):
        if os.fstat(descriptor).st_ino != own[name]:
            namespaces.enter(descriptor, kind)
        os.close(descriptor)


def _terminal() -> int | None:
    """If this process is in its foreground."""
    with suppress(OSError):
        if os.tcgetpgrp(terminal := os.open("/dev/tty", os.O_RDWR)) == os.getpgrp():
            return terminal
    return None


def _is_gone(group: int) -> bool:
    """Otherwise the user has put this job into the background."""
    try:
        os.killpg(group, 0)
    except OSError:
        return True
    return False


def _take(terminal: int) -> None:
    before = signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    with suppress(OSError):
        os.tcsetpgrp(terminal, os.getpgrp())
    signal.signal(signal.SIGTTOU, before)


def _leave(cause: str, status: int) -> None:
    sys.stderr.write(f"error: {cause}\n")
    sys.exit(status)
