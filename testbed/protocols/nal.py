"""NAL units, and the packing into RTP that H.264 (RFC 6184) and H.265 (RFC 7798) share."""

import base64
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from testbed.protocols import MalformedError

CLOCK_HZ = 90_000
# Leaves room in a 1500-byte IP packet for a tunnel's headers.
MAX_PAYLOAD_BYTES = 1400
_START, _END = 0x80, 0x40
_START_CODE = b"\0\0\1"
_RECOVERY_POINT = 6
_SEI_HEADER = re.compile(rb"(\xff*+[^\xff])(\xff*+[^\xff])")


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
        """The whole NAL units in (sequence number, payload) pairs in order. A missing fragment voids its unit.

        Some cameras put several units, with start codes between them, where one belongs.
        """
        nals: list[bytes] = []
        fragments: list[bytes] = []
        previous, size = 0, self.header_bytes
        for sequence, payload in payloads:
            if sequence != previous + 1:
                fragments = []
            previous = sequence
            if not payload:
                continue
            kind = self.type_of(payload) if len(payload) >= size else -1
            if kind == self.fragment and len(payload) > size:
                if payload[size] & _START:
                    fragments = [self.with_type(payload, payload[size] & 0x3F)]
                if fragments:
                    fragments.append(payload[size + 1 :])
                    if payload[size] & _END:
                        nals.append(b"".join(fragments))
                        fragments = []
                continue
            fragments = []
            if kind == self.aggregate:
                nals += _split(payload, size, 2)
            elif kind in self.single or payload.startswith((_START_CODE, b"\0" + _START_CODE)):
                nals.append(payload)
            elif kind < 0 or self.aggregate < kind <= self.fragment + 1:
                raise MalformedError(f"a payload of type {kind} is not used without interleaving")
        if any(_START_CODE in nal for nal in nals):
            return [unit for nal in nals for unit in split_annex_b(nal) if len(unit) >= size]
        return nals

    def beginnings(self, payload: bytes) -> tuple[list[bytes], bool]:
        """The units that begin in one payload, as far as it holds them, and whether the last ends there."""
        size = self.header_bytes
        if len(payload) > size and self.type_of(payload) == self.fragment:
            ended = payload[:size] + bytes((payload[size] | _END,)) + payload[size + 1 :]
            return self.depacketize([(0, ended)]), ended == payload
        return self.depacketize([(0, payload)]), True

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
    return [nal for part in data.split(_START_CODE) if (nal := part.rstrip(b"\0"))]


def to_base64(nals: Iterable[bytes]) -> str:
    return ",".join(base64.b64encode(nal).decode() for nal in nals)


def from_base64(text: str) -> list[bytes]:
    """Some cameras leave out the padding, or put a start code in front. What is not base64 is left out."""
    nals = []
    for part in text.split(","):
        with suppress(ValueError):
            nals += split_annex_b(base64.b64decode(part.rstrip("=") + "=="))
    return [nal for nal in nals if len(nal) > 1]


def golomb_numbers(data: bytes, count: int) -> list[int]:
    """The first Exp-Golomb numbers, or as many of them as are there."""
    bits, left, numbers = int.from_bytes(data), 8 * len(data), list[int]()
    while len(numbers) < count and (left := 2 * bits.bit_length() - left - 1) >= 0:
        numbers.append((bits >> left) - 1)
        bits &= (1 << left) - 1
    return numbers


def recovery_count(bodies: Iterable[bytes]) -> int | None:
    """The number that opens a recovery point, if one is among the messages of these SEI units."""
    for body in bodies:
        data, at = body.replace(b"\0\0\3", b"\0\0"), 0
        while found := _SEI_HEADER.match(data, at):
            if sum(found[1]) == _RECOVERY_POINT:
                return next(iter(golomb_numbers(data[found.end() : found.end() + 5], 1)), None)
            at = found.end() + sum(found[2])
    return None


def _split(data: bytes, start: int, width: int) -> list[bytes]:
    nals = []
    # Some senders pad with zeros.
    while any(data[start : start + width]):
        end = start + width + int.from_bytes(data[start : start + width])
        if not start + width < end <= len(data):
            raise MalformedError("a NAL unit's length does not fit its container")
        nals.append(data[start + width : end])
        start = end
    return nals
