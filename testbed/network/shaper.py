"""The kernel's rate limit and managed queue, beneath NetEm: netem ─ htb ─ the queue.

NetEm's own rate cannot have a queue before it. HTB takes a frame only when the link is free, as the link model does,
where TBF takes it a turn ahead and gets a frame for nothing at each change of rate.
"""

import struct
from dataclasses import dataclass

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_GETTCLASS, RTM_NEWQDISC, RTM_NEWTCLASS

from testbed.network.qdisc import BENEATH_NETEM, CERTAIN, Qdiscs, Reading, attribute, attributes
from testbed.scenario.queues import AQMS, SHAPER

# What an idle link may save up, so that a timer that is late by less costs no capacity.
_CREDIT_S = 0.001
_TICK_S = 64e-9
_HTB, _CLASS = 0x20000, 0x20001
_PARAMETERS, _INIT, _RATE64, _CEILING64 = 1, 2, 6, 7
_VERSION, _ETHERNET, _QUANTUM_BYTES = 3, 1, 1514
_RATE = struct.Struct("=xB6xI")
_WORD = struct.Struct("=I")
_FIFO = "pfifo"


@dataclass(frozen=True, slots=True)
class Leaf:
    """A queue's settings. All others keep Linux's defaults, which are those of the RFCs."""

    aqm: str
    limit: int
    ecn: bool

    def pack(self) -> tuple[str, bytes]:
        """Its kind and options."""
        if not (row := AQMS[self.aqm].kernel):
            return _FIFO, _WORD.pack(self.limit)
        limit, ecn = _WORD.pack(self.limit), _WORD.pack(self.ecn)
        return row.qdisc, attribute(row.limit_attribute, limit) + attribute(row.ecn_attribute, ecn)


@dataclass(frozen=True, slots=True)
class Counts:
    """The frames that a queue holds, and all that it has dropped."""

    waiting: int = 0
    overflow: int = 0
    aqm_dropped: int = 0


class Shaper:
    """On an interface whose root is NetEm. Raises NetlinkError: ENOENT where a module is missing."""

    def __init__(self, qdiscs: Qdiscs, index: int) -> None:
        self._qdiscs, self._index = qdiscs, index
        self.bytes_per_s = 0
        self.leaf: Leaf | None = None

    def add(self) -> None:
        options = attribute(_INIT, struct.pack("=5I", _VERSION, 1, _CLASS - _HTB, 0, 0))
        self._qdiscs.put(RTM_NEWQDISC, NLM_F_CREATE, self._index, _HTB, BENEATH_NETEM, SHAPER, options)

    def set_rate(self, bytes_per_s: int) -> None:
        rate, ticks = _RATE.pack(_ETHERNET, min(bytes_per_s, CERTAIN)), round(_CREDIT_S / _TICK_S)
        options = attribute(_PARAMETERS, 2 * rate + struct.pack("=5I", ticks, ticks, _QUANTUM_BYTES, 0, 0))
        options += b"".join(attribute(kind, struct.pack("=Q", bytes_per_s)) for kind in (_RATE64, _CEILING64))
        flags = 0 if self.bytes_per_s else NLM_F_CREATE
        self._qdiscs.put(RTM_NEWTCLASS, flags, self._index, _CLASS, _HTB, SHAPER, options)
        self.bytes_per_s = bytes_per_s

    def set_leaf(self, leaf: Leaf) -> None:
        """Another kind starts empty, with its counts at 0. A lower limit drops what is over it."""
        flags = 0 if self.leaf and self.leaf.aqm == leaf.aqm else NLM_F_CREATE | NLM_F_REPLACE
        self._qdiscs.put(RTM_NEWQDISC, flags, self._index, 0, _CLASS, *leaf.pack())
        self.leaf = leaf

    def counts(self, root: Reading | None) -> Counts | None:
        """None if the queue is not as it was set."""
        assert self.leaf
        (kind, options), row = self.leaf.pack(), AQMS[self.leaf.aqm].kernel
        if not root or not (found := root.beneath.get(_CLASS)) or found.kind != kind:
            return None
        if not row:
            return Counts(found.packets, found.drops) if found.options == options else None
        if not set(attributes(options)) <= set(attributes(found.options)):
            return None
        (overflow,) = _WORD.unpack_from(found.own_statistics, row.overflow_word * _WORD.size)
        return Counts(found.packets, overflow, found.drops - overflow)

    def has_its_rate(self) -> bool:
        for reply in self._qdiscs.dump(RTM_GETTCLASS, self._index):
            if reply["handle"] == _CLASS and reply.get_attr("TCA_KIND") == SHAPER:
                found = dict(attributes(bytes(reply.get_attr("TCA_OPTIONS"))))
                rates = (_RATE.unpack_from(found[_PARAMETERS], start)[1] for start in (0, _RATE.size))
                return all(rate == min(self.bytes_per_s, CERTAIN) for rate in rates)
        return False
