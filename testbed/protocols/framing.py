"""Whether a media segment is whole, by the lengths and counters in its container."""

import struct
from collections.abc import Iterator

from testbed.protocols.indexes import Box, boxes, elements
from testbed.protocols.presentation import FILE_END

CUT_SHORT = "is cut short"
_TS_BYTES = 188
_MP4_STARTS = (b"styp", b"ftyp", b"sidx", b"moof", b"moov", b"emsg", b"prft", b"free")
_EBML, _SEGMENT, _CLUSTER = 0x1A45DFA3, 0x18538067, 0x1F43B675


def is_mp4(data: bytes) -> bool:
    return data[4:8] in _MP4_STARTS


def is_transport_stream(data: bytes) -> bool:
    return data[:1] == b"G" and data[_TS_BYTES : _TS_BYTES + 1] in (b"G", b"")


def damage_in(data: bytes) -> str:
    """What is wrong with the segment, as the rest of a sentence. Empty if it is whole, or of an unknown format."""
    if not data:
        return "is empty"
    if is_mp4(data):
        return _mp4_damage(data)
    if is_transport_stream(data):
        return _ts_damage(data)
    if int.from_bytes(data[:4]) in (_EBML, _CLUSTER):
        return "" if _is_whole_webm(data) else CUT_SHORT
    return CUT_SHORT if _is_cut_adts(data) else ""


def _mp4_damage(data: bytes) -> str:
    """ISO/IEC 14496-12 §8.8: each `moof` lists the samples of the `mdat` that follows it."""
    end = 0
    listed_bytes: int | None = None
    for box in boxes(data):
        end = len(data) if box.end == FILE_END else box.end
        if end > len(data):
            return CUT_SHORT
        if box.kind == b"moof":
            listed_bytes = _listed_bytes(data[box.body : end])
        elif box.kind == b"mdat":
            if listed_bytes and listed_bytes > end - box.body:
                return "holds fewer frames than its index lists"
            listed_bytes = None
    # Some packagers pad a segment with zeros or a line break.
    return CUT_SHORT if listed_bytes is not None or data[end:].strip(b"\0\r\n") else ""


def _listed_bytes(moof: bytes) -> int:
    """The total size of the samples that a `moof` lists, as far as it gives their sizes."""
    total = 0
    for fragment in _bodies(moof, b"traf"):
        default_bytes = _default_sample_bytes(next(_bodies(fragment, b"tfhd"), b""))
        for run in _bodies(fragment, b"trun"):
            flags = int.from_bytes(run[1:4])
            count = int.from_bytes(run[4:8])
            if not flags & 0x200:
                total += count * default_bytes
                continue
            # The optional fields before the first size: data offset, first sample's flags, and its duration.
            first = 8 + 4 * (flags & 0x105).bit_count()
            step = 4 * (flags & 0xF00).bit_count()
            for at in range(first, len(run) - 3, step)[:count]:
                total += struct.unpack_from("!I", run, at)[0]
    return total


def _default_sample_bytes(header: bytes) -> int:
    flags = int.from_bytes(header[1:4])
    if not flags & 0x10:
        return 0
    at = 8 + 8 * (flags & 0x1) + 4 * (flags & 0xA).bit_count()
    return int.from_bytes(header[at : at + 4])


def _bodies(data: bytes, kind: bytes) -> Iterator[bytes]:
    found: Iterator[Box] = (box for box in boxes(data) if box.kind == kind)
    return (data[box.body : box.end] for box in found)


class _ElementaryStream:
    """The packets of one PID in a transport stream (ISO/IEC 13818-1 §2.4.3)."""

    def __init__(self, is_video: bool, counter: int) -> None:
        self.is_video = is_video
        self.first_counter = counter
        self.last_counter = counter
        self.awaited_bytes = 0
        self.has_skipped = False
        self.ends_stuffed = False


def _elementary_streams(data: bytes) -> list[_ElementaryStream]:
    """The audio and the video."""
    streams: dict[int, _ElementaryStream] = {}
    for at in range(0, len(data) - _TS_BYTES + 1, _TS_BYTES):
        packet = data[at : at + _TS_BYTES]
        if not packet[3] & 0x10:
            continue
        pid = (packet[1] & 0x1F) << 8 | packet[2]
        counter = packet[3] & 0xF
        has_adaptation = bool(packet[3] & 0x20)
        payload = packet[5 + packet[4] :] if has_adaptation else packet[4:]
        if packet[1] & 0x40 and b"\0\0\1\xc0" <= payload[:4] <= b"\0\0\1\xef":
            if pid not in streams:
                streams[pid] = _ElementaryStream(payload[3:4] >= b"\xe0", counter)
            # Video may leave its length open, as 0.
            streams[pid].awaited_bytes = 6 + int.from_bytes(payload[4:6])
        if stream := streams.get(pid):
            is_discontinuous = has_adaptation and packet[4] > 0 and packet[5] & 0x80
            if (counter - stream.last_counter) % 16 > 1 and not is_discontinuous:
                stream.has_skipped = True
            stream.last_counter = counter
            stream.awaited_bytes -= len(payload)
            stream.ends_stuffed = has_adaptation and not (packet[4] > 0 and packet[5] & 0x50)
    return list(streams.values())


def _ts_damage(data: bytes) -> str:
    if len(data) % _TS_BYTES:
        return CUT_SHORT
    if data[::_TS_BYTES].strip(b"G"):
        return "holds bytes that are not MPEG-TS"
    streams = _elementary_streams(data)
    if any(stream.has_skipped for stream in streams):
        return "lacks some of its MPEG-TS packets"
    return CUT_SHORT if any(stream.awaited_bytes > 0 for stream in streams) else ""


def may_end_inside_a_frame(data: bytes) -> bool:
    """Whether this is MPEG-TS whose last video packet is full. One in 184 whole frames ends so too."""
    streams = _elementary_streams(data) if is_transport_stream(data) else []
    return any(stream.is_video and not stream.ends_stuffed for stream in streams)


def video_counters(data: bytes) -> tuple[int, int] | None:
    """The first and the last continuity counter of the video in MPEG-TS."""
    streams = _elementary_streams(data) if is_transport_stream(data) else []
    return next(((stream.first_counter, stream.last_counter) for stream in streams if stream.is_video), None)


def _is_whole_webm(data: bytes) -> bool:
    """An element of unknown size reaches to the end, and its children tell where that is (RFC 8794 §6.2)."""
    rest = memoryview(data)
    while True:
        name, body, size = [(0, 0, 0), *elements(rest)][-1]
        if size != FILE_END or name not in (_SEGMENT, _CLUSTER):
            return body + size == len(rest)
        rest = rest[body:]


def _is_cut_adts(data: bytes) -> bool:
    """Packed AAC: ID3 tags, and frames that state their length (RFC 8216 §3.4)."""
    at = 0
    while header := data[at : at + 10]:
        if header[:3] == b"ID3" and len(header) == 10:
            at += 10 + sum(byte << shift for byte, shift in zip(header[6:], (21, 14, 7, 0), strict=True))
        elif len(header) >= 7 and header[0] == 0xFF and header[1] & 0xF6 == 0xF0:
            at += max(7, int.from_bytes(header[3:6]) >> 5 & 0x1FFF)
        else:
            return at > 0 and len(header) < 7
    return at > len(data)
