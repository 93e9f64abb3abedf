"""Caddy before the built-in origin, for HTTP/2 and HTTP/3."""

import json
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from testbed.engines.live.roles.role import Role
from testbed.errors import Error, MachineError
from testbed.hiding import printable
from testbed.scenario.protocols import HTTP3, HTTPS_PORT

# In these it tells the origin who asks, and by which version.
VIEWER, VERSION = "X-Testbed-Viewer", "X-Testbed-Version"
_PATIENCE_S = 60


def find(fetch: bool) -> str:
    if not (path := shutil.which("caddy")):
        raise MachineError("HTTP/2 and HTTP/3 need Caddy", "on Debian, run: sudo apt install caddy")
    return path


class Caddy:
    def __init__(self, process: "subprocess.Popen[bytes]", log: Any) -> None:
        self._process, self._log = process, log

    def check(self) -> None:
        """Raises Error if it has ended."""
        if self._process.poll() is not None:
            self._log.seek(0)
            last = (self._log.read().decode(errors="replace").strip().splitlines() or [""])[-1]
            cause = f"Caddy ended with status {self._process.returncode}: {printable(last, 300)}"
            raise Error(cause, "version 2.6 or later is needed")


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
