"""The built-in RTSP server and player on the virtual clock."""

from functools import partial

from testbed.engines import endpoints
from testbed.engines.virtual.datagrams import Node
from testbed.engines.virtual.sockets import FIRST_PORT, Socket, socket_pair
from testbed.engines.virtual.world import EPOCH_S, World
from testbed.protocols import udp
from testbed.results.events import Failure, event_line
from testbed.scenario.endpoints import Client
from testbed.streaming.endpoint import MAX_UNSENT_BYTES, RTSP_PORT
from testbed.streaming.server.server import RtspServer
from testbed.streaming.tcp.connection import Ending


class Server(Node):
    def __init__(self, world: World) -> None:
        job, topology = world.job, world.topology
        offering = endpoints.open_offering(job, world.files)
        self._server = server = RtspServer(offering, topology.server_address, job.plan.seed, EPOCH_S)
        super().__init__(world, server, topology.server_address)
        self._sockets: dict[udp.Address, Socket] = {}
        world.receivers[self.address] = self.receive
        world.endings.append(lambda _: endpoints.write_received(server, job.plan, topology.addresses, job.folder))

    def accept(self, socket: Socket) -> None:
        self._sockets[socket.other] = socket
        socket.on_data = partial(self._read, socket)
        socket.on_end = partial(self._close, socket)

    def _close(self, socket: Socket, now_s: float, _: Ending) -> None:
        self._server.on_close(now_s, socket.other)
        self.serve(now_s)

    def _read(self, socket: Socket, now_s: float, data: bytes) -> None:
        reply, _ = self._server.on_control(now_s, socket.other, data)
        if reply:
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
        self._is_connected = False
        self._control, far = socket_pair(world, (self.address, FIRST_PORT), RTSP_PORT, client.transport == "udp")
        self._control.on_open = self._connected
        self._control.on_data = self._read
        self._control.on_end = self._disconnected
        server.accept(far)
        world.agenda.at(client.start_s, self._control.open)

    def _connected(self, now_s: float) -> None:
        self._is_connected = True
        self._player.session.connected(now_s)
        self.serve(now_s)

    def _disconnected(self, now_s: float, ending: Ending) -> None:
        if self._is_connected:
            failure = Failure(round(now_s, 6), "connection_closed", f"the RTSP connection ended: {ending.value}", None)
        else:
            failure = Failure(round(now_s, 6), "cannot_connect", f"cannot connect: {ending.value}", None)
        self._player.on_disconnect(failure)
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
