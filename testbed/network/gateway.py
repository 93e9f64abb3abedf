"""The way out of a run: it ends each connection in a namespace of its own, and makes another from this machine.

Every address is local to that namespace, so the TCP that crosses the link is the kernel's. The kernel there can answer
only through sockets that bear our mark. So a first SYN goes unanswered until the far server has answered ours, and is
then given to the kernel again, with the mark: to be accepted, or refused.
"""

import asyncio
import ctypes
import socket
import struct
from collections.abc import Callable, Coroutine, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from testbed.protocols.udp import Address

MARK = 1
MOST_FLOWS = 4000
OpenSocket = Callable[[socket.AddressFamily, socket.SocketKind], socket.socket]
_Flow = tuple[Address, Address]
_PATIENCE_S = 130.0
_CHUNK_BYTES = 1 << 17
_ATTACH_FILTER, _RESET = 26, struct.pack("ii", 1, 0)
# Classic BPF, as (operation, steps if true, steps if false, operand). They ask: is it a SYN without ACK or mark?
_PAST_IP, _FLAGS_AFTER_IP, _FLAGS = (0xB1, 0, 0, 0), (0x50, 0, 0, 13), (0x30, 0, 0, 13)
_IS_FIRST_SYN = (0x54, 0, 0, 0x12), (0x15, 0, 3, 0x02), (0x20, 0, 0, 0xFFFFF014), (0x15, 0, 1, 0)
_KEEP, _DROP = (0x06, 0, 0, 0xFFFFFFFF), (0x06, 0, 0, 0)


@dataclass
class _Port:
    """A client's UDP port, as it is outside. Only the hosts that it has sent to may answer, under the names it used."""

    outer: socket.socket
    names: dict[str, str] = field(default_factory=dict)


class Gateway:
    """`open_outside` makes a socket of this machine's. `aliases` give the address that each of ours stands for.

    A destination that is not `is_open` refuses connections, and drops datagrams.
    """

    def __init__(
        self, open_outside: OpenSocket, aliases: Mapping[str, str], is_open: Callable[[Address], bool]
    ) -> None:
        self._open_outside, self._aliases = open_outside, aliases
        self._is_open = is_open
        self._syns = _marked(
            socket.SOCK_RAW, socket.IPPROTO_TCP, _PAST_IP, _FLAGS_AFTER_IP, *_IS_FIRST_SYN, _KEEP, _DROP
        )
        self._datagrams = _marked(socket.SOCK_RAW, socket.IPPROTO_UDP)
        self._datagrams.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._again = _marked(socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._opening: dict[_Flow, asyncio.Future[socket.socket]] = {}
        self._listeners: dict[Address, socket.socket] = {}
        self._ports: dict[tuple[Address, socket.AddressFamily], _Port] = {}
        self._repliers: dict[Address, socket.socket] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def serve(self) -> None:
        """For ever. A fault of its own is raised, so that it is not taken for a bad network."""
        loop = asyncio.get_running_loop()
        faults = asyncio.Queue[dict[str, Any]]()
        loop.set_exception_handler(lambda _, told: faults.put_nowait(told))
        loop.add_reader(self._syns, self._on_syn)
        loop.add_reader(self._datagrams, self._on_datagram)
        told = await faults.get()
        raise told.get("exception") or RuntimeError(told["message"])

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda done: done.cancelled() or done.result())

    def _target(self, address: Address) -> tuple[socket.AddressFamily, Address]:
        host = self._aliases.get(address[0], address[0])
        return socket.AF_INET6 if ":" in host else socket.AF_INET, (host, address[1])

    def _on_syn(self) -> None:
        packet = self._syns.recv(65535)
        if not (flow := _flow_of(packet)):
            return
        if not self._is_open(flow[1]):
            # Nothing listens for it, so the kernel answers with a reset.
            self._again.sendto(packet, (flow[1][0], 0))
        elif flow not in self._opening and len(self._tasks) < MOST_FLOWS:
            self._opening[flow] = asyncio.get_running_loop().create_future()
            self._start(self._carry(flow, packet))

    async def _carry(self, flow: _Flow, syn: bytes) -> None:
        (family, target), named = self._target(flow[1]), flow[1]
        with self._open_outside(family, socket.SOCK_STREAM) as outer:
            outer.setblocking(False)
            try:
                await asyncio.get_running_loop().sock_connect(outer, target)
            except OSError:
                self._again.sendto(syn, (named[0], 0))
                del self._opening[flow]
                return
            self._listen(named)
            self._again.sendto(syn, (named[0], 0))
            try:
                inner = await asyncio.wait_for(self._opening[flow], _PATIENCE_S)
            except TimeoutError:
                return
            finally:
                del self._opening[flow]
                if all(named != other for _, other in self._opening):
                    self._close(self._listeners.pop(named))
            with inner:
                await _join(inner, outer)

    def _listen(self, named: Address) -> None:
        def accept() -> None:
            with suppress(BlockingIOError, ConnectionError):
                inner, client = listener.accept()
                if (awaited := self._opening.get((client, named))) and not awaited.done():
                    awaited.set_result(inner)
                else:
                    inner.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET)
                    inner.close()

        if named not in self._listeners:
            listener = self._listeners[named] = _marked(socket.SOCK_STREAM, 0, _FLAGS, *_IS_FIRST_SYN, _DROP, _KEEP)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(named)
            listener.listen(MOST_FLOWS)
            asyncio.get_running_loop().add_reader(listener, accept)

    def _on_datagram(self) -> None:
        packet = self._datagrams.recv(65535)
        if not (flow := _flow_of(packet)) or not self._is_open(flow[1]):
            return
        (client, named), (family, target) = flow, self._target(flow[1])
        if not (port := self._ports.pop((client, family), None)):
            port = _Port(self._open_outside(family, socket.SOCK_DGRAM))
            port.outer.setblocking(False)
            # RTSP tells the server the client's ports, so they are kept if they are free.
            with suppress(OSError):
                port.outer.bind(("", client[1]))
            asyncio.get_running_loop().add_reader(port.outer, self._on_reply, port, client)
        self._ports[client, family], port.names[target[0]] = port, named[0]
        if len(self._ports) > MOST_FLOWS:
            self._close(self._ports.pop(next(iter(self._ports))).outer)
        with suppress(OSError):
            port.outer.sendto(packet[4 * (packet[0] & 15) + 8 :], target)

    def _on_reply(self, port: _Port, client: Address) -> None:
        with suppress(BlockingIOError, ConnectionError):
            data, source = port.outer.recvfrom(65535)
            if source[0] not in port.names:
                return
            if not (replier := self._repliers.pop(named := (port.names[source[0]], source[1]), None)):
                (replier := _marked(socket.SOCK_DGRAM, 0, _DROP)).bind(named)
            self._repliers[named] = replier
            if len(self._repliers) > MOST_FLOWS:
                self._repliers.pop(next(iter(self._repliers))).close()
            replier.sendto(data, client)

    def _close(self, handle: socket.socket) -> None:
        asyncio.get_running_loop().remove_reader(handle)
        handle.close()


