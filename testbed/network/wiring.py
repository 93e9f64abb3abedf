"""Builds a run's network: a namespace for each host and one for the router, joined by veth pairs.

Hosts share one subnet and the router joins their frames, so a frame leaves it exactly as it came in. Nothing but the
run's own traffic crosses a link: neighbours are static, and there is no IPv6 and no route out but what
way_out.py adds.
"""

import array
import fcntl
import socket
import struct
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from testbed.errors import MachineError
from testbed.network import namespaces
from testbed.network.topology import NETWORK, ROUTER, SERVER, Topology, queue_port
from testbed.protocols.udp import mac_of

INTERFACE = "eth0"
_ETHTOOL = 0x8946
# Checksums on receipt and on sending, TSO, GSO and GRO. With any of them on, what crosses a veth is not what would
# cross a wire: frames of 64 kB, or without a checksum.
_OFFLOADS = (0x15, 0x17, 0x1F, 0x24, 0x2C)
PERMANENT, _STATIC, _IN_BRIDGE, LINK_SCOPE = 0x80, 0x40, 0x04, 253
_CARRIER_PATIENCE_S = 30.0
_TCP_ECN = Path("/proc/sys/net/ipv4/tcp_ecn")
# A new namespace copies these from the machine. They are Linux's defaults, in bytes: the least, the first and the most.
_TCP_BUFFERS = {"tcp_rmem": "4096 131072 33554432", "tcp_wmem": "4096 16384 4194304"}
_LOCK_CC_ALGO = 1 << 16
_IGMP_REPORTS = Path("/proc/sys/net/ipv4/igmp_link_local_mcast_reports")


def build_network(topology: Topology, bridged: bool, congestion_control: str | None) -> dict[str, int]:
    """A descriptor for each namespace, by host. With `bridged`, the kernel carries frames across each hop."""
    addresses = {SERVER: topology.server_address, **topology.addresses}
    spaces = {name: namespaces.new_network() for name in (*addresses, ROUTER)}
    wire_router(topology, bridged, spaces, dict.fromkeys(addresses, INTERFACE))
    for name, address in addresses.items():
        namespaces.enter_network(spaces[name])
        peers = list(topology.addresses.values()) if name == SERVER else [topology.server_address]
        with IPRoute() as route:
            _set_up_host(route, address, peers, congestion_control)
        # Browsers and WebRTC servers join mDNS's group as they start.
        with suppress(FileNotFoundError):
            _IGMP_REPORTS.write_text("0")
        set_up_tcp(topology.ecn)
    for name in (*addresses, ROUTER):
        namespaces.enter_network(spaces[name])
        await_carrier()
    return spaces


def wire_router(topology: Topology, bridged: bool, spaces: dict[str, int], interfaces: dict[str, str]) -> None:
    """From inside the router's namespace. Each host gets an interface of the given name, which is still down."""
    _no_ipv6("default")
    with IPRoute() as route:
        _Router(route, spaces, {SERVER: topology.server_address, **topology.addresses}, interfaces).wire(
            topology, bridged
        )


def quieten(interface: str) -> None:
    _no_ipv6(interface)
    _turn_off_offloads(interface)


def set_up_tcp(ecn: bool) -> None:
    """Make this namespace's TCP independent of the machine's settings."""
    for name, sizes in _TCP_BUFFERS.items():
        Path("/proc/sys/net/ipv4", name).write_text(sizes)
    if ecn:
        _TCP_ECN.write_text("1")


def route_options(congestion_control: str | None) -> dict[str, Any]:
    """What gives all TCP over a route this algorithm. It is locked, so that a program cannot choose another."""
    if not congestion_control:
        return {}
    return {"metrics": {"cc_algo": congestion_control, "lock": _LOCK_CC_ALGO}}


def default_congestion_control() -> str:
    return Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()


def asks_for_ecn() -> bool:
    return _TCP_ECN.read_text().strip() == "1"


def _turn_off_offloads(interface: str) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for command in _OFFLOADS:
            value = array.array("I", (command, 0))
            fcntl.ioctl(handle, _ETHTOOL, struct.pack("16sP16x", interface.encode(), value.buffer_info()[0]))


