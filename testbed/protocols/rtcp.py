"""RTCP compound packets (RFC 3550 §6, RFC 3611 §2, RFC 4585 §6)."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from testbed.protocols import MalformedError, xr

SR, RR, SDES, BYE, APP, TRANSPORT_FEEDBACK, PAYLOAD_FEEDBACK, XR = range(200, 208)
_MOS_NAME = b"MOSV"
_NTP_EPOCH_S = 2_208_988_800
_BLOCK = struct.Struct("!6I")
_SENDER = struct.Struct("!IQIII")


def ntp_time(unix_s: float) -> int:
    """64-bit NTP time."""
    seconds, fraction = divmod(unix_s, 1)
    return ((int(seconds) + _NTP_EPOCH_S) & 0xFFFFFFFF) << 32 | int(fraction * 2**32)


def ntp_middle(ntp: int) -> int:
    """The middle 32 bits, as in the LSR field."""
    return ntp >> 16 & 0xFFFFFFFF


@dataclass(frozen=True, slots=True)
class ReportBlock:
    ssrc: int
    fraction_lost: int
    cumulative_lost: int
    highest_sequence: int
    jitter: int
    lsr: int
    dlsr: int

    def pack(self) -> bytes:
        lost = self.fraction_lost << 24 | max(-0x800000, min(0x7FFFFF, self.cumulative_lost)) & 0xFFFFFF
        return _BLOCK.pack(self.ssrc, lost, self.highest_sequence, self.jitter, self.lsr, self.dlsr)

    def round_trip_s(self, arrival_ntp_middle: int) -> float | None:
        """RFC 3550 §6.4.1. None until the receiver has had a sender report."""
        if not self.lsr:
            return None
        ticks = (arrival_ntp_middle - self.lsr - self.dlsr) & 0xFFFFFFFF
        # Rounding can take a round trip of nearly nothing below zero.
        return ticks / 65536 if ticks < 1 << 31 else 0.0


@dataclass(frozen=True, slots=True)
class SenderReport:
    ssrc: int
    ntp: int
    rtp_timestamp: int
    packet_count: int
    octet_count: int
    blocks: tuple[ReportBlock, ...] = ()

    def pack(self) -> bytes:
        info = _SENDER.pack(self.ssrc, self.ntp, self.rtp_timestamp, self.packet_count, self.octet_count)
        return _frame(SR, len(self.blocks), info + b"".join(block.pack() for block in self.blocks))


@dataclass(frozen=True, slots=True)
class ReceiverReport:
    ssrc: int
    blocks: tuple[ReportBlock, ...] = ()

    def pack(self) -> bytes:
        return _frame(RR, len(self.blocks), self.ssrc.to_bytes(4) + b"".join(block.pack() for block in self.blocks))


@dataclass(frozen=True, slots=True)
class SourceDescription:
    """The first chunk's CNAME."""

    ssrc: int
    cname: bytes

    def pack(self) -> bytes:
        chunk = self.ssrc.to_bytes(4) + bytes((1, len(self.cname))) + self.cname
        return _frame(SDES, 1, chunk + bytes(4 - len(chunk) % 4))


@dataclass(frozen=True, slots=True)
class Goodbye:
    sources: tuple[int, ...]

    def pack(self) -> bytes:
        return _frame(BYE, len(self.sources), b"".join(source.to_bytes(4) for source in self.sources))


@dataclass(frozen=True, slots=True)
class ExtendedReport:
    ssrc: int
    blocks: tuple[xr.Block, ...]

    def pack(self) -> bytes:
        return _frame(XR, 0, self.ssrc.to_bytes(4) + b"".join(block.pack() for block in self.blocks))


@dataclass(frozen=True, slots=True)
class AppMos:
    """Henkes' APP packet. Ours: the score in 8.8 fixed point, rounded down, then two zero bytes."""

    ssrc: int
    score: float

    def pack(self) -> bytes:
        return _frame(APP, 0, struct.pack("!I4sH2x", self.ssrc, _MOS_NAME, int(self.score * 256)))


@dataclass(frozen=True, slots=True)
class Nack:
    """RFC 4585 §6.2.1. `lost` holds 16-bit sequence numbers, oldest first."""

    ssrc: int
    source: int
    lost: tuple[int, ...]

    def pack(self) -> bytes:
        pairs: list[int] = []
        for sequence in self.lost:
            if pairs and 0 < (step := sequence - pairs[-2] & 0xFFFF) <= 16:
                pairs[-1] |= 1 << step - 1
            else:
                pairs += sequence, 0
        return _frame(TRANSPORT_FEEDBACK, 1, struct.pack(f"!II{len(pairs)}H", self.ssrc, self.source, *pairs))