async def _join(*ends: socket.socket) -> None:
    """Until both have closed. If one breaks, the other is reset."""
    loop = asyncio.get_running_loop()

    async def pump(source: socket.socket, sink: socket.socket) -> None:
        while data := await loop.sock_recv(source, _CHUNK_BYTES):
            await loop.sock_sendall(sink, data)
            # Neither call waits while both ends are quick.
            await asyncio.sleep(0)
        sink.shutdown(socket.SHUT_WR)

    for end in ends:
        end.setblocking(False)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(pump(*ends))
            group.create_task(pump(*reversed(ends)))
    except* OSError:
        for end in ends:
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET)


def _marked(kind: socket.SocketKind, protocol: int, *program: tuple[int, int, int, int]) -> socket.socket:
    with ExitStack() as stack:
        handle = stack.enter_context(socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK, protocol))
        handle.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, MARK)
        if program:
            code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
            handle.setsockopt(
                socket.SOL_SOCKET, _ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
            )
        stack.pop_all()
    handle.setblocking(False)
    return handle


def _flow_of(packet: bytes) -> _Flow | None:
    """None if the link has damaged it, which a raw socket is not told. Else it could be sent to another port."""
    body = packet[4 * (packet[0] & 15) :]
    unchecked = packet[9] == socket.IPPROTO_UDP and body[6:8] == b"\0\0"
    summed = packet[12:20] + struct.pack("!HH", packet[9], len(body)) + body + b"\0" * (len(body) % 2)
    if len(body) < 8 or (int.from_bytes(summed) % 0xFFFF and not unchecked):
        return None
    ports = struct.unpack_from("!HH", body)
    return (socket.inet_ntoa(packet[12:16]), ports[0]), (socket.inet_ntoa(packet[16:20]), ports[1])
