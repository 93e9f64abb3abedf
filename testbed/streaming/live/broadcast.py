"""What the origin of a live stream answers, and when."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from testbed.scenario.protocols import PROTOCOLS
from testbed.streaming.live import manifests
from testbed.streaming.live.programme import Programme, Track

_NAME = re.compile(r"(\w+)(?:\.m3u8|-(init|[0-9]{1,12})(?:-([0-9]{1,4}))?\.m4s)")
_COUNT = re.compile("[0-9]{1,12}")
# A segment stays for so many more after it has left the manifest, and a request may wait for so many to be made.
_GRACE, _AHEAD = 2, 2


class Chunk(NamedTuple):
    """Its bytes are made once it is due, and given the time."""

    due_s: float
    make: Callable[[float], bytes]


class Reply(NamedTuple):
    """Nothing is sent before its first chunk is due."""

    status: int
    chunks: Sequence[Chunk] = ()


class Broadcast:
    """`epoch_s` is the Unix time of time 0, and `address` the origin's, without a path."""

    def __init__(self, programme: Programme, epoch_s: float, address: str) -> None:
        self.programme, self._epoch_s = programme, epoch_s
        self._fixed = {
            PROTOCOLS["dash"].manifest: manifests.mpd(programme, epoch_s, address).encode(),
            PROTOCOLS["hls"].manifest: manifests.multivariant(programme).encode(),
        }

    def answer(self, now_s: float, name: str, query: Mapping[str, str]) -> Reply:
        if name in self._fixed:
            return Reply(200, [Chunk(now_s, lambda _: self._fixed[name])])
        if name == manifests.TIME_PATH:
            return Reply(200, [Chunk(now_s, lambda time_s: manifests.date(self._epoch_s + time_s).encode())])
        if not (found := _NAME.fullmatch(name)) or not (track := self.programme.tracks.get(found[1])):
            return Reply(404)
        if not found[2]:
            return self._playlist(now_s, track, query)
        if found[2] == "init":
            return Reply(404) if found[3] else Reply(200, [Chunk(now_s, lambda _: track.initialization)])
        return self._media(now_s, track, int(found[2]), int(found[3]) if found[3] else None)

    def _playlist(self, now_s: float, track: Track, query: Mapping[str, str]) -> Reply:
        """A reload that names a segment or a part is held until that is listed (RFC 8216bis §6.2.5.2)."""
        p, due_s = self.programme, now_s
        number, place = query.get("_HLS_msn"), query.get("_HLS_part")
        if p.low_latency and (number or place):
            if not (number and _COUNT.fullmatch(number) and _COUNT.fullmatch(place or "0")):
                return Reply(400)
            if int(number) > p.made(now_s) // p.parts + _AHEAD:
                return Reply(400)
            due_s = p.due_s(int(number) * p.parts + (min(int(place), p.parts) if place else p.parts - 1))

        def text(time_s: float) -> bytes:
            return manifests.playlist(p, track, p.made(max(time_s, due_s)), self._epoch_s).encode()

        return Reply(200, [Chunk(max(now_s, due_s), text)])

    def _media(self, now_s: float, track: Track, number: int, place: int | None) -> Reply:
        p = self.programme
        whole = p.made(now_s) // p.parts
        if not whole - p.window - _GRACE <= number < whole + _AHEAD or (place or 0) >= p.parts:
            return Reply(404)
        parts = [number * p.parts + n for n in (range(p.parts) if place is None else [place])]
        return Reply(200, [Chunk(max(now_s, p.due_s(part)), partial(self._bytes, track, part)) for part in parts])

    def _bytes(self, track: Track, part: int, _now_s: float) -> bytes:
        return self.programme.bytes_of(track, part, self._epoch_s)
