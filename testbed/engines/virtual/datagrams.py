"""UDP on the virtual clock."""

import math

from testbed.engines.virtual.wires import Packet
from testbed.engines.virtual.world import World
from testbed.protocols import udp
from testbed.streaming.endpoint import PLAYER_PORTS, SERVER_PORTS, Endpoint

_RTCP_PORTS = {*SERVER_PORTS[1::2], *PLAYER_PORTS[1::2]}


class Node:
    """Drives an endpoint."""

    def __init__(self, world: World, endpoint: Endpoint, address: str) -> None:
        self.address = address
        self._world, self._endpoint = world, endpoint
        self._armed_s = math.inf

    def serve(self, now_s: float) -> None:
        """Take what it has to send, and set its timer."""
        endpoint = self._endpoint
        if endpoint.outbox:
            for _, port, target, payload in endpoint.outbox:
                self._send(now_s, port, target, payload)
            endpoint.outbox.clear()
        self._served(now_s)
        if endpoint.deadline_s != self._armed_s:
            self._armed_s = endpoint.deadline_s
            self._world.agenda.at(max(now_s, self._armed_s), self._wake)

    def _served(self, now_s: float) -> None:
        """For what it has to tell besides datagrams."""

    def _send(self, now_s: float, port: int, target: udp.Address, payload: bytes) -> None:
        wires, source = self._world.wires, (self.address, port)
        frame = udp.frame(source, target, payload) if port in _RTCP_PORTS or wires.captures.everything else b""
        route, size = wires.routes[self.address, target[0]], len(payload) + udp.HEADER_BYTES
        arrive = self._world.receivers.get(target[0], _discard)
        wires.send(now_s, Packet(route, (source, target), size, frame, payload, arrive))

    def receive(self, now_s: float, packet: Packet) -> None:
        source, target = packet.ends
        self._endpoint.on_datagram(now_s, target[1], source, packet.body)
        self.serve(now_s)

    def _wake(self, now_s: float) -> None:
        if self._endpoint.deadline_s <= now_s:
            self._armed_s = math.nan
            self._endpoint.on_timer(now_s)
            self.serve(now_s)


def _discard(now_s: float, packet: Packet) -> None:
    """Nothing listens there."""
