"""Where the segments lie in one file: MP4's sidx (ISO/IEC 14496-12 §8.16.3) and WebM's Cues (RFC 9559 §5.1.5)."""

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

from testbed.protocols import MalformedError
from testbed.protocols.presentation import FILE_END, Locator, Piece

_SEGMENT, _INFO, _SCALE, _DURATION = 0x18538067, 0x1549A966, 0x2AD7B1, 0x4489
_CUES, _POINT, _TIME, _POSITIONS, _CLUSTER_POSITION = 0x1C53BB6B, 0xBB, 0xB3, 0xB7, 0xF1
CUES = _CUES.to_bytes(4)


class Box(NamedTuple):
    """It may reach beyond the bytes at hand."""

    kind: bytes
    start: int
    body: int
    end: int


def boxes(data: bytes) -> Iterator[Box]:
    """Those at the top level, for as long as the bytes look like MP4."""
    at = 0
    while (kind := data[at + 4 : at + 8]).isalnum() and len(kind) == 4:
        size, body = int.from_bytes(data[at : at + 4]), at + 8
        if size == 1:
            size, body = int.from_bytes(data[body : body + 8]), body + 8
        if (end := at + size if size else FILE_END) < body:
            return
        yield Box(kind, at, body, end)
        at = end


def sample_bytes(data: bytes) -> int:
    """Those of an MP4 segment without its framing; of anything else, all."""
    return sum(min(box.end, len(data)) - box.body for box in boxes(data) if box.kind == b"mdat") or len(data)


def sidx_pieces(data: bytes, url: str, at: int | None) -> list[Piece]:
    """By the first sidx in `data`, which begins at byte `at` of the file, or is a file apart. Times are the media's."""
    if not (box := next((box for box in boxes(data) if box.kind == b"sidx"), None)):
        raise MalformedError("its index range holds neither a sidx box nor Cues")
    try:
        version, scale = struct.unpack_from("!B7xI", data, box.body)
        header = struct.Struct("!QQ2xH" if version else "!II2xH")
        time, offset, count = header.unpack_from(data, box.body + 12)
        first, pieces = offset + (0 if at is None else at + box.end), []
        for number in range(count):
            word, ticks = struct.unpack_from("!II", data, box.body + 12 + header.size + 12 * number)
            nested, length = divmod(word, 1 << 31)
            if length:
                locator = Locator(url, (first, first + length - 1))
                pieces.append(Piece(locator, ticks / scale, time / scale, nested=bool(nested)))
            first, time = first + length, time + ticks
    except (struct.error, ZeroDivisionError):
        raise MalformedError("its sidx box is cut short, or has no timescale") from None
    return pieces


def cue_pieces(head: bytes, data: bytes, index: Locator) -> list[Piece]:
    """`head` is the start of the WebM file, and `data` is what `index` locates. Times are the media's."""
    try:
        zero, size = next((at, size) for name, at, size in elements(head) if name == _SEGMENT)
        info = dict(_children(dict(_children(head[zero:]))[_INFO]))
        tick_s = (int.from_bytes(info.get(_SCALE, b"")[:8]) or 10**6) / 1e9
        starts: dict[int, float] = {}
        for point in (
            dict(_children(body)) for name, body in _children(dict(_children(data))[_CUES]) if name == _POINT
        ):
            position = zero + int.from_bytes(dict(_children(point[_POSITIONS]))[_CLUSTER_POSITION][:8])
            starts.setdefault(position, int.from_bytes(point[_TIME][:8]) * tick_s)
        told = info.get(_DURATION, bytes(4))
        whole_s = struct.unpack("!f" if len(told) == 4 else "!d", told)[0] * tick_s
        cuts, cues_at = sorted(starts.items()), (index.span or (0, 0))[0]
        last, last_s = cuts[-1]
    except (StopIteration, LookupError, struct.error):
        raise MalformedError("its index range holds no sound Cues of WebM") from None
    end = cues_at if cues_at > last else min(zero + size, FILE_END + 1)
    ends = [*cuts[1:], (end, whole_s if last_s < whole_s < math.inf else last_s)]
    return [
        Piece(Locator(index.url, (first, after - 1)), max(0.0, end_s - start_s), start_s)
        for (first, start_s), (after, end_s) in zip(cuts, ends, strict=True)
    ]


def elements(data: bytes | memoryview) -> Iterator[tuple[int, int, int]]:
    """The ID of each, and where and how long its body is (RFC 8794 §4)."""
    at = 0
    while (size_at := at + 9 - data[at].bit_length() if at < len(data) else at) < len(data):
        width = 9 - data[size_at].bit_length()
        size = int.from_bytes(data[size_at : size_at + width]) & ((1 << 7 * width) - 1)
        yield int.from_bytes(data[at:size_at]), size_at + width, FILE_END if size + 1 == 1 << 7 * width else size
        at = size_at + width + size


def _children(data: bytes) -> Iterator[tuple[int, bytes]]:
    return ((name, data[at : at + size]) for name, at, size in elements(data))
