"""Who is in a run, at which address, and behind which links."""

from dataclasses import dataclass
from typing import Any

from testbed.scenario.queues import DROP_TAIL
from testbed.scenario.schema import BOTTLENECK, Settings

SERVER = "server"
ROUTER = "router"
# The role of a page at the server's end, which is also its folder.
SERVER_PAGE = "server/page"
SERVER_ADDRESS = "198.18.0.1"
# The gateway, if the run has one, and the address by which it gives this machine's loopback.
OUTSIDE, HOST_ADDRESS = "(outside)", "198.19.0.1"
NETWORK = "198.18.0.0/15"
MAX_FRAME_BYTES = 1514


@dataclass(frozen=True, slots=True)
class Hop:
    """A link between two of the router's interfaces. `hosts` have no further link between it and themselves."""

    name: str
    server_port: str
    client_port: str
    hosts: tuple[str, ...]
    has_aqm: bool = False


@dataclass(frozen=True, slots=True)
class Topology:
    """`addresses` holds the clients and the far ends of cross traffic. The first hop is the bottleneck.

    With `ecn`, the hosts' TCP asks for it.
    """

    server_address: str
    addresses: dict[str, str]
    hops: tuple[Hop, ...]
    outside: bool = False
    ecn: bool = False

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Topology":
        hops = tuple(Hop(**{**hop, "hosts": tuple(hop["hosts"])}) for hop in data["hops"])
        return cls(data["server_address"], data["addresses"], hops, data["outside"], data["ecn"])


def queue_port(port: str) -> str:
    """In a bridged hop with an AQM, frames pass this interface on their way to the given one."""
    return f"{port}-q"


def topology_of(settings: Settings) -> Topology:
    names = [*(client.name for client in settings.clients), *settings.flows]
    own = [client.name for client in settings.clients if client.has_access_link]
    with_aqm = {link for link, every in settings.profiles.items() if {p.aqm for p in every} - {None, DROP_TAIL}}
    direct = tuple(name for name in names if name not in own)
    hops = [Hop(BOTTLENECK, "to-server", "to-clients", direct, BOTTLENECK in with_aqm)]
    hops += [Hop(name, f"access{n}-in", f"access{n}-out", (name,), name in with_aqm) for n, name in enumerate(own, 1)]
    addresses = {name: f"198.18.1.{n}" for n, name in enumerate(names, 1)}
    return Topology(SERVER_ADDRESS, addresses, tuple(hops), settings.server.outside, settings.ecn)
