"""Caddy before the built-in origin, for HTTP/2 and HTTP/3."""

import asyncio
import json
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from testbed.engines.live.roles.role import Role
from testbed.errors import Error, MachineError
from testbed.redaction import printable
from testbed.scenario.protocols import HTTP3, HTTPS_PORT

# In these it tells the origin who asks, and by which version.
VIEWER, VERSION = "X-Testbed-Viewer", "X-Testbed-Version"
_PATIENCE_S = 60
_POLL_S = 0.2
# What an older Caddy says of our command line or configuration.
_TOO_OLD = re.compile(r"unknown field|unknown module|flag provided but not defined|open -:")


def find(fetch: bool) -> str:
    if not (path := shutil.which("caddy")):
        raise MachineError("HTTP/2 and HTTP/3 need Caddy", "on Debian, run: sudo apt install caddy")
    return path


class Caddy:
    def __init__(self, process: "subprocess.Popen[bytes]", log: Any) -> None:
        self._process = process
        self._log = log

    def check(self) -> None:
        """Raises Error if it has ended."""
        status = self._process.poll()
        if status is None:
            return
        if status < 0:
            cause = f"Caddy was killed by signal {-status} ({signal.strsignal(-status)})"
            raise Error(cause, "find what sent it; if memory ran out, `dmesg` says so")
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        # Go prints the cause of a crash before its stack trace.
        crashes = [line for line in lines if line.startswith(("panic:", "fatal error:"))]
        message = printable((crashes or lines or ["no message"])[-1], 300)
        hint = "version 2.6 or later is needed" if _TOO_OLD.search(message) else ""
        raise Error(f"Caddy ended with status {status}: {message}", hint)

    async def watch(self) -> None:
        """Raises Error as soon as it ends."""
        while True:
            self.check()
            await asyncio.sleep(_POLL_S)


@contextmanager
def before(role: Role, upstream: str) -> Iterator[Caddy]:
    """Once it listens."""
    # A batch of datagrams would reach the router as one frame, and ECN is asked for only where the link has it.
    quic = {"QUIC_GO_DISABLE_GSO": "true", "QUIC_GO_DISABLE_ECN": str(not role.settings.ecn).lower()}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home, tempfile.TemporaryFile() as log:
        environment = role.environment | quic | dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), home)
        words = [find(False), "run", "--config", "-"]
        with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment) as process:
            try:
                assert process.stdin
                with suppress(BrokenPipeError), process.stdin:
                    process.stdin.write(json.dumps(_configuration(role, upstream)).encode())
                _await_port(caddy := Caddy(process, log), role.topology.server_address)
                yield caddy
            finally:
                process.kill()


def _await_port(caddy: Caddy, host: str) -> None:
    give_up_s = time.monotonic() + _PATIENCE_S
    while time.monotonic() < give_up_s:
        with suppress(OSError), socket.create_connection((host, HTTPS_PORT), 1):
            return caddy.check()
        time.sleep(0.02)
        caddy.check()
    raise Error(f"Caddy does not listen on port {HTTPS_PORT} after {_PATIENCE_S} s")


def _configuration(role: Role, upstream: str) -> dict[str, Any]:
    told = {VIEWER: ["{http.request.remote.host}"], VERSION: ["{http.request.proto}"]}
    proxy = {"handler": "reverse_proxy", "upstreams": [{"dial": upstream}], "headers": {"request": {"set": told}}}
    host, certificate = role.topology.server_address, role.certificate
    server = {
        "listen": [f"{host}:{HTTPS_PORT}"],
        "protocols": ["h1", "h2", *["h3"] * (role.settings.server.http == HTTP3)],
        "automatic_https": {"disable": True},
        "idle_timeout": "24h",
        "tls_connection_policies": [{"default_sni": host}],
        "routes": [{"handle": [proxy]}],
    }
    pair = {"certificate": certificate.pem, "key": certificate.key_pem}
    return {
        "admin": {"disabled": True, "config": {"persist": False}},
        "logging": {"logs": {"default": {"level": "PANIC"}}},
        "apps": {"tls": {"certificates": {"load_pem": [pair]}}, "http": {"servers": {"origin": server}}},
    }
