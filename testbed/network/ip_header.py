"""What a queue reads and writes in an Ethernet frame's IPv4 header."""

import struct

CE = 0b11
_IPV4 = b"\x08\x00"
_HEADER_AT, _TOS_AT, _CHECKSUM_AT, _LEAST_BYTES = 14, 15, 24, 34
_WITH_PORTS = (6, 17)


def flow_of(frame: bytes) -> bytes:
    """The 5-tuple. Fragments and protocols without ports go by the other three (RFC 8290 section 4.1.1)."""
    if not _is_ipv4(frame):
        return b""
    has_ports = frame[23] in _WITH_PORTS and not (frame[20] & 0x3F or frame[21])
    ports_at = _HEADER_AT + 4 * (frame[_HEADER_AT] & 0x0F)
    return frame[23:24] + frame[26:34] + frame[ports_at : ports_at + 4 * has_ports]


def ecn_of(frame: bytes) -> int:
    """The codepoint of RFC 3168 section 5, which is 0 if the frame may not be marked."""
    return frame[_TOS_AT] & CE if _is_ipv4(frame) else 0


def marked(frame: bytes) -> bytes:
    """With CE set. The checksum is only adjusted (RFC 1624), so that one that was wrong stays wrong."""
    changed = bytearray(frame)
    changed[_TOS_AT] |= CE
    (checksum,) = struct.unpack_from("!H", frame, _CHECKSUM_AT)
    struct.pack_into("!H", changed, _CHECKSUM_AT, (checksum - changed[_TOS_AT] + frame[_TOS_AT]) % 0xFFFF)
    return bytes(changed)


def _is_ipv4(frame: bytes) -> bool:
    return frame[12:14] == _IPV4 and len(frame) >= _LEAST_BYTES