@dataclass(frozen=True, slots=True)
class PictureLoss:
    """RFC 4585 §6.3.1."""

    ssrc: int
    source: int

    def pack(self) -> bytes:
        return _frame(PAYLOAD_FEEDBACK, 1, struct.pack("!II", self.ssrc, self.source))


Packet = SenderReport | ReceiverReport | SourceDescription | Goodbye | ExtendedReport | AppMos | Nack | PictureLoss


def pack(packets: Iterable[Packet]) -> bytes:
    return b"".join(packet.pack() for packet in packets)


def parse(data: bytes) -> list[Packet]:
    """Read a compound packet. Types that are not listed here are skipped."""
    packets: list[Packet] = []
    try:
        for kind, count, body in _split(data):
            if kind == SR:
                ssrc, ntp, timestamp, sent, octets = _SENDER.unpack_from(body)
                packets.append(SenderReport(ssrc, ntp, timestamp, sent, octets, _blocks(body, _SENDER.size, count)))
            elif kind == RR:
                packets.append(ReceiverReport(struct.unpack_from("!I", body)[0], _blocks(body, 4, count)))
            elif kind == SDES and count:
                packets.append(SourceDescription(struct.unpack_from("!I", body)[0], _cname(body)))
            elif kind == BYE:
                packets.append(Goodbye(struct.unpack_from(f"!{count}I", body)))
            elif kind == APP and body[4:8] == _MOS_NAME:
                ssrc, score = struct.unpack_from("!I4xH", body)
                packets.append(AppMos(ssrc, score / 256))
            elif kind == TRANSPORT_FEEDBACK and count == 1:
                pairs = struct.iter_unpack("!HH", body[8:])
                lost = (first + n & 0xFFFF for first, mask in pairs for n in range(17) if (mask << 1 | 1) >> n & 1)
                ssrc, source = struct.unpack_from("!II", body)
                packets.append(Nack(ssrc, source, tuple(lost)))
            elif kind == PAYLOAD_FEEDBACK and count == 1:
                packets.append(PictureLoss(*struct.unpack_from("!II", body)))
            elif kind == XR:
                # The count field is reserved here, and Henkes' client sets a bit in it.
                packets.append(ExtendedReport(struct.unpack_from("!I", body)[0], xr.parse_blocks(body[4:])))
    except struct.error:
        raise MalformedError("an RTCP packet is shorter than its contents") from None
    return packets


def is_rtcp(data: bytes) -> bool:
    """Whether a datagram is framed as RTCP from its first byte to its last."""
    try:
        return all(SR <= kind <= XR for kind, _, _ in _split(data))
    except MalformedError:
        return False


def mos_scores(packets: Sequence[Packet]) -> list[tuple[str, float]]:
    """The (channel, score) pairs in one compound packet."""
    blocks = [block for packet in packets if isinstance(packet, ExtendedReport) for block in packet.blocks]
    return [*xr.scores(blocks), *(("app", packet.score) for packet in packets if isinstance(packet, AppMos))]


def _frame(kind: int, count: int, body: bytes) -> bytes:
    return struct.pack("!BBH", 0x80 | count, kind, len(body) // 4) + body


def _split(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    start = 0
    while True:
        end = start + 4 + 4 * int.from_bytes(data[start + 2 : start + 4])
        if end > len(data) or data[start] >> 6 != 2:
            raise MalformedError("not an RTCP version 2 packet, or a cut one")
        padding = data[end - 1] if data[start] & 0x20 else 0
        if padding > end - start - 4:
            raise MalformedError("the RTCP padding is longer than the packet")
        yield data[start + 1], data[start] & 0x1F, data[start + 4 : end - padding]
        if end == len(data):
            return
        start = end


def _blocks(body: bytes, start: int, count: int) -> tuple[ReportBlock, ...]:
    blocks = []
    for index in range(count):
        ssrc, lost, highest, jitter, lsr, dlsr = _BLOCK.unpack_from(body, start + index * _BLOCK.size)
        cumulative = (lost & 0x7FFFFF) - (lost & 0x800000)
        blocks.append(ReportBlock(ssrc, lost >> 24, cumulative, highest, jitter, lsr, dlsr))
    return tuple(blocks)


def _cname(body: bytes) -> bytes:
    at = 4
    while at + 2 <= len(body) and body[at]:
        end = at + 2 + body[at + 1]
        if body[at] == 1:
            return body[at + 2 : end]
        at = end
    return b""
