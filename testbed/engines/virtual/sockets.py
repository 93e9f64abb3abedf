"""TCP on the virtual clock."""

import math
from collections.abc import Callable, Iterator

from testbed.engines.virtual.limits import algorithm_of
from testbed.engines.virtual.wires import Packet
from testbed.engines.virtual.world import World
from testbed.protocols.tcp import SYN
from testbed.protocols.udp import Address
from testbed.streaming.endpoint import RTSP_PORT
from testbed.streaming.tcp.connection import Connection

FIRST_PORT = 40_000
# Far more than one acknowledgement lets go.
_AT_HAND_BYTES = 1 << 18


class Socket:
    """Drives one end of a connection. `on_data` is given the time and the bytes, and `on_open` the time."""

    peer: "Socket"

    def __init__(self, world: World, own: Address, other: Address) -> None:
        self.other = other
        self.connection = Connection(algorithm_of(world.settings), getattr(world.settings, "ecn", False))
        self.on_data: Callable[[float, bytes], None] = lambda _, __: None
        self.on_open: Callable[[float], None] | None = None
        self._wires, self._agenda, self._ends = world.wires, world.agenda, (own, other)
        self._route, captures = world.wires.routes[own[0], other[0]], world.wires.captures
        self._captured = captures.everything or (captures.requests and other[1] == RTSP_PORT)
        self._source: Iterator[bytes] | None = None
        self._armed_s, self._dead = math.inf, False

    def open(self, now_s: float) -> None:
        self.connection.open(now_s)
        self._serve(now_s)

    def write(self, now_s: float, data: bytes) -> None:
        self.connection.write(now_s, data)
        self._serve(now_s)

    def stream(self, now_s: float, source: Iterator[bytes]) -> None:
        """Write all of it, as there is room."""
        self._source = source
        self._serve(now_s)

    def reset(self, now_s: float) -> None:
        """Neither end sends or answers anything more."""
        self._dead = self.peer._dead = True

    def _serve(self, now_s: float) -> None:
        connection = self.connection
        while self._source and connection.unsent_bytes < _AT_HAND_BYTES:
            if chunk := next(self._source, b""):
                connection.write(now_s, chunk)
            else:
                self._source = None
        if connection.outbox:
            send, ends, arrive = self._wires.send, self._ends, self.peer._arrive
            for segment in connection.outbox:
                frame = segment.frame(*ends) if self._captured else b""
                send(now_s, Packet(self._route, ends, segment.frame_bytes, frame, segment, arrive, segment.capable))
            connection.outbox.clear()
        # Each acknowledgement puts the timers off, so an early one is left to find that out.
        if (deadline_s := connection.deadline_s) < self._armed_s:
            self._armed_s = max(now_s, deadline_s)
            self._agenda.at(self._armed_s, self._wake)

    def _arrive(self, now_s: float, packet: Packet) -> None:
        if self._dead:
            return
        if data := self.connection.on_segment(now_s, packet.body, packet.marked):
            self.on_data(now_s, data)
        elif self.on_open and packet.body.flags & SYN:
            on_open, self.on_open = self.on_open, None
            on_open(now_s)
        self._serve(now_s)

    def _wake(self, now_s: float) -> None:
        if now_s == self._armed_s and not self._dead:
            self._armed_s = math.inf
            self.connection.on_timer(now_s)
            self._serve(now_s)


def socket_pair(world: World, client: Address, server_port: int) -> tuple[Socket, Socket]:
    """The client's end, which is yet to `open`, and the server's."""
    server = world.topology.server_address, server_port
    near, far = Socket(world, client, server), Socket(world, server, client)
    near.peer, far.peer = far, near
    return near, far
