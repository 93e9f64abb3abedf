"""NAL units, and the packing into RTP that H.264 (RFC 6184) and H.265 (RFC 7798) share."""

import base64
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from testbed.protocols import MalformedError

CLOCK_HZ = 90_000
# Leaves room in a 1500-byte IP packet for a tunnel's headers.
MAX_PAYLOAD_BYTES = 1400
_START, _END = 0x80, 0x40


@dataclass(frozen=True, slots=True)
class Packing:
    """A codec's NAL header, and the types that its payload format adds. Those in `single` stand for themselves."""

    header_bytes: int
    type_of: Callable[[bytes], int]
    with_type: Callable[[bytes, int], bytes]
    single: range
    aggregate: int
    fragment: int

    def packetize(self, nals: Iterable[bytes], limit: int = MAX_PAYLOAD_BYTES) -> list[bytes]:
        """Payloads for one access unit: small units share one, and large ones are cut up."""
        payloads: list[bytes] = []
        group: list[bytes] = []
        size = self.header_bytes
        for nal in nals:
            if group and size + sum(2 + len(unit) for unit in (*group, nal)) > limit:
                payloads.append(self._joined(group))
                group = []
            if len(nal) <= limit:
                group.append(nal)
                continue
            header, room = self.with_type(nal, self.fragment), limit - size - 1
            for start in range(size, len(nal), room):
                flags = _START * (start == size) | _END * (start + room >= len(nal))
                payloads.append(header + bytes((flags | self.type_of(nal),)) + nal[start : start + room])
        return [*payloads, self._joined(group)] if group else payloads

    def depacketize(self, payloads: Iterable[tuple[int, bytes]]) -> list[bytes]:
        """The whole NAL units in (sequence number, payload) pairs in order. A missing fragment voids its unit."""
        nals: list[bytes] = []
        fragments: list[bytes] = []
        previous, size = 0, self.header_bytes
        for sequence, payload in payloads:
            kind = self.type_of(payload) if len(payload) >= size else -1
            if kind != self.fragment or sequence != previous + 1:
                fragments = []
            previous = sequence
            if kind in self.single:
                nals.append(payload)
            elif kind == self.aggregate:
                nals += _split(payload, size, 2)
            elif kind == self.fragment and len(payload) > size + 1:
                if payload[size] & _START:
                    fragments = [self.with_type(payload, payload[size] & 0x3F)]
                if fragments:
                    fragments.append(payload[size + 1 :])
                    if payload[size] & _END:
                        nals.append(b"".join(fragments))
                        fragments = []
            elif payload:
                raise MalformedError(f"a payload of type {kind} is not used without interleaving")
        return nals

    def _joined(self, nals: Sequence[bytes]) -> bytes:
        if len(nals) == 1:
            return nals[0]
        return self.with_type(max(nals), self.aggregate) + b"".join(len(nal).to_bytes(2) + nal for nal in nals)


def split_sample(sample: bytes) -> list[bytes]:
    """The NAL units of an MP4 sample, where each follows its 32-bit length."""
    return _split(sample, 0, 4)


def annex_b(nals: Iterable[bytes]) -> bytes:
    return b"".join(b"\0\0\0\1" + nal for nal in nals)


def split_annex_b(data: bytes) -> list[bytes]:
    return [nal for part in data.split(b"\0\0\1") if (nal := part.rstrip(b"\0"))]


def to_base64(nals: Iterable[bytes]) -> str:
    return ",".join(base64.b64encode(nal).decode() for nal in nals)


def from_base64(text: str) -> list[bytes]:
    """Some cameras leave out the padding, or put a start code in front."""
    try:
        return [nal for part in text.split(",") for nal in split_annex_b(base64.b64decode(part.rstrip("=") + "=="))]
    except ValueError:
        raise MalformedError("a parameter set is not base64") from None


def _split(data: bytes, start: int, width: int) -> list[bytes]:
    nals = []
    while start < len(data):
        end = start + width + int.from_bytes(data[start : start + width])
        if not start + width < end <= len(data):
            raise MalformedError("a NAL unit's length does not fit its container")
        nals.append(data[start + width : end])
        start = end
    return nals
