"""A lab host's own interfaces: which of them carry a run, and whether they stay up."""

import socket
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress

from pyroute2 import IPRoute, NetlinkError

from testbed.errors import MachineError

_LINK_NEWS, _NEW_LINK, _RUNNING = 1, 16, 0x40
# The length and type of a netlink message, then the index and flags of its ifinfomsg (see rtnetlink(7)).
_NEWS = struct.Struct("=IH14xiI")


def interfaces_for(route: IPRoute, address: str) -> set[str]:
    """The interface that has this address, or else the one that leads to it."""
    address = address.removeprefix("::ffff:").partition("%")[0]
    indexes = {entry["index"] for entry in route.get_addr() if address in (entry.get("address"), entry.get("local"))}
    with suppress(NetlinkError):
        indexes = indexes or {entry.get("oif") for entry in route.route("get", dst=address)}
    return {socket.if_indextoname(index) for index in indexes if index}


class InterfaceWatch:
    """Of those that have or lead to these addresses. Raises MachineError unless all are up. News makes it readable."""

    def __init__(self, addresses: Iterable[str]) -> None:
        self._names: dict[int, str] = {}
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _LINK_NEWS))
        self.fileno, self.close = self._socket.fileno, self._socket.close
        with IPRoute() as route:
            for address in addresses:
                if not (names := interfaces_for(route, address)):
                    raise MachineError(f"it has no route to {address}", "check its interfaces and routes")
                self._names |= {socket.if_nametoindex(name): name for name in names}
            for link in route.get_links():
                if link["index"] in self._names and not link["flags"] & _RUNNING:
                    raise MachineError(f"its interface {self._names[link['index']]} is down", "bring it up")

    def fallen(self) -> Iterator[str]:
        """Since the last call."""
        with suppress(OSError):
            while news := self._socket.recv(1 << 16, socket.MSG_DONTWAIT):
                while len(news) >= _NEWS.size:
                    length, kind, index, flags = _NEWS.unpack_from(news)
                    if index in self._names and (kind != _NEW_LINK or not flags & _RUNNING):
                        yield self._names[index]
                    news = news[max(_NEWS.size, length + 3 & ~3) :]
