"""Opens SSH connections as the user's own `ssh` would, and only to hosts whose keys are known."""

import logging
import os
import re
import socket
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import paramiko

from testbed.errors import InputError, MachineError
from testbed.lab.identities import identities_of
from testbed.lab.inventory import Ssh
from testbed.lab.known_hosts import KnownHost
from testbed.lab.ssh_config import Login, login_of

_MAX_JUMPS = 8
_JUMP = re.compile(r"(?:ssh://)?(?:(?P<user>.+)@)?(?:\[(?P<wrapped>[^]]+)\]|(?P<host>[^:]+))(?::(?P<port>[0-9]+))?")

# Its errors reach the user as ours. Without a handler, it would also print each as a traceback.
logging.getLogger("paramiko").addHandler(logging.NullHandler())


class _Transport(paramiko.Transport):
    known: KnownHost

    @property
    def preferred_keys(self) -> tuple[str, ...]:
        return self.known.preferred(super().preferred_keys)


def connect(ssh: Ssh, stack: ExitStack, depth: int = 0) -> paramiko.Transport:
    """Closing `stack` closes the connection, and those to its jump hosts."""
    if ssh.key and not Path(ssh.key).is_file():
        raise InputError("there is no such key file", "check `key` in the inventory", ssh.key)
    login = login_of(ssh)
    typed = " ".join(["ssh", *[f"-p {login.port}"] * (login.port != 22), f"{login.user}@{ssh.host}"])
    try:
        transport = stack.enter_context(_Transport(_route(ssh, login, stack, depth)))
        transport.known = KnownHost(login)
        for wait in ("banner_timeout", "handshake_timeout", "auth_timeout", "channel_timeout"):
            setattr(transport, wait, ssh.timeout_s)
        transport.start_client(timeout=ssh.timeout_s)
        transport.known.check(transport.get_remote_server_key(), typed)
        _log_in(transport, login, ssh.timeout_s)
    except (paramiko.SSHException, OSError, EOFError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "no answer"
        raise MachineError(
            f"cannot log in to {login.host}, port {login.port}: {cause}", f"check that `{typed}` works"
        ) from None
    if not transport.is_authenticated():
        mend = f"check that `{typed}` works without a prompt; a key with a passphrase must be in the agent (ssh-add)"
        raise MachineError(f"{login.host} accepted no key", mend)
    transport.set_keepalive(max(1, round(ssh.timeout_s / 2)))
    return transport


def _log_in(transport: paramiko.Transport, login: Login, timeout_s: float) -> None:
    with ExitStack() as stack:
        for key in identities_of(login, timeout_s, stack):
            with suppress(paramiko.SSHException, EOFError):
                transport.auth_publickey(login.user, key)
            if transport.is_authenticated() or not transport.is_active():
                return


def _route(ssh: Ssh, login: Login, stack: ExitStack, depth: int) -> Any:
    """What to speak over."""
    target = login.host, login.port
    if not login.jumps:
        if login.proxy_command:
            return _through_command(login.proxy_command, stack)
        source = (login.bind_address, 0) if login.bind_address else None
        return stack.enter_context(socket.create_connection(target, ssh.timeout_s, source))
    earlier, _, last = login.jumps.rpartition(",")
    found = _JUMP.fullmatch(last.strip())
    if not found or depth >= _MAX_JUMPS:
        mend = "write [user@]host[:port], and look for a circle"
        raise InputError(f"cannot follow the jump hosts '{login.jumps}'", mend)
    port = int(found["port"]) if found["port"] else None
    through = {"host": found["wrapped"] or found["host"], "user": found["user"], "port": port, "jump": earlier or None}
    transport = connect(ssh.model_copy(update=through), stack, depth + 1)
    return transport.open_channel("direct-tcpip", target, ("127.0.0.1", 0), timeout=ssh.timeout_s)


def _through_command(command: str, stack: ExitStack) -> socket.socket:
    """As ssh does, in the user's shell."""
    ours, theirs = socket.socketpair()
    stack.enter_context(ours)
    with theirs:
        words = [os.environ.get("SHELL") or "/bin/sh", "-c", f"exec {command}"]
        process = stack.enter_context(subprocess.Popen(words, stdin=theirs.fileno(), stdout=theirs.fileno()))
    stack.callback(process.kill)
    return ours
