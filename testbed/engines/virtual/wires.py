"""Carries packets through the router's lanes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from ipaddress import IPv4Address
from typing import Any

from testbed.engines.virtual.agenda import Agenda
from testbed.network.ip_header import marked
from testbed.network.link import Passage, corrupted
from testbed.network.router import Lane, Router
from testbed.network.topology import Topology
from testbed.protocols.udp import Address
from testbed.scenario.profile import DIRECTIONS
from testbed.scenario.schema import BOTTLENECK


@dataclass(frozen=True, slots=True)
class Route:
    """One way between the server and a `host`."""

    host: bytes
    lanes: list[Lane]


@dataclass(slots=True)
class Packet:
    """`frame` is built only if a capture will keep it. `arrive` is given the time and the packet.

    `signalling` takes random draws of its own, so that a seed loses the same media however the session was set up.
    """

    route: Route
    ends: tuple[Address, Address]
    size: int
    frame: bytes
    body: Any
    arrive: Callable[[float, "Packet"], None]
    capable: bool = False
    signalling: bool = False
    marked: bool = False
    damaged: bool = False


class Wires:
    """`routes` is by the addresses of the source and the target."""

    def __init__(self, router: Router, topology: Topology, agenda: Agenda) -> None:
        self.captures = router.captures
        self.routes: dict[tuple[str, str], Route] = {}
        self._at, self._armed_s = agenda.at, dict[Lane, float]()
        for name, address in topology.addresses.items():
            down, up = ([router.lanes.get((link, way)) for link in (BOTTLENECK, name)] for way in DIRECTIONS)
            packed = IPv4Address(address).packed
            self.routes[topology.server_address, address] = Route(packed, [lane for lane in down if lane])
            self.routes[address, topology.server_address] = Route(packed, [lane for lane in up[::-1] if lane])

    def send(self, now_s: float, packet: Packet, step: int = 0) -> None:
        lane = packet.route.lanes[step]
        if packet.frame:
            lane.entered(now_s, packet.route.host, packet.frame)
        if lane.managed:
            lane.enqueue(now_s, packet.size, packet.ends, packet.capable, (packet, step), packet.signalling)
            self._arm(now_s, lane)
        else:
            for passage in lane.offer(now_s, packet.size, packet.signalling):
                self._at(passage.leaves_s, self._leave, packet, step, now_s, passage)

    def _arm(self, now_s: float, lane: Lane) -> None:
        if (due_s := max(now_s, lane.due_s)) < self._armed_s.get(lane, math.inf):
            self._armed_s[lane] = due_s
            self._at(due_s, self._dequeue, lane)

    def _dequeue(self, now_s: float, lane: Lane) -> None:
        if self._armed_s.get(lane) == now_s:
            del self._armed_s[lane]
            for (packet, step), arrived_s, passage in lane.dequeue(now_s):
                self._at(max(now_s, passage.leaves_s), self._leave, packet, step, arrived_s, passage)
            self._arm(now_s, lane)

    def _leave(self, now_s: float, packet: Packet, step: int, arrived_s: float, passage: Passage) -> None:
        route = packet.route
        lane = route.lanes[step]
        if passage.marked:
            packet = replace(packet, frame=packet.frame and marked(packet.frame), marked=True)
        if passage.flipped_bit is not None:
            packet = replace(packet, frame=packet.frame and corrupted(packet.frame, passage.flipped_bit), damaged=True)
        lane.meter.delivered(arrived_s, now_s, packet.size, passage)
        lane.left(now_s, route.host, packet.size, packet.frame)
        if step + 1 < len(route.lanes):
            self.send(now_s, packet, step + 1)
        # A receiver's checksums catch any single flipped bit.
        elif not packet.damaged:
            packet.arrive(now_s, packet)
