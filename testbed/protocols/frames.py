"""Finds the UDP or TCP in a captured frame, through whatever tunnels hold it.

Each layer is a function of the frame and the place of its header, and gives the next layer and its place.
"""

import struct
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any, NamedTuple

UDP, TCP = 17, 6
Step = tuple[Any, int]
Layer = Callable[[bytes, int], Step]
_MOST_LAYERS = 32
CUT = "cut short"


class Transport(NamedTuple):
    """`flow` is two addresses, then two ports. The data ends at `end`, past the frame if that was cut short."""

    protocol: int
    flow: bytes
    at: int
    end: int


class Fragment(NamedTuple):
    """`data` belongs at `offset` of a datagram's payload, and would be `size` long if the capture had kept it all."""

    hosts: bytes
    number: bytes
    protocol: int
    offset: int
    size: int
    last: bool
    data: bytes


class _Payload(NamedTuple):
    """That of an IP packet."""

    hosts: bytes
    protocol: int
    end: int


def contents_of(link: int, frame: bytes) -> Transport | Fragment | str:
    """Or the kind of frame that it is, in words."""
    return _follow(frame, *LINKS.get(link, (f"link type {link}", 0)))


def contents_of_datagram(hosts: bytes, protocol: int, data: bytes, size: int) -> Transport | Fragment | str:
    """For one that was put together from fragments."""
    return _follow(data, _Payload(hosts, protocol, size), 0)


def ends_of(flow: bytes) -> tuple[str, str]:
    """The source and the target, each as address:port."""
    size = len(flow) // 2 - 2
    hosts = ip_address(flow[:size]), ip_address(flow[size:-4])
    source, target = (f"[{host}]" if host.version == 6 else str(host) for host in hosts)
    return f"{source}:{int.from_bytes(flow[-4:-2])}", f"{target}:{int.from_bytes(flow[-2:])}"


def _follow(frame: bytes, layer: Any, at: int) -> Transport | Fragment | str:
    try:
        for _ in range(_MOST_LAYERS):
            if isinstance(layer, _Payload):
                layer, at = _payload(frame, at, layer)
            elif callable(layer):
                layer, at = layer(frame, at)
            else:
                found: Transport | Fragment | str = layer
                return found
    except (IndexError, struct.error):
        return CUT
    return "nested too deep"


def _short(frame: bytes, at: int) -> int:
    return frame[at] << 8 | frame[at + 1]


def _by_type(kind: int) -> Layer | str:
    return _ETHER_TYPES.get(kind) or ("802.3" if kind < 0x600 else f"EtherType 0x{kind:04X}")


def _typed(type_at: int, size: int) -> Layer:
    """A header of a fixed size that holds an EtherType."""
    return lambda frame, at: (_by_type(_short(frame, at + type_at)), at + size)


_ethernet, _vlan = _typed(12, 14), _typed(2, 4)


def _ip(frame: bytes, at: int) -> Step:
    if frame[at] >> 4 == 6:
        size, protocol, hosts = struct.unpack_from("!4xHBx32s", frame, at)
        return _Payload(hosts, protocol, at + 40 + size if size else len(frame)), at + 40
    first, size, number, place, protocol, hosts = struct.unpack_from("!BxH2sHxB2x8s", frame, at)
    if first >> 4 != 4:
        return "not IP", at
    # With segmentation offload, a sender's own capture has a length of 0.
    end, at = at + size if size else len(frame), at + 4 * (first & 15)
    if place & 0x3FFF:
        return Fragment(hosts, number, protocol, (place & 0x1FFF) * 8, end - at, not place & 0x2000, frame[at:end]), at
    return _Payload(hosts, protocol, end), at


def _payload(frame: bytes, at: int, packet: _Payload) -> Step:
    hosts, protocol, end = packet
    if protocol == UDP:
        source, target, size = struct.unpack_from("!HHH2x", frame, at)
        tunnel = _UDP_TUNNELS.get(target) or _UDP_TUNNELS.get(source)
        # RTP may happen to use a tunnel's port, and begins with version 2, as none of their data headers does.
        if tunnel and size > 8 and frame[at + 8] >> 6 != 2:
            return tunnel, at + 8
        return Transport(UDP, hosts + frame[at : at + 4], at, at + size), at
    if protocol == TCP:
        return Transport(TCP, hosts + frame[at : at + 4], at, end) if at + 20 <= len(frame) else CUT, at
    if protocol == 44:
        inner, place, number = struct.unpack_from("!BxH4s", frame, at)
        return Fragment(hosts, number, inner, place & ~7, end - at - 8, not place & 1, frame[at + 8 : end]), at
    if protocol in (0, 43, 60, 51):
        size = 4 * (frame[at + 1] + 2) if protocol == 51 else 8 * (frame[at + 1] + 1)
        return _Payload(hosts, frame[at], end), at + size
    return _IP_PROTOCOLS.get(protocol) or f"IP protocol {protocol}", at


def _mpls(frame: bytes, at: int) -> Step:
    if not frame[at + 2] & 1:
        return _mpls, at + 4
    # The stack does not say what it carries. A pseudowire's control word begins with 0 (RFC 4385).
    version = frame[at + 4] >> 4
    return (_ip if version in (4, 6) else _ethernet), at + (4 if version else 8)


def _ppp(frame: bytes, at: int) -> Step:
    """Its address, its control field and a byte of its protocol may each be left out (RFC 1661 §6.5, §6.6)."""
    at += 2 * (_short(frame, at) == 0xFF03)
    kind, at = (frame[at], at + 1) if frame[at] & 1 else (_short(frame, at), at + 2)
    return {0x21: _ip, 0x57: _ip, 0x281: _mpls}.get(kind, "PPP control"), at