class _Router:
    def __init__(
        self, route: IPRoute, spaces: dict[str, int], addresses: dict[str, str], interfaces: dict[str, str]
    ) -> None:
        self._route, self._spaces, self._addresses, self._interfaces = route, spaces, addresses, interfaces
        # The kernel takes up to a second to notice the carrier of a veth whose two ends have the same index.
        self._numbers = count(1_000_000)
        self._indexes: dict[str, int] = {}
        self._bridges: set[str] = set()

    def wire(self, topology: Topology, bridged: bool) -> None:
        shared, *access = topology.hops
        self._to_host(shared.server_port, SERVER)
        if len(topology.addresses) == 1 and not access:
            self._to_host(shared.client_port, shared.hosts[0])
        else:
            self._pair(shared.client_port, "switch0")
            behind = {"switch0": SERVER}
            for hop in access:
                behind[port := f"switch{len(behind)}"] = hop.name
                self._pair(port, hop.server_port)
                self._to_host(hop.client_port, hop.name)
            for name in shared.hosts:
                behind[port := f"switch{len(behind)}"] = name
                self._to_host(port, name)
            self._bridge("switch", list(behind))
            for port, name in behind.items():
                # A host that only listens would never be learnt, and its frames would go to everyone.
                mac = mac_of(self._addresses[name]).hex(":")
                self._route.fdb("add", ifindex=self._indexes[port], lladdr=mac, state=_STATIC, flags=_IN_BRIDGE)
        for number, hop in enumerate(topology.hops if bridged else ()):
            if hop.has_aqm:
                self._pair(queue_port(hop.client_port), queue_port(hop.server_port))
                self._bridge(f"hop{number}", [hop.server_port, queue_port(hop.client_port)])
                self._bridge(f"hop{number}-far", [queue_port(hop.server_port), hop.client_port])
            else:
                self._bridge(f"hop{number}", [hop.server_port, hop.client_port])
        for name, index in self._indexes.items():
            if name not in self._bridges:
                _turn_off_offloads(name)
            self._route.link("set", index=index, state="up")

    def _to_host(self, port: str, host: str) -> None:
        mac = mac_of(self._addresses[host]).hex(":")
        peer = {"ifname": self._interfaces[host], "net_ns_fd": self._spaces[host], "address": mac}
        self._add(port, kind="veth", peer=peer)

    def _pair(self, port: str, other: str) -> None:
        self._add(port, kind="veth", peer={"ifname": other, "index": next(self._numbers)})
        self._indexes[other] = self._route.link_lookup(ifname=other)[0]

    def _bridge(self, name: str, ports: list[str]) -> None:
        # A bridge that snoops sends IGMP of its own.
        self._add(name, kind="bridge", br_mcast_snooping=0, br_forward_delay=0)
        self._bridges.add(name)
        for port in ports:
            self._route.link("set", index=self._indexes[port], master=self._indexes[name])

    def _add(self, name: str, **settings: object) -> None:
        self._indexes[name] = next(self._numbers)
        try:
            self._route.link("add", ifname=name, index=self._indexes[name], **settings)
        except NetlinkError as error:
            kind = settings["kind"]
            raise MachineError(
                f"cannot make a {kind} interface: {error.args[1]}", f"run: sudo modprobe {kind}"
            ) from None


def _set_up_host(route: IPRoute, address: str, peers: list[str], congestion_control: str | None) -> None:
    index = route.link_lookup(ifname=INTERFACE)[0]
    quieten(INTERFACE)
    route.link("set", index=1, state="up")
    route.link("set", index=index, state="up")
    route.addr("add", index=index, address=address, prefixlen=int(NETWORK.partition("/")[2]))
    for peer in peers:
        route.neigh("add", ifindex=index, dst=peer, lladdr=mac_of(peer).hex(":"), state=PERMANENT)
        if congestion_control:
            _set_congestion_control(route, index, peer, congestion_control)


def _set_congestion_control(route: IPRoute, index: int, peer: str, algorithm: str) -> None:
    """A route may name any algorithm that is loaded; a namespace's sysctl, only those that the host allows."""
    with suppress(NetlinkError):
        route.route("add", dst=f"{peer}/32", oif=index, scope=LINK_SCOPE, **route_options(algorithm))
        # pyroute2 drops what it does not understand without a word, so ask the kernel.
        if route.route("get", dst=peer)[0].get(("RTA_METRICS", "RTAX_CC_ALGO")) == algorithm:
            return
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control")
    loaded = available.read_text().split() if available.exists() else ["reno"]
    mend = f"set `congestion_control` to {' or '.join(loaded)}, or run: sudo modprobe tcp_{algorithm}"
    raise MachineError(f"this kernel has no TCP congestion control '{algorithm}'", mend)


def _no_ipv6(interface: str) -> None:
    with suppress(FileNotFoundError):
        Path(f"/proc/sys/net/ipv6/conf/{interface}/disable_ipv6").write_text("1")


def _is_waiting(link: Any) -> bool:
    return bool(link["flags"] & 1) and link.get("operstate") not in ("UP", "UNKNOWN")


def await_carrier(prefix: str = "") -> None:
    """Until the kernel has acted on an interface's carrier, it drops what is sent there."""
    give_up_s = time.monotonic() + _CARRIER_PATIENCE_S
    with IPRoute() as route:
        while any(_is_waiting(link) and link.get("ifname").startswith(prefix) for link in route.get_links()):
            if time.monotonic() > give_up_s:
                raise MachineError("the run's interfaces did not come up")
            time.sleep(0.005)
