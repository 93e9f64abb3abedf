"""What a segment's own bytes say of it. They have the last word over the manifest."""

import io
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise
from statistics import median_low
from typing import Any

import av
from av.stream import Disposition

from testbed.media.opening import open_input
from testbed.protocols import framing
from testbed.protocols.presentation import Content, Form

_NAMES = {"hevc": "h265"}
_LENGTH_SIZE_AT = {"h264": 4, "hevc": 21}
# FFmpeg does not recognize MPEG-TS by only a few packets, so null packets are added to a tiny segment.
_TS_PADDING = b"\x47\x1f\xff\x10".ljust(188, b"\xff") * 20
_Packets = Sequence["av.Packet[Any]"]


def probe(data: bytes, duration_s: float) -> Content | None:
    """`data` begins with the initialization, if there is one. `duration_s` is what the manifest states.

    The duration is 0 if the first video stream, or for want of one the first of sound, has nothing in it.
    """
    if framing.is_transport_stream(data) and len(data) < len(_TS_PADDING):
        data += _TS_PADDING
    try:
        with open_input(io.BytesIO(data)) as container:
            video = next((s for s in container.streams.video if not s.disposition & Disposition.attached_pic), None)
            sound = next(iter(container.streams.audio), None)
            # FFmpeg takes anything that begins like a still picture for one.
            if not (main := video or sound) or container.format.name.endswith("_pipe"):
                return None
            packets: list[av.Packet[Any]] = []
            # Its last bytes may be cut short, or an index in it may point beyond them.
            with suppress(av.FFmpegError, IndexError):
                packets.extend(packet for packet in container.demux() if packet.size)
            own, heard = ([p for p in packets if s and p.stream_index == s.index] for s in (main, sound))
            timed = "mp4" in container.format.name
            start_s, length_s = _extent(own, duration_s, timed or not video)
            sound_bps = 8 * sum(packet.size for packet in heard) / (_extent(heard, duration_s, True)[1] or 1)
            if not video:
                return Content(Form(), length_s, 0, sound_bps, start_s)
            coder = video.codec_context
            name, fps = coder.codec.canonical_name, round(len(own) / (length_s or 1), 3)
            form = Form(coder.width, coder.height, fps, _NAMES.get(name, name))
            is_damaged = not _are_well_formed(own, name, coder.extradata or b"")
            # Decoding is slow, so it settles only what the container leaves in doubt.
            if own and length_s < duration_s - 0.5 / (fps or 1) and framing.may_end_inside_a_frame(data):
                is_damaged = not _decodes(own, name)
            return Content(form, length_s, sum(packet.size for packet in own), sound_bps, start_s, is_damaged)
    except (av.FFmpegError, AttributeError, ValueError):
        return None


def _are_well_formed(packets: _Packets, codec: str, configuration: bytes) -> bool:
    """Whether each frame has the outer form of its codec, as far as that can be told without decoding."""
    if codec == "vp9":
        return all(memoryview(packet)[0] >> 6 == 2 for packet in packets)
    # ISO/IEC 14496-15: in MP4, each NAL unit follows its length, whose own size is in the configuration.
    at = _LENGTH_SIZE_AT.get(codec)
    if at is None or configuration[:1] != b"\1" or len(configuration) <= at:
        return True
    return all(_is_filled_by_units(memoryview(packet), (configuration[at] & 3) + 1) for packet in packets)


def _is_filled_by_units(frame: memoryview, length_bytes: int) -> bool:
    at = 0
    while length := int.from_bytes(frame[at : at + length_bytes]):
        at += length_bytes + length
    return 0 < at <= len(frame) and not any(frame[at:])


def _decodes(packets: _Packets, codec: str) -> bool:
    """Whether the frames from the last keyframe on decode without an error."""
    decoder: Any = av.CodecContext.create(codec, "r")
    decoder.options = {"err_detect": "explode"}
    decoder.thread_count = 1
    first = max((number for number, packet in enumerate(packets) if packet.is_keyframe), default=0)
    try:
        return not any(frame.is_corrupt for packet in (*packets[first:], None) for frame in decoder.decode(packet))
    except av.FFmpegError:
        return False


def _extent(packets: _Packets, stated_s: float, timed: bool) -> tuple[float | None, float]:
    """When they start and how long they last. Unless they are `timed`, FFmpeg's duration for each is a guess."""
    if not packets:
        return None, 0.0
    tick_s = packets[0].time_base or Fraction(0)
    # Decoding times have no holes where a segment is cut among reordered pictures.
    stamps = [packet.dts for packet in packets if packet.dts is not None]
    if len(stamps) < len(packets):
        stamps = sorted(packet.pts for packet in packets if packet.pts is not None)
    ticks = sum(packet.duration or 0 for packet in packets) if timed or len(stamps) < len(packets) else 0
    if len(stamps) == len(packets) > 1:
        steps = [later - earlier for earlier, later in pairwise(stamps)]
        usual = median_low(steps)
        # Stamps that run backwards, or leap beyond all that is stated, are a splice and no time.
        longest = max(2 * usual, (stated_s + 1) / tick_s if tick_s else 0)
        last = packets[-1].duration if timed and packets[-1].duration else usual
        ticks = sum(step if 0 <= step <= longest else usual for step in steps) + last
    length_s = float(ticks * tick_s)
    # WebM counts in milliseconds, which is coarser than a manifest may.
    rounded = length_s <= 0 or abs(length_s - stated_s) <= min(0.0015, 1.5 * tick_s)
    return float(stamps[0] * tick_s) if stamps else None, stated_s if rounded else length_s
