"""The agent at one end of cross traffic: on the server for all flows, or on a flow's own host."""

import math
import select
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass

from testbed.engines import endpoints
from testbed.engines.live.roles.role import Role
from testbed.engines.live.roles.sockets import UdpPorts
from testbed.streaming.cross_traffic import FLOW_PORT

_CHUNK = bytes(65536)


@dataclass(slots=True)
class _TcpEnd:
    """The host connects at the start, and the server accepts. The sender cuts the flow off at its end."""

    handle: socket.socket
    sends: bool
    start_s: float
    end_s: float
    target: tuple[str, int] | None
    connected: bool = False

    @property
    def deadline_s(self) -> float:
        return self.start_s if self.target and not self.connected else self.end_s


def run(role: Role) -> None:
    settings, topology = role.settings, role.topology
    on_server = role.name not in settings.flows
    # Bound and never read, so that datagrams are dropped quietly instead of being answered with ICMP.
    ports = UdpPorts([FLOW_PORT])
    sources, ends = [], []
    for number, (name, flow) in enumerate(settings.flows.items(), 1):
        if on_server or name == role.name:
            sends = (flow.direction == "down") == on_server
            server = topology.server_address, FLOW_PORT + number
            if flow.protocol == "tcp":
                handle = socket.create_server(server) if on_server else socket.socket()
                handle.setblocking(False)
                end_s = min(flow.end_s or math.inf, settings.duration_s) if sends else math.inf
                ends.append(_TcpEnd(handle, sends, flow.start_s, end_s, None if on_server else server))
            elif sends:
                sources.append(
                    endpoints.make_source(role.job.plan, name, topology.addresses[name] if on_server else server[0])
                )
    lateness, clock = role.lateness, role.ready()
    while True:
        due_s = min([math.inf, *(source.deadline_s for source in sources), *(end.deadline_s for end in ends)])
        writers = [end.handle.fileno() for end in ends if end.connected and end.sends]
        readers = [end.handle.fileno() for end in ends if (not end.sends if end.connected else not end.target)]
        wait_s = min(1.0, max(0.0, due_s - clock.now()))
        readable, writable, _ = select.select([role.channel.fileno(), *readers], writers, (), wait_s)
        if role.channel.fileno() in readable:
            return
        now_s = clock.now()
        if due_s <= now_s:
            lateness.timer(due_s, now_s)
        for source in sources:
            source.on_timer(now_s)
            ports.send_all(source.outbox)
        ends = [end for end in ends if _step(end, now_s, end.handle.fileno() in (*readable, *writable))]


def _step(end: _TcpEnd, now_s: float, ready: bool) -> bool:
    """False once the flow is over."""
    going = now_s < end.end_s
    try:
        with suppress(BlockingIOError):
            if going and not end.connected and end.target and now_s >= end.start_s:
                end.connected = True
                end.handle.connect(end.target)
            elif going and ready and not end.connected:
                with end.handle as listener:
                    end.handle, end.connected = listener.accept()[0], True
                end.handle.setblocking(False)
            elif going and ready:
                going = bool(end.handle.send(_CHUNK) if end.sends else end.handle.recv(1 << 20))
    except (ConnectionError, TimeoutError):
        going = False
    if not going:
        # A plain close would go on sending all that the socket still holds.
        end.handle.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        end.handle.close()
    return going
