"""Opens SSH connections as the user's own `ssh` would, and only to hosts whose keys are known."""

import base64
import hashlib
import logging
import re
import socket
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import paramiko
from paramiko.hostkeys import HostKeyEntry, InvalidHostKey

from testbed.errors import InputError, MachineError
from testbed.lab.inventory import Ssh

_MAX_JUMPS = 8
_JUMP = re.compile(r"(?:ssh://)?(?:(?P<user>.+)@)?(?:\[(?P<wrapped>[^]]+)\]|(?P<host>[^:]+))(?::(?P<port>[0-9]+))?")

# Its errors reach the user as ours. Without a handler, it would also print each as a traceback.
logging.getLogger("paramiko").addHandler(logging.NullHandler())


class _UnknownKeyError(Exception):
    """Carries the key."""


class _RefuseUnknown(paramiko.MissingHostKeyPolicy):
    def missing_host_key(self, client: paramiko.SSHClient, hostname: str, key: paramiko.PKey) -> None:
        raise _UnknownKeyError(key)


def connect(ssh: Ssh, stack: ExitStack, depth: int = 0) -> paramiko.Transport:
    """Closing `stack` closes the connection, and those to its jump hosts."""
    options = _configuration(Path(ssh.config).expanduser(), ssh.host or "")
    host, port = options["hostname"], ssh.port or int(options.get("port", 22))
    user, alias = ssh.user or options.get("user"), options.get("hostkeyalias")
    files = [ssh.known_hosts] if ssh.known_hosts else options.get("userknownhostsfile", "~/.ssh/known_hosts").split()
    keys = [ssh.key] if ssh.key else [path for path in options.get("identityfile", []) if Path(path).exists()]
    if ssh.key and not Path(ssh.key).is_file():
        raise InputError("there is no such key file", "check `key` in the inventory", ssh.key)
    login = " ".join(["ssh", *[f"-p {port}"] * (port != 22), f"{user}@{ssh.host}" if user else str(ssh.host)])
    client = stack.enter_context(paramiko.SSHClient())
    client.set_missing_host_key_policy(_RefuseUnknown())
    for file in (*files, "/etc/ssh/ssh_known_hosts"):
        _load_keys(client, Path(file).expanduser())
    try:
        route = _route(ssh, options, (host, port), stack, depth)
        if alias and route is None:
            route = stack.enter_context(socket.create_connection((host, port), ssh.timeout_s))
        waits = dict.fromkeys(("timeout", "banner_timeout", "auth_timeout", "channel_timeout"), ssh.timeout_s)
        client.connect(
            alias or host,
            22 if alias else port,
            user,
            key_filename=keys or None,  # type: ignore[arg-type]
            look_for_keys=not keys,
            sock=route,
            **waits,  # type: ignore[arg-type]
        )
    except _UnknownKeyError as error:
        cause = f"the host key of {host} is not known: {_fingerprint(error.args[0])}"
        mend = f"compare it with the host's own, then add it to {files[0]}, as `{login}` offers to"
        raise MachineError(cause, mend) from None
    except paramiko.BadHostKeyException as error:
        cause = f"the host key of {host} is not the one in {files[0]}: it is {_fingerprint(error.key)}"
        raise MachineError(cause, "someone may be in between; if the host was reinstalled, use ssh-keygen -R") from None
    except paramiko.AuthenticationException:
        mend = f"check that `{login}` works without a prompt; a key with a passphrase must be in the agent (ssh-add)"
        raise MachineError(f"{host} accepted no key", mend) from None
    except (paramiko.SSHException, OSError, EOFError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "no answer"
        raise MachineError(f"cannot log in to {host}, port {port}: {cause}", f"check that `{login}` works") from None
    transport = client.get_transport()
    assert transport
    transport.set_keepalive(max(1, round(ssh.timeout_s / 2)))
    return transport


def _configuration(path: Path, host: str) -> dict[str, Any]:
    try:
        return (paramiko.SSHConfig.from_path(str(path)) if path.exists() else paramiko.SSHConfig()).lookup(host)
    except (paramiko.SSHException, OSError, ValueError) as error:
        raise InputError(
            f"cannot read the SSH configuration: {error}", "set `config` to a simpler one", str(path)
        ) from None


def _route(ssh: Ssh, options: dict[str, Any], target: tuple[str, int], stack: ExitStack, depth: int) -> Any:
    """What to speak over, if not a plain connection."""
    jumps = ssh.jump or options.get("proxyjump", "none")
    if jumps.lower() == "none":
        return (
            stack.enter_context(paramiko.ProxyCommand(options["proxycommand"])) if options.get("proxycommand") else None
        )
    earlier, _, last = jumps.rpartition(",")
    found = _JUMP.fullmatch(last.strip())
    if not found or depth >= _MAX_JUMPS:
        raise InputError(f"cannot follow the jump hosts '{jumps}'", "write [user@]host[:port], and look for a circle")
    port = int(found["port"]) if found["port"] else None
    through = {"host": found["wrapped"] or found["host"], "user": found["user"], "port": port, "jump": earlier or None}
    transport = connect(ssh.model_copy(update=through), stack, depth + 1)
    return transport.open_channel("direct-tcpip", target, ("127.0.0.1", 0), timeout=ssh.timeout_s)


def _load_keys(client: paramiko.SSHClient, path: Path) -> None:
    """Line by line, since paramiko gives up on a file that holds a certificate authority."""
    lines = path.read_text(errors="replace").splitlines() if path.is_file() else []
    revoked = {line.split()[3] for line in lines if line.startswith("@revoked") and len(line.split()) > 3}
    for line in (line for line in lines if not line.lstrip().startswith(("#", "@"))):
        with suppress(paramiko.SSHException, InvalidHostKey, ValueError):
            entry = HostKeyEntry.from_line(" ".join(line.split()))
            if entry and entry.key and entry.key.get_base64() not in revoked:
                for name in entry.hostnames:
                    client.get_host_keys().add(name, entry.key.get_name(), entry.key)


def _fingerprint(key: paramiko.PKey) -> str:
    return f"{key.get_name()} SHA256:{base64.b64encode(hashlib.sha256(key.asbytes()).digest()).decode().rstrip('=')}"