def _gre(frame: bytes, at: int) -> Step:
    """RFC 2890, and PPTP's acknowledgement (RFC 2637). ERSPAN of type I has no number, and no header of its own."""
    flags, kind = struct.unpack_from("!HH", frame, at)
    layer = _ethernet if kind == 0x88BE and not flags & 0x1000 else _by_type(kind)
    return layer, at + 4 + 4 * (flags & 0xB080).bit_count()


def _vxlan(frame: bytes, at: int) -> Step:
    """With the generic protocol extension, the header names what follows."""
    return _ip if frame[at] & 4 and frame[at + 3] in (1, 2) else _ethernet, at + 8


def _gtp(frame: bytes, at: int) -> Step:
    """3GPP TS 29.281 §5."""
    if frame[at + 1] != 255:
        return "GTP control", at
    flags, at = frame[at], at + (12 if frame[at] & 7 else 8)
    while flags & 4 and frame[at - 1] and frame[at]:
        at += 4 * frame[at]
    return _ip, at


def _l2tp(frame: bytes, at: int) -> Step:
    """RFC 2661 §3.1, and version 3 without a cookie (RFC 3931 §4.1.2.1)."""
    flags = _short(frame, at)
    if flags & 0x8000:
        return "L2TP control", at
    if flags & 15 == 3:
        return _l2tp_session, at + 4
    at += 6 + 2 * bool(flags & 0x4000) + 4 * bool(flags & 0x800)
    return _ppp, at + 2 + _short(frame, at) if flags & 0x200 else at


def _l2tp_session(frame: bytes, at: int) -> Step:
    """Only the tunnel's ends know how long its cookie and sublayer are, so the Ethernet header is looked for."""
    for start in range(at + 4, at + 20, 4):
        if frame[start + 12 : start + 14] in (b"\x08\0", b"\x86\xdd", b"\x81\0"):
            return _ethernet, start
    return "L2TP", at


def _tzsp(frame: bytes, at: int) -> Step:
    layer, at = {1: _ethernet, 18: _wifi}.get(_short(frame, at + 2), "TZSP"), at + 4
    while frame[at] != 1:
        at += 2 + frame[at + 1] if frame[at] else 1
    return layer, at + 1


def _wifi(frame: bytes, at: int) -> Step:
    kind, flags = frame[at], frame[at + 1]
    if kind & 0x4C != 0x08:
        return "802.11 without data", at
    with_qos = kind >> 7
    at += 24 + 6 * (flags & 3 == 3) + with_qos * (6 if flags & 0x80 else 2)
    # Some drivers pad the header, and a decrypted frame may keep its cipher's.
    start = frame.find(b"\xaa\xaa\3\0\0\0", at, at + 22)
    return (_typed(6, 8), start) if start >= 0 else ("encrypted 802.11", at)


def _radio(frame: bytes, at: int) -> Step:
    return _wifi, at + (frame[at + 2] | frame[at + 3] << 8)


def _nflog(frame: bytes, at: int) -> Step:
    """Its fields are in the byte order of the host that captured."""
    while True:
        size, kind = struct.unpack_from(">HH" if frame[at + 2] == 0 else "<HH", frame, at)
        if kind == 9:
            return _ip, at + 4
        at += max(4, size + 3 & ~3)


def _after(size: int, layer: Layer) -> Layer:
    return lambda _, at: (layer, at + size)


_ETHER_TYPES: dict[int, Layer | str] = {
    **dict.fromkeys((0x0800, 0x86DD), _ip),
    **dict.fromkeys((0x8100, 0x88A8, 0x9100, 0x9200), _vlan),
    **dict.fromkeys((0x8847, 0x8848), _mpls),
    0x8864: _after(6, _ppp),
    0x880B: _ppp,
    0x6558: _ethernet,
    0x88E7: _after(4, _ethernet),
    0x88BE: _after(8, _ethernet),
    0x22EB: lambda frame, at: (_ethernet, at + 12 + 8 * (frame[at + 11] & 1)),
    0x0806: "ARP",
    0x88CC: "LLDP",
    0x88E5: "MACsec",
}
_IP_PROTOCOLS: dict[int, Layer | str] = {
    **{4: _ip, 41: _ip, 47: _gre, 97: _after(2, _ethernet), 115: _l2tp_session, 137: _mpls, 143: _ethernet},
    **{1: "ICMP", 58: "ICMP", 2: "IGMP", 50: "IPsec", 132: "SCTP"},
}
_UDP_TUNNELS: dict[int, Layer] = {
    **dict.fromkeys((4789, 4790, 8472), _vxlan),
    6081: lambda frame, at: (_by_type(_short(frame, at + 2)), at + 8 + 4 * (frame[at] & 63)),
    2152: _gtp,
    1701: _l2tp,
    4754: _gre,
    6635: _mpls,
    37008: _tzsp,
}
# By link type: the first layer, and where it begins.
LINKS: dict[int, tuple[Layer, int]] = {
    1: (_ethernet, 0),
    113: (_typed(14, 16), 0),
    276: (_typed(0, 20), 0),
    104: (_vlan, 0),
    **dict.fromkeys((0, 108), (_ip, 4)),
    **dict.fromkeys((12, 14, 101, 228, 229), (_ip, 0)),
    **dict.fromkeys((9, 50), (_ppp, 0)),
    51: (_ppp, 6),
    105: (_wifi, 0),
    127: (_radio, 0),
    239: (_nflog, 4),
}
