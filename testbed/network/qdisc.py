"""NetEm's settings, to the kernel and back through pyroute2.

The options are packed here. pyroute2's own encoder fails on a rate, lacks Gilbert-Elliott loss and the seed, and leaves
out settings that are zero, which the kernel takes to mean "keep the old value". So every change carries every setting.
"""

import asyncio
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from pyroute2 import AsyncIPRoute
from pyroute2.netlink import NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REQUEST, nlmsg
from pyroute2.netlink.rtnl import RTM_GETQDISC, RTM_NEWQDISC, RTM_NEWTCLASS

CERTAIN = 0xFFFFFFFF
_ROOT, _HANDLE = 0xFFFFFFFF, 0x10000
BENEATH_NETEM = _HANDLE + 1
_CORRELATION, _REORDER, _CORRUPT, _LOSS, _RATE, _ECN, _RATE64, _LATENCY64, _JITTER64, _SEED = (
    1,
    3,
    4,
    5,
    6,
    7,
    8,
    10,
    11,
    14,
)
_GILBERT_ELLIOTT, _NESTED = 2, 0x8000
_FIXED = struct.Struct("=6I")
# Drops, and the packets and bytes that are held.
_STATISTICS = struct.Struct("=12xI12xII")


@dataclass(frozen=True, slots=True)
class Netem:
    """In the kernel's units: a chance is out of CERTAIN. `bursts` is the chances of a burst starting and ending."""

    limit: int
    bytes_per_s: int
    delay_ns: int = 0
    jitter_ns: int = 0
    loss: int = 0
    bursts: tuple[int, int] | None = None
    reorder: int = 0
    duplicate: int = 0
    corrupt: int = 0

    def pack(self, seed: int) -> bytes:
        settings = [
            (_CORRELATION, bytes(12)),
            (_REORDER, struct.pack("=II", self.reorder, 0)),
            (_CORRUPT, struct.pack("=II", self.corrupt, 0)),
            (_RATE, struct.pack("=IiIi", min(self.bytes_per_s, CERTAIN), 0, 0, 0)),
            (_RATE64, struct.pack("=Q", self.bytes_per_s)),
            (_ECN, bytes(4)),
            (_LATENCY64, struct.pack("=q", self.delay_ns)),
            (_JITTER64, struct.pack("=q", self.jitter_ns)),
            (_SEED, struct.pack("=Q", seed)),
        ]
        if self.bursts:
            settings.append((_LOSS | _NESTED, attribute(_GILBERT_ELLIOTT, struct.pack("=4I", *self.bursts, 0, 0))))
        fixed = _FIXED.pack(0, self.limit, self.loss, int(self.reorder > 0), self.duplicate, 0)
        return fixed + b"".join(attribute(*setting) for setting in settings)

    @classmethod
    def unpack(cls, options: bytes) -> "Netem":
        _, limit, loss, gap, duplicate, _ = _FIXED.unpack_from(options)
        found = dict(attributes(options[_FIXED.size :]))

        def first(kind: int, form: str) -> int:
            return int(struct.unpack_from(form, found[kind])[0]) if kind in found else 0

        model = dict(attributes(found.get(_LOSS, b""))).get(_GILBERT_ELLIOTT)
        return cls(
            limit,
            max(first(_RATE, "=I"), first(_RATE64, "=Q")),
            first(_LATENCY64, "=q"),
            first(_JITTER64, "=q"),
            loss,
            struct.unpack_from("=2I", model) if model else None,
            first(_REORDER, "=I") if gap else 0,
            duplicate,
            first(_CORRUPT, "=I"),
        )


class _Message(nlmsg):  # type: ignore[misc]
    """A tcmsg whose options stay bytes."""

    prefix = "TCA_"
    fields = (
        ("family", "B"),
        ("pad1", "B"),
        ("pad2", "H"),
        ("index", "i"),
        ("handle", "I"),
        ("parent", "I"),
        ("info", "I"),
    )
    nla_map = (
        ("TCA_UNSPEC", "none"),
        ("TCA_KIND", "asciiz"),
        ("TCA_OPTIONS", "cdata"),
        ("TCA_STATS", "cdata"),
        ("TCA_XSTATS", "cdata"),
    )


@dataclass(frozen=True, slots=True)
class Reading:
    """A qdisc, which holds `packets`. A root has all that are `beneath` it, by their parents."""

    kind: str
    options: bytes
    own_statistics: bytes
    drops: int
    packets: int
    backlog_bytes: int
    beneath: dict[int, "Reading"] = field(default_factory=dict)

    @property
    def netem(self) -> Netem | None:
        return Netem.unpack(self.options) if self.kind == "netem" else None


class Qdiscs:
    """The root qdiscs of this namespace, by interface index. Raises NetlinkError: ENOENT where NetEm is missing."""

    def __init__(self) -> None:
        async def connect() -> AsyncIPRoute:
            return AsyncIPRoute()

        # pyroute2's blocking class cannot send a message of our own.
        self._loop = asyncio.new_event_loop()
        self._route = self._loop.run_until_complete(connect())
        self._route.marshal.msg_map |= {RTM_NEWQDISC: _Message, RTM_NEWTCLASS: _Message}

    def index(self, interface: str) -> int:
        return socket.if_nametoindex(interface)

    def add(self, index: int, netem: Netem, seed: int) -> None:
        self.put(RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, index, _HANDLE, _ROOT, "netem", netem.pack(seed))

    def change(self, index: int, netem: Netem, seed: int) -> None:
        """In place: the queue is kept. Fails if the qdisc is gone."""
        self.put(RTM_NEWQDISC, 0, index, _HANDLE, _ROOT, "netem", netem.pack(seed))

    def read(self) -> dict[int, Reading]:
        found: dict[int, dict[int, Reading]] = {}
        for message in self.dump(RTM_GETQDISC, 0):
            options, statistics, own = (
                bytes(message.get_attr(f"TCA_{n}") or b"") for n in ("OPTIONS", "STATS", "XSTATS")
            )
            counts = _STATISTICS.unpack_from(statistics) if statistics else (0, 0, 0)
            reading = Reading(message.get_attr("TCA_KIND"), options, own, *counts)
            found.setdefault(message["index"], {})[message["parent"]] = reading
        return {index: replace(tree.pop(_ROOT), beneath=tree) for index, tree in found.items() if _ROOT in tree}

    def put(self, request: int, flags: int, index: int, handle: int, parent: int, kind: str, options: bytes) -> None:
        message = _Message()
        message["index"], message["handle"], message["parent"] = index, handle, parent
        message["attrs"] = [("TCA_KIND", kind), ("TCA_OPTIONS", options)]
        self._request(message, request, NLM_F_ACK | flags)

    def dump(self, request: int, index: int) -> list[_Message]:
        message = _Message()
        message["index"] = index
        return self._request(message, request, NLM_F_DUMP)

    def close(self) -> None:
        self._route.close()
        self._loop.close()

    def _request(self, message: _Message, kind: int, flags: int) -> list[_Message]:
        async def exchange() -> list[_Message]:
            return [reply async for reply in await self._route.nlm_request(message, kind, NLM_F_REQUEST | flags)]

        return self._loop.run_until_complete(exchange())


def attribute(kind: int, payload: bytes) -> bytes:
    return struct.pack("=HH", 4 + len(payload), kind) + payload


def attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start + 4 <= len(data):
        length, kind = struct.unpack_from("=HH", data, start)
        yield kind & ~_NESTED, data[start + 4 : start + length]
        start += max(4, (length + 3) & ~3)
