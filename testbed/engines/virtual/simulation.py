"""The virtual engine: the same server, link model and player, joined in memory on a clock that jumps ahead."""

import heapq
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from ipaddress import IPv4Address
from itertools import count
from pkgutil import resolve_name
from typing import Any, TextIO

from testbed.engines import endpoints
from testbed.engines.job import Evidence, Job
from testbed.network.link import Passage, corrupted
from testbed.network.router import Lane, Router
from testbed.network.topology import SERVER, topology_of
from testbed.protocols import udp
from testbed.results.events import event_line
from testbed.scenario.profile import DIRECTIONS
from testbed.scenario.schema import BOTTLENECK
from testbed.streaming.endpoint import PLAYER_PORTS, RTSP_PORT, SERVER_PORTS, Endpoint
from testbed.streaming.player.player import Player
from testbed.streaming.server.server import RtspServer

# Time 0 of every virtual run, so that its captures too are the same every time: 2000-01-01, 00:00 UTC.
EPOCH_S = 946_684_800.0
_RTCP_PORTS = {*SERVER_PORTS[1::2], *PLAYER_PORTS[1::2]}
_CONTROL_PORT = 40_000


@dataclass(slots=True)
class _Node:
    endpoint: Endpoint
    address: str
    armed_s: float = math.inf
    log: TextIO | None = None
    control_bytes: int = 0
    control_s: float = 0.0


@dataclass(slots=True)
class _Packet:
    """`frame` is built only if a capture will keep it."""

    source: udp.Address
    target: udp.Address
    payload: bytes
    frame: bytes
    host: bytes
    lanes: list[Lane]
    damaged: bool = False


