"""RTCP XR blocks: losses and statistics (RFC 3611), the MOS of RFC 7266 with RFC 6776, and Henkes' draft form."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

from testbed.protocols import MalformedError

_LOSS_RLE, _STATISTICS, _MEASUREMENT, _MOS, _DRAFT = 1, 6, 14, 29, 100
_LOSS_DUPLICATES_JITTER = 0xE0
_SUMMARY = struct.Struct("!IHH6I4x")
_VECTOR, _LONGEST_RUN = 15, 0x3FFF
# The numbers by which our blocks name their models. They hold only within a session, by its SDP (RFC 7266 §4.1).
ALGORITHMS = {"fluidity": 1, "blockiness": 2}
_DRAFT_VIDEO_ALGORITHM = 0x0204
_INTERVAL, _CUMULATIVE = 0x80, 0xC0
_OUT_OF_RANGE, _UNAVAILABLE = 0xFFFE, 0xFFFF


@dataclass(frozen=True, slots=True)
class LossRle:
    """RFC 3611 §4.1, without thinning. `received` has a 1 or a 0 for each packet from number `begin` on."""

    ssrc: int
    begin: int
    received: str

    def pack(self) -> bytes:
        chunks, at, marks = [], 0, self.received
        while at < len(marks):
            ahead = marks[at : at + _LONGEST_RUN]
            run = len(ahead) - len(ahead.lstrip(ahead[0]))
            if run >= _VECTOR or at + run == len(marks):
                chunks.append(int(ahead[0]) << 14 | run)
            else:
                chunks.append(0x8000 | int(ahead[:_VECTOR].ljust(_VECTOR, "0"), 2))
                run = _VECTOR
            at += run
        chunks += [0] * (len(chunks) % 2)
        end = self.begin + len(marks) & 0xFFFF
        return _frame(_LOSS_RLE, 0, struct.pack(f"!IHH{len(chunks)}H", self.ssrc, self.begin, end, *chunks))


@dataclass(frozen=True, slots=True)
class StatisticsSummary:
    """RFC 3611 §4.6, without TTLs. `jitter` is the least, most, mean and deviation of the change in transit time."""

    ssrc: int
    begin: int
    end: int
    lost: int
    duplicates: int
    jitter: tuple[int, ...]

    def pack(self) -> bytes:
        body = _SUMMARY.pack(self.ssrc, self.begin, self.end, self.lost, self.duplicates, *self.jitter)
        return _frame(_STATISTICS, _LOSS_DUPLICATES_JITTER, body)


@dataclass(frozen=True, slots=True)
class MeasurementInfo:
    """RFC 6776 §4.1."""

    ssrc: int
    first_sequence: int
    interval_first: int
    interval_last: int
    interval_s: float
    cumulative_s: float

    def pack(self) -> bytes:
        interval = min(0xFFFFFFFF, round(self.interval_s * 65536))
        sequences = self.first_sequence, self.interval_first, self.interval_last
        body = struct.pack("!I2xHIIIQ", self.ssrc, *sequences, interval, round(self.cumulative_s * 2**32))
        return _frame(_MEASUREMENT, 0, body)


@dataclass(frozen=True, slots=True)
class MosSegment:
    """RFC 7266 §3.2.1. The score is None where the reporter had none."""

    algorithm: int
    payload_type: int
    score: float | None


@dataclass(frozen=True, slots=True)
class MosMetrics:
    """RFC 7266 §3.1, with single-channel segments."""

    ssrc: int
    segments: tuple[MosSegment, ...]
    cumulative: bool = False

    def pack(self) -> bytes:
        body = self.ssrc.to_bytes(4)
        for segment in self.segments:
            raw = _UNAVAILABLE if segment.score is None else min(_OUT_OF_RANGE, round(segment.score * 512))
            body += (segment.algorithm << 23 | segment.payload_type << 16 | raw).to_bytes(4)
        return _frame(_MOS, _CUMULATIVE if self.cumulative else _INTERVAL, body)


@dataclass(frozen=True, slots=True)
class DraftMos:
    """Henkes' block: the score in 8.8 fixed point, rounded down."""

    score: float

    def pack(self) -> bytes:
        return _frame(_DRAFT, 0, struct.pack("!HH", _DRAFT_VIDEO_ALGORITHM, int(self.score * 256)))


Block = LossRle | StatisticsSummary | MeasurementInfo | MosMetrics | DraftMos


def parse_blocks(data: bytes) -> tuple[Block, ...]:
    """Read the blocks of an XR packet, skipping unknown types (RFC 3611 §4)."""
    blocks: list[Block] = []
    start = 0
    while start < len(data):
        end = start + 4 + 4 * int.from_bytes(data[start + 2 : start + 4])
        if end > len(data):
            raise MalformedError("an XR block is longer than its packet")
        kind, flags, body = data[start], data[start + 1] & 0xC0, data[start + 4 : end]
        if kind == _LOSS_RLE and len(body) >= 8 and not data[start + 1] & 0x0F:
            blocks.append(_loss_rle(body))
        elif kind == _STATISTICS and len(body) == _SUMMARY.size:
            ssrc, low, high, lost, duplicates, *jitter = _SUMMARY.unpack(body)
            blocks.append(StatisticsSummary(ssrc, low, high, lost, duplicates, tuple(jitter)))
        elif kind == _MEASUREMENT and len(body) == 28:
            ssrc, first, low, high, interval, cumulative = struct.unpack("!I2xHIIIQ", body)
            blocks.append(MeasurementInfo(ssrc, first, low, high, interval / 65536, cumulative / 2**32))
        elif kind == _MOS and body and flags in (_INTERVAL, _CUMULATIVE):
            ssrc, *words = struct.unpack(f"!{len(body) // 4}I", body)
            segments = tuple(_segment(word) for word in words if not word >> 31)
            blocks.append(MosMetrics(ssrc, segments, flags == _CUMULATIVE))
        elif kind == _DRAFT and len(body) == 4 and int.from_bytes(body[:2]) == _DRAFT_VIDEO_ALGORITHM:
            blocks.append(DraftMos(int.from_bytes(body[2:]) / 256))
        start = end
    return tuple(blocks)


def scores(blocks: Sequence[Block]) -> list[tuple[str, float]]:
    """The (channel, score) pairs. A MOS block without its measurement block is discarded (RFC 7266 §3)."""
    measured = {block.ssrc for block in blocks if isinstance(block, MeasurementInfo)}
    found: list[tuple[str, float]] = []
    for block in blocks:
        if isinstance(block, DraftMos):
            found.append(("xr-draft", block.score))
        elif isinstance(block, MosMetrics) and block.ssrc in measured:
            found += [("xr", segment.score) for segment in block.segments if segment.score is not None]
    return found


def _frame(kind: int, flags: int, body: bytes) -> bytes:
    return struct.pack("!BBH", kind, flags, len(body) // 4) + body


def _loss_rle(body: bytes) -> LossRle:
    ssrc, begin, end, *chunks = struct.unpack(f"!I{len(body) // 2 - 2}H", body)
    count, marks = end - begin & 0xFFFF, ""
    for chunk in chunks:
        if len(marks) < count:
            marks += f"{chunk:016b}"[1:] if chunk & 0x8000 else str(chunk >> 14) * (chunk & _LONGEST_RUN)
    return LossRle(ssrc, begin, marks[:count])


def _segment(word: int) -> MosSegment:
    raw = word & 0xFFFF
    return MosSegment(word >> 23, word >> 16 & 0x7F, raw / 512 if raw < _OUT_OF_RANGE else None)
