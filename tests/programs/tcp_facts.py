"""Prints what TCP runs at both ends of a connection. `serve PORT` is one end, and `ask HOST PORT` the other."""

import json
import socket
import sys
from contextlib import suppress
from pathlib import Path


def facts_of(connection):
    """After an attempt to choose Reno, which any user may."""
    with suppress(PermissionError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
    algorithm = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0").decode()
    most_bytes = [int(Path("/proc/sys/net/ipv4", name).read_text().split()[2]) for name in ("tcp_rmem", "tcp_wmem")]
    return {"algorithm": algorithm, "most_bytes": most_bytes}


if sys.argv[1] == "serve":
    with socket.create_server(("", int(sys.argv[2]))) as listener:
        while True:
            with listener.accept()[0] as accepted, suppress(OSError):
                accepted.sendall(json.dumps(facts_of(accepted)).encode())
else:
    with socket.create_connection((sys.argv[2], int(sys.argv[3]))) as connected:
        print(json.dumps([facts_of(connected), json.loads(connected.recv(1000))]))
