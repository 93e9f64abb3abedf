"""The built-in RTSP server and player on the virtual clock."""

from collections.abc import Callable
from functools import partial

from testbed.engines import endpoints
from testbed.engines.virtual.datagrams import Node
from testbed.engines.virtual.sockets import FIRST_PORT, Socket, socket_pair
from testbed.engines.virtual.world import EPOCH_S, World
from testbed.protocols import udp
from testbed.results.events import event_line
from testbed.scenario.endpoints import Client
from testbed.streaming.endpoint import MAX_UNSENT_BYTES, RTSP_PORT
from testbed.streaming.server.server import RtspServer


class Server(Node):
    def __init__(self, world: World) -> None:
        job, topology = world.job, world.topology
        offering = endpoints.open_offering(job, world.files)
        self._server = server = RtspServer(offering, topology.server_address, job.plan.seed, EPOCH_S)
        super().__init__(world, server, topology.server_address)
        self._sockets: dict[udp.Address, Socket] = {}
        world.receivers[self.address] = self.receive
        world.endings.append(lambda _: endpoints.write_received(server, job.plan, topology.addresses, job.folder))

    def answer(self, now_s: float, peer: udp.Address, data: bytes) -> bytes:
        return self._server.on_control(now_s, peer, data)[0]

    def accept(self, socket: Socket) -> None:
        self._sockets[socket.other] = socket
        socket.on_data = partial(self._read, socket)

    def _read(self, socket: Socket, now_s: float, data: bytes) -> None:
        if reply := self.answer(now_s, socket.other, data):
            socket.write(now_s, reply)
        self.serve(now_s)

    def _send(self, now_s: float, port: int, target: udp.Address, payload: bytes) -> None:
        if port != RTSP_PORT:
            super()._send(now_s, port, target, payload)
        elif (socket := self._sockets[target]).connection.unsent_bytes < MAX_UNSENT_BYTES:
            socket.write(now_s, payload)


class Viewer(Node):
    def __init__(self, world: World, client: Client, server: Server) -> None:
        url = world.settings.server.built_in_url(server.address)
        self._player = endpoints.make_player(world.job.plan, client, url, world.decode_all)
        super().__init__(world, self._player, world.topology.addresses[client.name])
        path = world.job.folder.host(client.name, create=True).events
        self._log = world.files.enter_context(path.open("w", encoding="utf-8", newline="\n"))
        world.receivers[self.address] = self.receive
        world.endings.append(self._finish)
        self._control: Socket | _Shortcut
        if client.transport == "tcp":
            self._control, far = socket_pair(world, (self.address, FIRST_PORT), RTSP_PORT)
            server.accept(far)
            world.agenda.at(client.start_s, self._control.open)
        else:
            self._control = _Shortcut(world, self.address, server, client.start_s)
        self._control.on_open, self._control.on_data = self._connected, self._read

    def _connected(self, now_s: float) -> None:
        self._player.session.connected(now_s)
        self.serve(now_s)

    def _read(self, now_s: float, data: bytes) -> None:
        self._player.on_control(now_s, data)
        self.serve(now_s)

    def _served(self, now_s: float) -> None:
        player = self._player
        if player.events:
            self._log.writelines(map(event_line, player.events))
            player.events.clear()
        while player.session.outgoing:
            self._control.write(now_s, player.session.outgoing.pop(0))

    def _finish(self, now_s: float) -> None:
        self._player.finish(now_s)
        self.serve(now_s)


class _Shortcut:
    """Stands for the RTSP connection of a stream over UDP. It takes no random draw from the media's packets."""

    on_open: Callable[[float], None]
    on_data: Callable[[float, bytes], None]

    def __init__(self, world: World, address: str, server: Server, start_s: float) -> None:
        self._world, self._server, self._own = world, server, (address, FIRST_PORT)
        self._up, self._down = world.wires.routes[address, server.address], world.wires.routes[server.address, address]
        self._sent_bytes, self._arrives_s = 0, 0.0
        world.agenda.at(self._down.unhindered_s(self._up.unhindered_s(start_s)), lambda now_s: self.on_open(now_s))

    def write(self, now_s: float, data: bytes) -> None:
        self._arrives_s = max(self._arrives_s, self._up.unhindered_s(now_s))
        self._world.agenda.at(self._arrives_s, self._request, data)

    def _request(self, now_s: float, data: bytes) -> None:
        if (captures := self._world.wires.captures).requests:
            frame = udp.tcp_frame(self._own, (self._server.address, RTSP_PORT), 1 + self._sent_bytes, data)
            captures.server_side(now_s, frame)
            self._sent_bytes += len(data)
        reply = self._server.answer(now_s, self._own, data)
        self._world.agenda.at(self._down.unhindered_s(now_s), self.on_data, reply)
        self._server.serve(now_s)