class Simulation:
    def __init__(self, job: Job, decode_all: bool = False) -> None:
        assert job.clips
        self._job, self._decode_all = job, decode_all
        self._settings = settings = job.plan.settings
        self._topology = topology = topology_of(settings)
        self._router = Router(settings, topology, job.plan.seed, job.folder)
        self._router.captures.epoch_s = EPOCH_S
        self._agenda: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        offering = endpoints.make_offering(settings, job.clips, live=False)
        self._server = RtspServer(offering, topology.server_address, job.plan.seed, EPOCH_S)
        self._server_node = _Node(self._server, topology.server_address)
        self._nodes = {topology.server_address: self._server_node}
        self._routes: dict[tuple[str, str], tuple[bytes, list[Lane]]] = {}
        for name, address in topology.addresses.items():
            down, up = ([self._router.lanes.get((link, way)) for link in (BOTTLENECK, name)] for way in DIRECTIONS)
            packed = IPv4Address(address).packed
            self._routes[topology.server_address, address] = packed, [lane for lane in down if lane]
            self._routes[address, topology.server_address] = packed, [lane for lane in up[::-1] if lane]

    def run(self) -> Evidence:
        plan, topology, end_s = self._job.plan, self._topology, self._settings.duration_s
        with ExitStack() as stack:
            stack.callback(self._router.captures.close)
            players = [self._add_player(index, stack) for index in range(len(self._settings.clients))]
            for name, flow in self._settings.flows.items():
                ends = topology.server_address, topology.addresses[name]
                source, target = ends if flow.direction == "down" else ends[::-1]
                self._serve(0.0, _Node(endpoints.make_source(plan, name, target), source))
            agenda = self._agenda
            while agenda and agenda[0][0] < end_s:
                now_s, _, action, arguments = heapq.heappop(agenda)
                action(now_s, *arguments)
            for player, node in players:
                player.finish(end_s)
                self._serve(end_s, node)
        endpoints.write_received(self._server, plan, topology.addresses, self._job.folder)
        return Evidence(end_s, self._router.close(), {SERVER: topology.server_address, **topology.addresses})

    def _add_player(self, index: int, stack: ExitStack) -> tuple[Player, _Node]:
        client, server = self._settings.clients[index], self._topology.server_address
        url = self._settings.server.built_in_url(server)
        player = resolve_name(client.row.simulated)(self._job.plan, client, url, self._decode_all)
        path = self._job.folder.host(client.name, create=True).events
        log = stack.enter_context(path.open("w", encoding="utf-8", newline="\n"))
        address = self._topology.addresses[client.name]
        node = self._nodes[address] = _Node(player, address, log=log)
        accepted_s = self._control_arrival_s(client.start_s, address, server)
        self._at(self._control_arrival_s(accepted_s, server, address), self._connected, player, node)
        return player, node

    def _at(self, time_s: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._agenda, (time_s, next(self._order), action, arguments))

    def _serve(self, now_s: float, node: _Node) -> None:
        """Take what an endpoint has to send and tell, and set its timer."""
        endpoint = node.endpoint
        if endpoint.outbox:
            for _, port, target, payload in endpoint.outbox:
                source = node.address, port
                kept = port in _RTCP_PORTS or self._router.captures.everything
                frame = udp.frame(source, target, payload) if kept else b""
                self._enter(now_s, _Packet(source, target, payload, frame, *self._routes[node.address, target[0]]), 0)
            endpoint.outbox.clear()
        if node.log and isinstance(endpoint, Player):
            if endpoint.events:
                node.log.writelines(map(event_line, endpoint.events))
                endpoint.events.clear()
            while endpoint.session.outgoing:
                arrival_s = self._control_arrival_s(now_s, node.address, self._server_node.address)
                node.control_s = max(node.control_s, arrival_s)
                self._at(node.control_s, self._request, endpoint, node, endpoint.session.outgoing.pop(0))
        if endpoint.deadline_s != node.armed_s:
            node.armed_s = endpoint.deadline_s
            heapq.heappush(self._agenda, (max(now_s, node.armed_s), next(self._order), self._wake, (node,)))

    def _wake(self, now_s: float, node: _Node) -> None:
        if node.endpoint.deadline_s <= now_s:
            node.armed_s = math.nan
            node.endpoint.on_timer(now_s)
            self._serve(now_s, node)

    def _enter(self, now_s: float, packet: _Packet, step: int) -> None:
        lane = packet.lanes[step]
        if packet.frame:
            lane.entered(now_s, packet.host, packet.frame)
        for passage in lane.offer(now_s, len(packet.payload) + udp.HEADER_BYTES):
            heapq.heappush(
                self._agenda, (passage.leaves_s, next(self._order), self._leave, (packet, step, now_s, passage))
            )

    def _leave(self, now_s: float, packet: _Packet, step: int, arrived_s: float, passage: Passage) -> None:
        lane, size = packet.lanes[step], len(packet.payload) + udp.HEADER_BYTES
        if passage.flipped_bit is not None:
            frame = packet.frame and corrupted(packet.frame, passage.flipped_bit)
            packet = _Packet(packet.source, packet.target, packet.payload, frame, packet.host, packet.lanes, True)
        lane.meter.delivered(arrived_s, now_s, size, passage)
        lane.left(now_s, packet.host, size, packet.frame)
        if step + 1 < len(packet.lanes):
            self._enter(now_s, packet, step + 1)
        # A receiver's checksums catch any single flipped bit.
        elif not packet.damaged and (node := self._nodes.get(packet.target[0])):
            node.endpoint.on_datagram(now_s, packet.target[1], packet.source, packet.payload)
            self._serve(now_s, node)

    def _control_arrival_s(self, time_s: float, source: str, target: str) -> float:
        """RTSP is not lost, and takes no capacity. It has the path's delay, and waits out an outage."""
        for lane in self._routes[source, target][1]:
            shape, until_s = lane.timeline.at(min(time_s, self._settings.duration_s))
            while shape.loss >= 1 or shape.corrupt >= 1:
                if until_s >= self._settings.duration_s:
                    return math.inf
                time_s = until_s
                shape, until_s = lane.timeline.at(time_s)
            time_s += shape.delay_s
        return time_s

    def _connected(self, now_s: float, player: Player, node: _Node) -> None:
        player.session.connected(now_s)
        self._serve(now_s, node)

    def _request(self, now_s: float, player: Player, node: _Node, data: bytes) -> None:
        if self._router.captures.requests:
            ends = (node.address, _CONTROL_PORT), (self._server_node.address, RTSP_PORT)
            self._router.captures.server_side(now_s, udp.tcp_frame(*ends, 1 + node.control_bytes, data))
            node.control_bytes += len(data)
        reply, _ = self._server.on_control(now_s, (node.address, _CONTROL_PORT), data)
        self._at(
            self._control_arrival_s(now_s, self._server_node.address, node.address), self._reply, player, node, reply
        )
        self._serve(now_s, self._server_node)

    def _reply(self, now_s: float, player: Player, node: _Node, data: bytes) -> None:
        player.on_control(now_s, data)
        self._serve(now_s, node)
