"""Finds the UDP or TCP in a captured frame."""

import struct
from ipaddress import ip_address

UDP, TCP = 17, 6
# By link type: where its EtherType is, if it has one, and where what follows begins.
LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),
    113: (14, 16),
    276: (0, 20),
    **dict.fromkeys((0, 108), (None, 4)),
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),
}
_VLAN = {b"\x81\x00", b"\x88\xa8", b"\x91\x00"}
_IP = {b"\x08\x00", b"\x86\xdd"}
_EXTENSIONS, _FRAGMENT = {0, 43, 60}, 44
_unpack_usual = struct.Struct("!12x3s5xHxB2x12sH").unpack_from


def transport_of(link: int, frame: bytes) -> tuple[int, bytes, int, int] | None:
    """The protocol, the flow (two addresses, then two ports), and where the transport header begins and its data ends.

    The end lies past the frame if that was cut short. Of a fragmented packet, only the first part is seen.
    """
    # Most frames: Ethernet, IPv4 without options, not a later fragment, UDP.
    if link == 1 and len(frame) >= 42:
        start, fragment, protocol, flow, length = _unpack_usual(frame)
        if start == b"\x08\0\x45" and protocol == UDP and not fragment & 0x1FFF:
            return UDP, flow, 34, 34 + length
    type_at, at = LINKS[link]
    if type_at is not None:
        kind = frame[type_at : type_at + 2]
        while kind in _VLAN:
            kind, at = frame[at + 2 : at + 4], at + 4
        if kind not in _IP:
            return None
    if len(frame) < at + 28:
        return None
    if (first := frame[at]) >> 4 == 4:
        if frame[at + 6] & 0x1F or frame[at + 7]:
            return None
        # With segmentation offload, a sender's own capture has a length of 0.
        protocol, hosts = frame[at + 9], frame[at + 12 : at + 20]
        end, at = at + (frame[at + 2] << 8 | frame[at + 3] or len(frame) - at), at + 4 * (first & 15)
    elif first >> 4 == 6:
        protocol, hosts = frame[at + 6], frame[at + 8 : at + 40]
        end, at = at + 40 + (frame[at + 4] << 8 | frame[at + 5]), at + 40
        while (protocol in _EXTENSIONS or protocol == _FRAGMENT) and at + 8 <= len(frame):
            if protocol == _FRAGMENT and int.from_bytes(frame[at + 2 : at + 4]) >> 3:
                return None
            protocol, at = frame[at], at + 8 * (1 if protocol == _FRAGMENT else 1 + frame[at + 1])
    else:
        return None
    if protocol == UDP and at + 8 <= len(frame):
        return UDP, hosts + frame[at : at + 4], at, at + (frame[at + 4] << 8 | frame[at + 5])
    if protocol == TCP and at + 20 <= len(frame):
        return TCP, hosts + frame[at : at + 4], at, end
    return None


def ends_of(flow: bytes) -> tuple[str, str]:
    """The source and the target, each as address:port."""
    size = len(flow) // 2 - 2
    hosts = ip_address(flow[:size]), ip_address(flow[size:-4])
    source, target = (f"[{host}]" if host.version == 6 else str(host) for host in hosts)
    return f"{source}:{int.from_bytes(flow[-4:-2])}", f"{target}:{int.from_bytes(flow[-2:])}"
