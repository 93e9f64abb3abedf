"""The built-in player's agent: its sockets and its clock."""

import errno
import math
import os
import select
import socket
from typing import TextIO
from urllib.parse import urlsplit

from testbed.engines import endpoints
from testbed.engines.live.channel import ClosedError, Message
from testbed.engines.live.roles.role import Role
from testbed.engines.live.roles.sockets import UdpPorts, socket_overflows
from testbed.engines.verdict import full_sockets
from testbed.errors import Error
from testbed.network.clock import Clock
from testbed.results.events import Failure, event_line
from testbed.scenario.schema import Settings
from testbed.streaming.endpoint import PLAYER_PORTS
from testbed.streaming.player.addresses import DEFAULT_PORT
from testbed.streaming.player.player import Player
from testbed.streaming.player.session import without_login

_LONGEST_NAP_S, _LONGEST_PATIENCE_S = 0.07, 0.5


def run(role: Role) -> Message:
    client, address = role.client, urlsplit(role.url)
    if address.scheme != "rtsp" or not address.hostname:
        mend = "give server.url as rtsp://$server:PORT/PATH"
        raise Error(f"the built-in player cannot play '{without_login(role.url)}'", mend)
    player = endpoints.make_player(role.job.plan, client, role.url)
    ports = UdpPorts(PLAYER_PORTS)
    overflows = socket_overflows()
    with role.job.folder.host(client.name, create=True).events.open("w", encoding="utf-8") as log:
        clock = role.start()
        control = _Control(player)
        received = _drive(player, control, ports, clock, log, role)
    counts = {"datagrams": {"received": received, "gaps": player.gaps}} if role.settings.is_counted(client) else {}
    return {"socket_drops": socket_overflows() - overflows, **counts}


class _Control:
    """The RTSP connection. If it breaks, the media may well play on."""

    def __init__(self, player: Player) -> None:
        self._player = player
        self._connect()

    def _connect(self) -> None:
        address = urlsplit(self._player.session.url)
        self._socket = socket.socket()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.setblocking(False)
        self._error = self._socket.connect_ex((address.hostname, address.port or DEFAULT_PORT))
        self.connecting, self.open = [self._socket.fileno()], list[int]()

    def on_ready(self, now_s: float) -> None:
        if self.connecting:
            error = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            error = error if self._error == errno.EINPROGRESS else self._error
            self.connecting, self.open = [], [] if error else self.connecting
            if error:
                cause = f"cannot connect: {os.strerror(error)}"
                by_network = False if error == errno.ECONNREFUSED else None
                self._player.on_disconnect(Failure(round(now_s, 6), "cannot_connect", cause, by_network))
            else:
                self._player.session.connected(now_s)
            return None
        try:
            data = self._socket.recv(65536)
        except OSError as error:
            return self._broke(now_s, error.strerror or "")
        if not data:
            return self._broke(now_s, "the server closed it")
        self._player.on_control(now_s, data)
        if self._player.session.moved:
            self._socket.close()
            self._connect()
        return None

    def flush(self, now_s: float) -> None:
        outgoing = self._player.session.outgoing
        try:
            if self.open:
                self._socket.sendall(b"".join(outgoing))
        except OSError as error:
            self._broke(now_s, error.strerror or "")
        outgoing.clear()

    def _broke(self, now_s: float, cause: str) -> None:
        """Either end may give a connection up because of the link."""
        self.open = []
        text = f"the RTSP connection ended: {cause}"
        self._player.on_disconnect(Failure(round(now_s, 6), "connection_closed", text, None))


def _drive(player: Player, control: _Control, ports: UdpPorts, clock: Clock, log: TextIO, role: Role) -> int:
    """Gives the number of datagrams that came."""
    lateness, stop_fd = role.lateness, role.channel.fileno()
    end_s, patience_s, overflows = lateness.end_s, _patience_s(role.settings, ports), socket_overflows()
    received, check_s, excused = 0, 0.0, False

    def pass_on() -> None:
        if player.outbox:
            ports.send_all(player.outbox)
        if player.session.outgoing:
            control.flush(clock.now())
        if player.pressing_s < math.inf:
            lateness.timer(player.pressing_s, clock.now())
            player.pressing_s = math.inf
        if player.events:
            log.writelines(map(event_line, player.events))
            player.events.clear()

    # All that arrived before `seen_s` has been read, so nothing is played without a packet that was there in time.
    seen_s = clock.now()
    while seen_s < end_s and player.ended_s > seen_s and not player.refused:
        # Waking is most of what a packet costs, and the kernel stamps each.
        napping = player.can_wait and ports.roomy
        due_s = min(player.wake_s, seen_s + (patience_s if excused else _LONGEST_NAP_S), end_s)
        watched = [stop_fd, *control.open, *([] if napping else ports.descriptors)]
        wait_s = 0.0 if ports.held and not napping else max(0.0, due_s - clock.now())
        ready, connected, _ = select.select(watched, control.connecting, (), wait_s)
        if stop_fd in ready:
            raise ClosedError("stopped")
        lateness.timer(due_s, now_s := clock.now(), excused)
        seen_s, excused = min(now_s, end_s), player.is_patient
        clock.follow_host()
        for datagram in ports.receive(clock, seen_s):
            if player.deadline_s <= datagram[0]:
                player.on_timer(datagram[0], clock.now() - datagram[0])
            player.on_datagram(*datagram)
            received += 1
        # What comes over TCP has no stamp but this one.
        if connected or (control.open and control.open[0] in ready):
            player.on_timer(seen_s, clock.now() - seen_s)
            control.on_ready(seen_s)
        player.on_timer(seen_s, clock.now() - seen_s)
        pass_on()
        if seen_s >= check_s and not ports.roomy:
            role.give_up_on(full_sockets(role.name, socket_overflows() - overflows))
            check_s = seen_s + 1
    player.finish(seen_s)
    pass_on()
    return received


def _patience_s(settings: Settings, ports: UdpPorts) -> float:
    """How long the built-in server takes to fill an eighth of a socket."""
    return min(_LONGEST_PATIENCE_S, max(_LONGEST_NAP_S, ports.room / 8 / settings.packets_per_s))
