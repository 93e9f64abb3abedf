"""On-demand HLS playlists (RFC 8216)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from urllib.parse import urljoin

import m3u8

from testbed.protocols import MalformedError
from testbed.protocols.presentation import (
    MAX_SEGMENTS,
    Locator,
    Period,
    Piece,
    Representation,
    UnsupportedError,
    video_codec,
)


def is_playlist(data: bytes) -> bool:
    return data.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"#EXTM3U")


def parse(data: bytes, url: str) -> list[Period]:
    """A multivariant playlist, whose media playlists are still to be read; or a media playlist alone."""
    with _reading(data) as playlist:
        if not playlist.is_variant:
            return [Period((with_pieces(Representation("0", 0.0), data, url),), None)]
        variants = [v for v in playlist.playlists if not v.stream_info.codecs or video_codec(v.stream_info.codecs)]
        if not variants:
            raise UnsupportedError("a playlist without video")
        variants.sort(key=lambda variant: variant.stream_info.bandwidth)
        video = tuple(
            Representation(
                variant.uri,
                float(info.bandwidth),
                int(size[0]),
                int(size[1]),
                fps=float(info.frame_rate or 0),
                codec=video_codec(info.codecs or ""),
                index=Locator(urljoin(url, variant.uri)),
            )
            for variant in variants
            for info, size in [(variant.stream_info, variant.stream_info.resolution or (0, 0))]
        )
        group = variants[0].stream_info.audio
        sounds = [m for m in playlist.media if m.type == "AUDIO" and m.group_id == group and m.uri]
        sound = min(sounds, key=lambda media: media.default != "YES", default=None)
        # A variant's bandwidth includes its sound.
        return [Period(video, sound and Representation(sound.uri, 0.0, index=Locator(urljoin(url, sound.uri))))]


def with_pieces(representation: Representation, data: bytes, url: str) -> Representation:
    """From its media playlist."""
    with _reading(data) as playlist:
        if not playlist.is_endlist and playlist.playlist_type != "vod":
            raise UnsupportedError("live streaming (no EXT-X-ENDLIST)")
        if any(key and key.method != "NONE" for key in playlist.keys):
            raise UnsupportedError("encryption (EXT-X-KEY)")
        if not playlist.segments:
            raise MalformedError("it lists no segment")
        starts = {(found.uri, found.byterange) for s in playlist.segments if (found := s.init_section)}
        if len(starts) > 1:
            raise UnsupportedError("a change of EXT-X-MAP")
        pieces, after = [], 0
        for segment in playlist.segments:
            if not 0 <= segment.duration < 1e9:
                raise MalformedError("a segment's duration is impossible")
            pieces.append(Piece(locator := _locator(url, segment.uri, segment.byterange, after), segment.duration))
            after = locator.span[1] + 1 if locator.span else 0
        start = next((_locator(url, uri, span, 0) for uri, span in starts), None)
        return replace(representation, initialization=start, pieces=tuple(pieces))


@contextmanager
def _reading(data: bytes) -> Iterator[Any]:
    if not is_playlist(data):
        raise MalformedError("it does not begin with #EXTM3U")
    if data.count(b"#EXTINF") > MAX_SEGMENTS:
        raise MalformedError(f"it lists more than {MAX_SEGMENTS} segments")
    try:
        yield m3u8.loads(data.decode("utf-8-sig"))
    except MalformedError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise MalformedError(f"it is malformed: {type(error).__name__}: {error}") from None


def _locator(base: str, reference: str, span: str | None, after: int) -> Locator:
    length, _, offset = (span or "").partition("@")
    first = int(offset or after)
    return Locator(urljoin(base, reference), (first, first + int(length) - 1) if span else None)
