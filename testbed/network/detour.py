"""Leads a real router's traffic between the server and the clients through a run's own router namespace.

    eth1 ─ rule ─ qoetb0 ═ [ the namespace, with its links ] ═ qoetb1 ─ usual routes ─ eth2

The router's own interfaces, qdiscs and routes are not touched, and no other traffic is shaped. The namespace lives only
as long as its agent. The veths and their routes go with it, and a rule that finds no route is passed by.
"""

import os
import socket
from pathlib import Path

from pyroute2 import IPRoute, NetlinkError

from testbed.errors import MachineError
from testbed.network import namespaces, wiring
from testbed.network.topology import ROUTER, SERVER, Topology
from testbed.protocols.udp import mac_of

_PREFIX = "qoetb"
_PRIORITY = 198
_TABLES = range(1_981_800, 1_982_100)


def enter_detour(topology: Topology, bridged: bool, server_side: str, client_side: str) -> None:
    """Build the detour, and leave this process in its namespace."""
    home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    addresses = {SERVER: topology.server_address, **topology.addresses}
    names = {host: f"{_PREFIX}{number}" for number, host in enumerate(addresses)}
    space = namespaces.new_network()
    wiring.wire_router(topology, bridged, {**dict.fromkeys(addresses, home), ROUTER: space}, names)
    namespaces.enter_network(home)
    try:
        with IPRoute() as route:
            for number, (host, address) in enumerate(addresses.items()):
                peers = list(topology.addresses.values()) if host == SERVER else [topology.server_address]
                side = server_side if host == SERVER else client_side
                _divert(route, number, names[host], side, address, peers)
    except NetlinkError as error:
        mend = "the router's kernel needs policy routing (CONFIG_IP_MULTIPLE_TABLES)"
        raise MachineError(f"cannot lead the traffic through the link: {error.args[1]}", mend) from None
    wiring.await_carrier(_PREFIX)
    namespaces.enter_network(space)
    wiring.await_carrier()
    os.close(home)
    os.close(space)


def clear_detour() -> None:
    """Remove whatever a detour has left in this namespace."""
    with IPRoute() as route:
        for rule in list(route.get_rules(family=socket.AF_INET)):
            if rule.get("priority") == _PRIORITY and rule.get_attr("FRA_TABLE") in _TABLES:
                route.rule("del", priority=_PRIORITY, table=rule.get_attr("FRA_TABLE"))
        for index, name in socket.if_nameindex():
            if name.startswith(_PREFIX) and name.removeprefix(_PREFIX).isdecimal():
                try:
                    route.link("del", index=index)
                except NetlinkError:
                    # It went with its namespace meanwhile.
                    continue


def _divert(route: IPRoute, number: int, veth: str, side: str, source: str, targets: list[str]) -> None:
    index, table = socket.if_nametoindex(veth), _TABLES[number]
    wiring.quieten(veth)
    # Packets come back here from addresses that lie elsewhere. Only the loose check of the reverse path allows that,
    # and only on an interface that has an address.
    for setting, value in (("forwarding", "1"), ("rp_filter", "2")):
        Path("/proc/sys/net/ipv4/conf", veth, setting).write_text(value)
    route.addr("add", index=index, address=f"198.19.255.{number + 1}", prefixlen=32)
    route.link("set", index=index, state="up")
    for target in targets:
        route.neigh("add", ifindex=index, dst=target, lladdr=mac_of(target).hex(":"), state=wiring.PERMANENT)
        route.route("add", dst=f"{target}/32", oif=index, table=table, scope=wiring.LINK_SCOPE)
    route.rule("add", priority=_PRIORITY, table=table, iifname=side, src=source, src_len=32)
