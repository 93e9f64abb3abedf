"""The UDP sockets of a live endpoint."""

import select
import socket
import struct
from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress
from operator import itemgetter
from pathlib import Path

from testbed.network.clock import Clock
from testbed.protocols.udp import Address
from testbed.streaming.endpoint import Datagram

_TIMESTAMP_NS = 35
_TIME = struct.Struct("@ll")
_BUFFER_BYTES = 4 << 20
# What the kernel charges a socket for a full-sized datagram.
_PACKET_COST_BYTES = 2304


class UdpPorts:
    """A socket has `room` for so many packets. `roomy` holds until one reading finds a quarter of that.

    While any is `held`, there is more to receive, though no descriptor shows it.
    """

    def __init__(self, ports: Iterable[int]) -> None:
        self._by_port = {port: socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for port in ports}
        self._by_descriptor = {handle.fileno(): (port, handle) for port, handle in self._by_port.items()}
        self.descriptors = list(self._by_descriptor)
        for port, handle in self._by_port.items():
            handle.setsockopt(socket.SOL_SOCKET, _TIMESTAMP_NS, 1)
            handle.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            handle.bind(("", port))
            self.room = handle.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _PACKET_COST_BYTES
        self.roomy = True
        self.held: list[tuple[float, int, Address, bytes]] = []

    def receive(self, clock: Clock, until_s: float) -> list[tuple[float, int, Address, bytes]]:
        """All that came by `until_s`, which is past, in the order of the kernel's stamps.

        So a packet is not late because this process was, even if it stopped between reading two sockets.
        """
        datagrams, zero_s = self.held, clock.stamp_zero_s
        for descriptor in select.select(self.descriptors, (), (), 0)[0]:
            (port, handle), time_s = self._by_descriptor[descriptor], until_s
            with suppress(BlockingIOError):
                while time_s <= until_s:
                    data, notes, _, source = handle.recvmsg(65535, 64, socket.MSG_DONTWAIT)
                    seconds, nanoseconds = _TIME.unpack(notes[0][2])
                    if (time_s := seconds - zero_s + nanoseconds * 1e-9) > until_s:
                        # The host's clock may have been set back.
                        time_s = min(time_s, clock.now())
                    datagrams.append((time_s, port, source, data))
        datagrams.sort()
        self.roomy = self.roomy and len(datagrams) < self.room // 4
        came = bisect_right(datagrams, until_s, key=itemgetter(0))
        self.held = datagrams[came:]
        return datagrams[:came]

    def send(self, port: int, target: Address, payload: bytes) -> None:
        self._by_port[port].sendto(payload, target)

    def send_all(self, outbox: list[Datagram]) -> None:
        for _, port, target, payload in outbox:
            self.send(port, target, payload)
        outbox.clear()


def socket_overflows() -> int:
    """Datagrams that found a socket full in this namespace."""
    names, values = (
        line.split() for line in Path("/proc/net/snmp").read_text().splitlines() if line.startswith("Udp:")
    )
    return int(values[names.index("RcvbufErrors")])
