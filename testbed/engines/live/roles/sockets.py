"""The UDP sockets of a live endpoint."""

import socket
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from testbed.network.clock import Clock
from testbed.protocols.udp import Address
from testbed.streaming.endpoint import Datagram

_TIMESTAMP_NS = 35
_TIME = struct.Struct("@ll")
_BUFFER_BYTES = 4 << 20
_BATCH = 4096
# What the kernel charges a socket for a full-sized datagram.
_PACKET_COST_BYTES = 2304


class UdpPorts:
    """`roomy` holds until one reading finds so much waiting that the sockets had better be watched."""

    def __init__(self, ports: Iterable[int]) -> None:
        self._by_port = {port: socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for port in ports}
        self._by_descriptor = {handle.fileno(): (port, handle) for port, handle in self._by_port.items()}
        self.descriptors = list(self._by_descriptor)
        for port, handle in self._by_port.items():
            handle.setsockopt(socket.SOL_SOCKET, _TIMESTAMP_NS, 1)
            handle.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            handle.bind(("", port))
            self._room = handle.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _PACKET_COST_BYTES
        self.roomy = True

    def receive(self, ready: Sequence[int], clock: Clock) -> list[tuple[float, int, Address, bytes]]:
        """In order of arrival, by the kernel's stamps: a packet is not late because this process was."""
        datagrams = []
        for descriptor in ready:
            if descriptor in self._by_descriptor:
                port, handle = self._by_descriptor[descriptor]
                with suppress(BlockingIOError):
                    for _ in range(_BATCH):
                        data, notes, _, source = handle.recvmsg(65535, 64, socket.MSG_DONTWAIT)
                        seconds, nanoseconds = _TIME.unpack(notes[0][2])
                        datagrams.append((seconds - clock.stamp_zero_s + nanoseconds * 1e-9, port, source, data))
        datagrams.sort()
        self.roomy = self.roomy and len(datagrams) < min(self._room // 4, _BATCH // 4)
        return datagrams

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
