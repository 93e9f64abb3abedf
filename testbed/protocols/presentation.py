"""What a DASH or HLS manifest offers, in one form for both."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from testbed.protocols import MalformedError

MAX_MANIFEST_BYTES = 20 * 10**6
MAX_SEGMENTS = 500_000
_CODECS = {"avc1": "h264", "avc3": "h264", "hvc1": "h265", "hev1": "h265", "vp09": "vp9", "vp9": "vp9", "av01": "av1"}


class UnsupportedError(MalformedError):
    """A sound manifest that needs the feature named."""

    def __init__(self, feature: str) -> None:
        super().__init__(f"it uses {feature}, which the built-in player does not support")


class Locator(NamedTuple):
    """`span` is the first and the last byte."""

    url: str
    span: tuple[int, int] | None = None


class Piece(NamedTuple):
    """A media segment."""

    locator: Locator
    duration_s: float


@dataclass(frozen=True, slots=True)
class Representation:
    """Without `pieces`, they are listed in what `index` locates: a sidx box, or a media playlist. 0 is not known."""

    id: str
    bandwidth_bps: float
    width: int = 0
    height: int = 0
    fps: float = 0.0
    codec: str = ""
    initialization: Locator | None = None
    pieces: tuple[Piece, ...] = ()
    index: Locator | None = None


@dataclass(frozen=True, slots=True)
class Period:
    """`video` is by rising bandwidth. `audio` is None where there is no sound, or the video holds it."""

    video: tuple[Representation, ...]
    audio: Representation | None


def video_codec(codecs: str) -> str:
    """From a list by RFC 6381; empty if it names no video codec that is known here."""
    return next(
        (_CODECS[kind] for part in codecs.split(",") if (kind := part.strip().partition(".")[0]) in _CODECS), ""
    )


def indexed_pieces(index: Locator, data: bytes) -> tuple[Piece, ...]:
    """From the sidx box (ISO/IEC 14496-12 §8.16.3) among the bytes that `index` locates."""
    try:
        at = 0
        while data[at + 4 : at + 8] != b"sidx":
            at += max(8, struct.unpack_from("!I", data, at)[0])
        size, version, timescale = struct.unpack_from("!I4xB7xI", data, at)
        header = struct.Struct("!QQ2xH" if version else "!II2xH")
        _, offset, count = header.unpack_from(data, at + 20)
        first, pieces = (index.span or (0, 0))[0] + at + size + offset, []
        for number in range(count):
            length, ticks = struct.unpack_from("!II", data, at + 20 + header.size + 12 * number)
            if length >> 31:
                raise UnsupportedError("an index of indexes (hierarchical sidx)")
            pieces.append(Piece(Locator(index.url, (first, first + length - 1)), ticks / timescale))
            first += length
    except (struct.error, ZeroDivisionError):
        raise MalformedError("the index range holds no sound sidx box") from None
    return tuple(pieces)
