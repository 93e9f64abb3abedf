"""The built-in player's agent: its sockets and its clock."""

import errno
import os
import select
import socket
import time
from typing import TextIO
from urllib.parse import urlsplit

from testbed.engines import endpoints
from testbed.engines.live.channel import ClosedError, Message
from testbed.engines.live.roles.role import Role
from testbed.engines.live.roles.sockets import UdpPorts, socket_overflows
from testbed.errors import Error
from testbed.network.clock import Clock
from testbed.results.events import event_line
from testbed.streaming.endpoint import PLAYER_PORTS
from testbed.streaming.player.addresses import DEFAULT_PORT
from testbed.streaming.player.player import Player
from testbed.streaming.player.session import without_login

_LONGEST_NAP_S = 0.07


def run(role: Role) -> Message:
    client, address = role.client, urlsplit(role.url)
    if address.scheme != "rtsp" or not address.hostname:
        mend = "give server.url as rtsp://$server:PORT/PATH"
        raise Error(f"the built-in player cannot play '{without_login(role.url)}'", mend)
    player = endpoints.make_player(role.job.plan, client, role.url, decoding=True)
    ports = UdpPorts(PLAYER_PORTS)
    overflows = socket_overflows()
    with role.job.folder.host(client.name, create=True).events.open("w", encoding="utf-8") as log:
        clock = role.start()
        control = _Control(player)
        _drive(player, control, ports, clock, log, role)
    return {"socket_drops": socket_overflows() - overflows}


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
                self._player.on_trouble(now_s, f"cannot connect: {os.strerror(error)}", error != errno.ETIMEDOUT)
            else:
                self._player.session.connected(now_s)
            return None
        try:
            data = self._socket.recv(65536)
        except OSError as error:
            return self._broke(now_s, error.strerror or "", error.errno != errno.ETIMEDOUT)
        if not data:
            return self._broke(now_s, "the server closed it", True)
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
            self._broke(now_s, error.strerror or "", False)
        outgoing.clear()

    def _broke(self, now_s: float, cause: str, by_server: bool) -> None:
        self.open = []
        self._player.on_trouble(
            now_s, f"the RTSP connection ended: {cause}", by_server and not self._player.session.offers
        )


def _drive(player: Player, control: _Control, ports: UdpPorts, clock: Clock, log: TextIO, role: Role) -> None:
    lateness, stop_fd = role.lateness, role.channel.fileno()
    end_s, follow_s, over_tcp = lateness.end_s, 0.0, player.transport == "tcp"

    def advance(until_s: float) -> None:
        due_s = player.deadline_s
        player.on_timer(until_s)
        lateness.timer(due_s, clock.now())

    def pass_on() -> None:
        if player.outbox:
            ports.send_all(player.outbox)
        if player.session.outgoing:
            control.flush(clock.now())
        if player.events:
            log.writelines(map(event_line, player.events))
            player.events.clear()

    # All that arrived before `seen_s` has been read, so nothing is played without a packet that was there in time.
    seen_s = clock.now()
    while seen_s < end_s and player.ended_s > seen_s and not player.refused:
        seen_s, due_s = clock.now(), min(player.deadline_s, end_s)
        watched = [stop_fd, *ports.descriptors, *control.open]
        if player.can_wait and ports.roomy:
            # The kernel stamps each packet, so one waking for each picture will do.
            time.sleep(min(max(0.0, due_s - seen_s), _LONGEST_NAP_S))
            seen_s = due_s = clock.now()
        ready, connected, _ = select.select(watched, control.connecting, (), max(0.0, due_s - seen_s))
        if stop_fd in ready:
            raise ClosedError("stopped")
        if not ready and not connected:
            seen_s = max(seen_s, due_s)
        if seen_s >= follow_s:
            clock.follow_host()
            follow_s = seen_s + 0.1
        for datagram in ports.receive(ready, clock):
            if datagram[0] < end_s:
                if player.deadline_s <= datagram[0]:
                    advance(datagram[0])
                player.on_datagram(*datagram)
        if connected or (control.open and control.open[0] in ready):
            now_s = min(clock.now(), end_s)
            # Over TCP, media has no stamp but this one.
            if over_tcp and player.deadline_s <= now_s:
                advance(now_s)
            control.on_ready(now_s)
        if player.deadline_s <= min(seen_s, end_s):
            advance(min(seen_s, end_s))
        pass_on()
    player.finish(min(end_s, clock.now()))
    pass_on()
