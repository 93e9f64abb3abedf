"""The user's keys, in the order in which ssh offers them. A host hangs up after six that it does not take."""

import base64
import socket
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import paramiko
from cryptography.exceptions import UnsupportedAlgorithm
from paramiko.agent import AgentSSH
from paramiko.pkey import UnknownKeyType

from testbed.lab.ssh_config import Login

# What paramiko raises for a key that is missing, has a passphrase, or is of a kind that it does not know.
_UNUSABLE = (paramiko.SSHException, UnknownKeyType, UnsupportedAlgorithm, OSError, ValueError, TypeError)


def identities_of(login: Login, timeout_s: float, stack: ExitStack) -> Iterator[paramiko.PKey]:
    """The agent's that the configuration names, then its others, then the files. A certificate precedes its key."""
    files = [key for path in login.identities if (key := _private(path))]
    named = {key.asbytes() for key in files}
    named |= {_public(file) for path in login.identities for file in (path, Path(f"{path}.pub"))}
    held = sorted(_in_agent(login, timeout_s, stack), key=lambda key: key.asbytes() not in named)
    held = [key for key in held if key.asbytes() in named or not login.identities_only]
    certificates = login.certificates or [Path(f"{path}-cert.pub") for path in login.identities]
    for key in (*held, *(key for key in files if all(key.asbytes() != other.asbytes() for other in held))):
        for certificate in certificates:
            if certified := _with_certificate(key, certificate):
                yield certified
        yield key


def _in_agent(login: Login, timeout_s: float, stack: ExitStack) -> tuple[paramiko.PKey, ...]:
    with suppress(*_UNUSABLE):
        if login.agent:
            connection, agent = stack.enter_context(socket.socket(socket.AF_UNIX)), AgentSSH()
            connection.settimeout(timeout_s)
            connection.connect(login.agent)
            agent._connect(connection)  # type: ignore[attr-defined]
            # It may ask its owner before it signs.
            connection.settimeout(None)
            return agent.get_keys()
    return ()


def _private(path: Path) -> paramiko.PKey | None:
    with suppress(*_UNUSABLE):
        (key := paramiko.PKey.from_path(path)).public_blob = None
        return key
    return None


def _public(path: Path) -> bytes:
    with suppress(OSError, ValueError, IndexError):
        return base64.b64decode(path.read_bytes().split()[1])
    return b""


def _with_certificate(key: paramiko.PKey, path: Path) -> paramiko.PKey | None:
    with suppress(*_UNUSABLE):
        blob = paramiko.pkey.PublicBlob.from_file(str(path))
        # A certificate holds its key's numbers, which in the key follow its name.
        if key.asbytes()[4 + len(key.get_name()) :] in blob.key_blob:
            twin = object.__new__(type(key))
            vars(twin).update(vars(key), public_blob=blob)
            return twin
    return None
