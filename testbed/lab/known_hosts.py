"""Whether a host's key is one that the user knows, by the rules of sshd(8), "SSH_KNOWN_HOSTS FILE FORMAT"."""

import base64
import hashlib
import hmac
import re
import subprocess
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import paramiko
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from testbed.errors import MachineError
from testbed.lab.ssh_config import Login

CERTIFIED = "-cert-v01@openssh.com"
_AUTHORITY, _REVOKED = "@cert-authority", "@revoked"


class _Entry(NamedTuple):
    marker: str
    kind: str
    key: bytes
    file: Path


class KnownHost:
    """The entries for one host. Those without its port count only if there is none with it."""

    def __init__(self, login: Login) -> None:
        self._login = login
        found = [list(_entries(login.known_hosts, name)) for name in login.key_names]
        self._revoked = {entry.key for entries in found for entry in entries if entry.marker == _REVOKED}
        self._authorities = {entry.key for entries in found for entry in entries if entry.marker == _AUTHORITY}
        self._keys = next(filter(None, ([entry for entry in entries if not entry.marker] for entries in found)), [])

    def preferred(self, algorithms: Iterable[str]) -> tuple[str, ...]:
        """A host has several keys. It is asked first for one that can be checked."""
        kinds = {entry.kind for entry in self._keys}

        def is_known(name: str) -> bool:
            return (
                bool(self._authorities) if name.endswith(CERTIFIED) else re.sub("rsa-sha2.*", "ssh-rsa", name) in kinds
            )

        return tuple(
            sorted(algorithms, key=lambda name: (not is_known(name), name.endswith(CERTIFIED) != is_known(name)))
        )

    def check(self, key: paramiko.PKey, how_to_log_in: str) -> None:
        """Raises MachineError unless it is known."""
        host, certificate, flaw = self._login.host, key.public_blob, ""
        if key.asbytes() in self._revoked or self._is_on_revocation_list(key):
            raise MachineError(f"the host key of {host} is revoked: {_fingerprint(key)}", "ask whoever keeps the host")
        if certificate and not (flaw := self._flaw_of(certificate)):
            return
        if any(entry.key == key.asbytes() for entry in self._keys):
            return
        if self._keys:
            cause = f"the host key of {host} is not the one in {self._keys[0].file}: it is {_fingerprint(key)}"
            raise MachineError(cause, "someone may be in between; if the host was reinstalled, use ssh-keygen -R")
        cause = f"the host key of {host} is not known: {_fingerprint(key)}" + f"; its certificate {flaw}" * bool(flaw)
        mend = f"compare it with the host's own, then add it to {self._login.known_hosts[0]}"
        raise MachineError(cause, f"{mend}, as `{how_to_log_in}` offers to")

    def _flaw_of(self, blob: paramiko.pkey.PublicBlob) -> str:
        try:
            found = serialization.load_ssh_public_identity(
                f"{blob.key_type} ".encode() + base64.b64encode(blob.key_blob)
            )
            assert isinstance(found, serialization.SSHCertificate)
            found.verify_cert_signature()
        except (InvalidSignature, UnsupportedAlgorithm, ValueError):
            return "has no sound signature"
        signer = found.signature_key().public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
        if base64.b64decode(signer.split()[1]) not in self._authorities - self._revoked:
            return "is signed by no authority that is known for it"
        if found.type != serialization.SSHCertificateType.HOST or found.critical_options:
            return "is not a plain one for a host"
        if not found.valid_after <= time.time() < found.valid_before:
            return "is not valid at this time"
        names = [name.decode(errors="replace") for name in found.valid_principals]
        return "" if not names or any(_like(self._login.key_names[-1], name) for name in names) else "names other hosts"

    def _is_on_revocation_list(self, key: paramiko.PKey) -> bool:
        """As with ssh, a list that cannot be read revokes all."""
        if not (file := self._login.revoked_keys):
            return False
        blob = key.public_blob
        line = f"{blob.key_type} {base64.b64encode(blob.key_blob).decode()}" if blob else _public_line(key)
        try:
            if not (listed := file.read_bytes()).startswith(b"SSHKRL"):
                return key.get_base64().encode() in listed.split()
            words = ["ssh-keygen", "-Q", "-f", str(file), "/dev/stdin"]
            return bool(subprocess.run(words, input=line.encode(), capture_output=True).returncode)
        except OSError as error:
            raise MachineError(f"cannot check the revoked host keys: {error.strerror}", "", str(file)) from None


def _entries(files: Iterable[Path], name: str) -> Iterator[_Entry]:
    for file in files:
        with suppress(OSError):
            for words in map(str.split, file.read_text(errors="replace").splitlines()):
                marker = words.pop(0) if words and words[0].startswith("@") else ""
                with suppress(ValueError):
                    if len(words) >= 3 and not words[0].startswith("#") and _names(words[0], name.lower()):
                        yield _Entry(marker, words[1], base64.b64decode(words[2]), file)


def _names(hosts: str, name: str) -> bool:
    if hosts.startswith("|1|"):
        salt, digest = map(base64.b64decode, hosts[3:].split("|"))
        return hmac.digest(salt, name.encode(), "sha1") == digest
    matching = [pattern for pattern in hosts.split(",") if _like(name, pattern.removeprefix("!"))]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)


def _like(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."), name, re.IGNORECASE))


def _public_line(key: paramiko.PKey) -> str:
    return f"{key.get_name()} {key.get_base64()}"


def _fingerprint(key: paramiko.PKey) -> str:
    return f"{key.get_name()} SHA256:{base64.b64encode(hashlib.sha256(key.asbytes()).digest()).decode().rstrip('=')}"
