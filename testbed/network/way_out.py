"""Leads a run's network on, from the server's namespace to the gateway's."""

import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from pyroute2 import IPRoute

from testbed.network import namespaces, wiring
from testbed.network.gateway import MARK, OpenSocket
from testbed.network.topology import SERVER, Topology
from testbed.network.wiring import INTERFACE, LINK_SCOPE, PERMANENT
from testbed.protocols.udp import mac_of

# The two halves of the run's subnet.
_HOSTS, _ALIASES = "198.18.0.0/16", "198.19.0.0/16"
_GATEWAY, _ITS_PEER, _ONWARD = "198.19.255.1", "198.19.255.2", "to-outside"
_LOCAL_TABLE, _MARKED_TABLE, _HOST_SCOPE, _LOOPBACK = 255, 100, 254, 1
# The kernel takes up to a second to notice the carrier of a veth whose two ends have the same index.
_INDEX = 1_000_000


def build(topology: Topology, spaces: dict[str, int], congestion_control: str | None) -> int:
    """A descriptor for the gateway's namespace."""
    space = namespaces.new_network()
    wiring.set_up_tcp(topology.ecn)
    tcp = wiring.route_options(congestion_control)
    for name in topology.addresses:
        namespaces.enter_network(spaces[name])
        with IPRoute() as route:
            _route_out(route, topology.server_address, tcp)
    namespaces.enter_network(spaces[SERVER])
    with IPRoute() as route:
        peer = {"ifname": INTERFACE, "net_ns_fd": space, "address": _mac(_GATEWAY)}
        route.link("add", ifname=_ONWARD, index=_INDEX, address=_mac(_ITS_PEER), kind="veth", peer=peer)
        wiring.quieten(_ONWARD)
        route.link("set", index=_INDEX, state="up")
        namespaces.enter_network(space)
        _set_up_gateway([topology.server_address, *topology.addresses.values()], tcp)
        namespaces.enter_network(spaces[SERVER])
        wiring.await_carrier()
        route.route("add", dst=f"{_GATEWAY}/32", oif=_INDEX, scope=LINK_SCOPE)
        route.neigh("add", ifindex=_INDEX, dst=_GATEWAY, lladdr=_mac(_GATEWAY), state=PERMANENT)
        _route_out(route, _GATEWAY, {})
        _set({"ip_forward": 1, "conf/all/rp_filter": 0, f"conf/{_ONWARD}/rp_filter": 0})
    namespaces.enter_network(space)
    wiring.await_carrier()
    return space


def stay_outside() -> OpenSocket:
    """Leaves a thread in this network namespace. A socket that it makes belongs here, whoever uses it."""
    (thread := ThreadPoolExecutor(1)).submit(int).result()
    return lambda family, kind: thread.submit(socket.socket, family, kind).result()


def _route_out(route: IPRoute, through: str, tcp: dict[str, Any]) -> None:
    for network in ("0.0.0.0/0", _ALIASES):
        route.route("add", dst=network, gateway=through, **tcp)


def _set_up_gateway(hosts: list[str], tcp: dict[str, Any]) -> None:
    """All addresses but the hosts' are its own, and only what has the mark finds a route back to them."""
    with IPRoute() as route:
        index = route.link_lookup(ifname=INTERFACE)[0]
        wiring.quieten(INTERFACE)
        for link in (_LOOPBACK, index):
            route.link("set", index=link, state="up")
        route.addr("add", index=index, address=_GATEWAY, prefixlen=32)
        route.rule("add", table=_MARKED_TABLE, fwmark=MARK, priority=1)
        route.route("add", dst=_HOSTS, oif=index, scope=LINK_SCOPE, table=_MARKED_TABLE, **tcp)
        route.route("add", dst=_HOSTS, type="throw", table=_LOCAL_TABLE)
        route.route("add", dst="0.0.0.0/0", oif=_LOOPBACK, type="local", scope=_HOST_SCOPE, table=_LOCAL_TABLE)
        for host in hosts:
            route.neigh("add", ifindex=index, dst=host, lladdr=_mac(_ITS_PEER), state=PERMANENT)
    _set({"fwmark_reflect": 1, "conf/all/rp_filter": 0, f"conf/{INTERFACE}/rp_filter": 0})


def _set(settings: dict[str, int]) -> None:
    for name, value in settings.items():
        Path("/proc/sys/net/ipv4", name).write_text(str(value))


def _mac(address: str) -> str:
    return mac_of(address).hex(":")
