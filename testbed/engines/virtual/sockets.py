"""TCP on the virtual clock."""

import math
from collections.abc import Callable, Iterator

from testbed.engines.virtual.limits import algorithm_of
from testbed.engines.virtual.wires import Packet
from testbed.engines.virtual.world import World
from testbed.protocols.tcp import SYN
from testbed.protocols.udp import Address
from testbed.streaming.endpoint import RTSP_PORT
from testbed.streaming.tcp.connection import Connection, Ending

FIRST_PORT = 40_000
# Far more than one acknowledgement lets go.
_AT_HAND_BYTES = 1 << 18


class Socket:
    """Drives one end of a connection. `on_data` is given the time and the bytes, and `on_open` the time.

    `on_end` is given the time and the cause, if the connection times out or the other end resets it.
    """

    peer: "Socket"

    def __init__(self, world: World, own: Address, other: Address, signalling: bool) -> None:
        self._signalling = signalling
        self.other = other
        self.connection = Connection(algorithm_of(world.settings), world.settings.ecn)
        self.on_data: Callable[[float, bytes], None] = lambda _, __: None
        self.on_open: Callable[[float], None] | None = None
        self.on_end: Callable[[float, Ending], None] | None = None
        self._wires, self._agenda, self._ends = world.wires, world.agenda, (own, other)
        self._route, captures = world.wires.routes[own[0], other[0]], world.wires.captures
        self._captured = captures.everything or (captures.requests and other[1] == RTSP_PORT)
        self._source: Iterator[bytes] | None = None
        self._armed_s = math.inf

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
        """This end sends no more data. The other goes on until the reset has crossed the link."""
        self.on_end = None
        self.connection.abort(now_s)
        self._serve(now_s)

    def _serve(self, now_s: float) -> None:
        connection = self.connection
        if connection.ending:
            self._source = None
        while self._source and connection.unsent_bytes < _AT_HAND_BYTES:
            if chunk := next(self._source, b""):
                connection.write(now_s, chunk)
            else:
                self._source = None
        if connection.outbox:
            send, ends, arrive = self._wires.send, self._ends, self.peer._arrive
            for segment in connection.outbox:
                frame = segment.frame(*ends) if self._captured else b""
                size = segment.frame_bytes
                send(now_s, Packet(self._route, ends, size, frame, segment, arrive, segment.capable, self._signalling))
            connection.outbox.clear()
        # Each acknowledgement puts the timers off, so an early one is left to find that out.
        if (deadline_s := connection.deadline_s) < self._armed_s:
            self._armed_s = max(now_s, deadline_s)
            self._agenda.at(self._armed_s, self._wake)
        if connection.ending and (on_end := self.on_end):
            self.on_end = None
            on_end(now_s, connection.ending)

    def _arrive(self, now_s: float, packet: Packet) -> None:
        if data := self.connection.on_segment(now_s, packet.body, packet.marked):
            self.on_data(now_s, data)
        elif self.on_open and packet.body.flags & SYN and not self.connection.ending:
            on_open, self.on_open = self.on_open, None
            on_open(now_s)
        self._serve(now_s)

    def _wake(self, now_s: float) -> None:
        if now_s == self._armed_s:
            self._armed_s = math.inf
            self.connection.on_timer(now_s)
            self._serve(now_s)


def socket_pair(world: World, client: Address, server_port: int, signalling: bool = False) -> tuple[Socket, Socket]:
    """The client's end, which is yet to `open`, and the server's. `signalling` is as for a `Packet`."""
    server = world.topology.server_address, server_port
    near = Socket(world, client, server, signalling)
    far = Socket(world, server, client, signalling)
    near.peer, far.peer = far, near
    return near, far
