"""The built-in RTSP server's agent: its sockets and its clock."""

import select
import socket
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from operator import itemgetter

from testbed.engines import endpoints
from testbed.engines.live.channel import Message
from testbed.engines.live.roles.role import Role
from testbed.engines.live.roles.sockets import UdpPorts
from testbed.network import namespaces
from testbed.network.clock import Clock
from testbed.network.router import IN_FLIGHT_S
from testbed.protocols.udp import Address
from testbed.streaming.endpoint import MAX_UNSENT_BYTES, RTSP_PORT, SERVER_PORTS
from testbed.streaming.server.server import RtspServer

_MAX_CONNECTIONS = 500
_LONGEST_WAIT_S = 1.0
_AHEAD_PACKETS = 32


def run(role: Role) -> Message:
    namespaces.sharpen_timers()
    namespaces.ask_for_short_turns()
    job, address = role.job, role.topology.server_address
    with ExitStack() as stack:
        offering = endpoints.open_offering(job, stack)
        listener = socket.create_server((address, RTSP_PORT), backlog=256)
        ports = UdpPorts(SERVER_PORTS)
        clock = role.ready()
        server = RtspServer(offering, address, job.plan.seed, clock.epoch_s)
        sent = _drive(server, listener, ports, clock, role)
    endpoints.write_received(server, job.plan, role.topology.addresses, job.folder)
    return {"datagrams": sent}


@dataclass(slots=True)
class _Connection:
    handle: socket.socket
    peer: Address
    unsent: bytearray = field(default_factory=bytearray)


class _Connections:
    """None can hold up the others: what TCP does not take waits here, and past a limit, media is dropped."""

    def __init__(self, server: RtspServer, watcher: select.epoll, clock: Clock) -> None:
        self.by_descriptor: dict[int, _Connection] = {}
        self._by_peer: dict[Address, _Connection] = {}
        self._server, self._watcher, self._clock = server, watcher, clock

    def accept(self, listener: socket.socket) -> None:
        with suppress(ConnectionError):
            handle, peer = listener.accept()
            if len(self.by_descriptor) >= _MAX_CONNECTIONS:
                handle.close()
                return
            handle.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            handle.setblocking(False)
            self.by_descriptor[handle.fileno()] = self._by_peer[peer] = _Connection(handle, peer)
            self._watcher.register(handle, select.EPOLLIN)

    def on_ready(self, connection: _Connection, events: int) -> None:
        if events & select.EPOLLOUT and not self._flush(connection):
            self._watcher.modify(connection.handle, select.EPOLLIN)
        if events == select.EPOLLOUT:
            return
        try:
            data = connection.handle.recv(65536)
        except OSError:
            data = b""
        reply, stays = self._server.on_control(self._clock.now(), connection.peer, data)
        self.write(connection.peer, reply)
        if not data or not stays:
            self._server.on_close(self._clock.now(), connection.peer)
            del self.by_descriptor[connection.handle.fileno()], self._by_peer[connection.peer]
            connection.handle.close()

    def write(self, peer: Address, data: bytes) -> None:
        if (connection := self._by_peer.get(peer)) and len(connection.unsent) < MAX_UNSENT_BYTES:
            waiting = bool(connection.unsent)
            connection.unsent += data
            if not waiting and self._flush(connection):
                self._watcher.modify(connection.handle, select.EPOLLIN | select.EPOLLOUT)

    def _flush(self, connection: _Connection) -> bool:
        """Whether any is left."""
        try:
            del connection.unsent[: connection.handle.send(connection.unsent, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass
        except OSError:
            connection.unsent.clear()
        return bool(connection.unsent)


def _drive(server: RtspServer, listener: socket.socket, ports: UdpPorts, clock: Clock, role: Role) -> dict[str, int]:
    """Gives the number of datagrams for each address that have surely reached the router."""
    # select keeps time to the microsecond, and epoll spares it a look at each descriptor for each packet.
    watcher, lateness, stop_fd = select.epoll(), role.lateness, role.channel.fileno()
    for descriptor in (stop_fd, listener.fileno(), *ports.descriptors):
        watcher.register(descriptor, select.EPOLLIN)
    watched, connections = [watcher.fileno()], _Connections(server, watcher, clock)
    sent, sure_s = defaultdict[str, int](int), lateness.end_s - IN_FLIGHT_S
    settings, outbox = role.settings, server.outbox
    steered = settings.repairs or settings.server.adaptation != "none"
    foreseen = not steered and all(map(settings.is_counted, settings.clients))
    while True:
        due_s = min(outbox[0][0], server.deadline_s) if outbox else server.deadline_s
        wait_s, ahead = min(max(0.0, due_s - clock.now()), _LONGEST_WAIT_S), len(outbox)
        if ports.held or select.select(watched, (), (), wait_s)[0]:
            ready = dict(watcher.poll(0))
            clock.follow_host()
            for datagram in ports.receive(clock, clock.now()):
                server.on_datagram(*datagram)
            if stop_fd in ready:
                return sent
            for descriptor in connections.by_descriptor.keys() & ready.keys():
                connections.on_ready(connections.by_descriptor[descriptor], ready[descriptor])
            if listener.fileno() in ready:
                connections.accept(listener)
        if server.deadline_s <= (now_s := clock.now()):
            server.on_timer(now_s)
        if 0 < ahead < len(outbox):
            outbox.sort(key=itemgetter(0))
        done = 0
        for due_s, port, target, payload in outbox:
            if due_s > (now_s := clock.now()):
                break
            lateness.packet(due_s, now_s)
            done += 1
            if port == RTSP_PORT:
                connections.write(target, payload)
            else:
                ports.send(port, target, payload)
                sent[target[0]] += now_s < sure_s
        del outbox[:done]
        if foreseen and not outbox:
            # Code that a process runs only once after each sleep is several times slower.
            server.work_ahead(_AHEAD_PACKETS)
