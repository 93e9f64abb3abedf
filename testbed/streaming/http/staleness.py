"""Tells a live stream that has stopped at its server from one that the network holds up."""

import re
from contextlib import suppress

from testbed.protocols import MalformedError, dash, hls
from testbed.protocols.presentation import Representation, resolved

# RFC 8216 §6.2.1 wants a new segment within one and a half.
_SEGMENTS, _LEAST_S = 3, 3.0
_MEND = "that is not the network's doing; check its encoder"
_MOST_NAMES = 10_000
_NEWEST_PIECES = 50
_NUMBER = re.compile("[0-9]+")
_PART = re.compile(rb'^#EXT-X-(?:PART|PRELOAD-HINT):.*?URI="([^"]+)"', re.MULTILINE)


class Staleness:
    """It counts from when an answer came to when a later one was asked for, so no delay or outage can add to it.

    `cause` is empty until the stream has stopped.
    """

    def __init__(self) -> None:
        self.cause = ""
        self._limit_s = 0.0
        self._newest: dict[str, tuple[object, float]] = {}
        self._missed_s: float | None = None
        self._patterns: dict[str, None] = {}

    @property
    def is_live(self) -> bool:
        return bool(self._limit_s)

    def listed(self, name: str, told: Representation, asked_s: float, came_s: float) -> None:
        """A manifest came, which says this of one of its representations."""
        if not told.live:
            return
        longest_s = max((piece.duration_s for piece in told.pieces[-10:]), default=min(told.live.update_s, 10.0))
        self._limit_s = max(_LEAST_S, _SEGMENTS * longest_s)
        newest, known = told.pieces[-1].locator if told.pieces else None, self._newest.get(name)
        # A short window empties as the clock goes on.
        if not known or (newest and newest != known[0]):
            self._newest[name] = newest, came_s
        elif told.live.listed and asked_s - known[1] > self._limit_s:
            self._stop(f"the live manifest was not updated from second {known[1]:.0f} to {asked_s:.0f}")

    def read(self, url: str, data: bytes, asked_s: float, came_s: float, now_unix_s: float) -> None:
        """For a manifest that another player has fetched."""
        if not (b"dynamic" in data or (b"#EXTINF" in data and b"#EXT-X-ENDLIST" not in data)):
            return
        with suppress(MalformedError):
            periods = hls.parse(data, url) if hls.is_playlist(data) else dash.parse(data, url, now_unix_s)
            name = url.partition("?")[0]
            if name in self._newest or len(self._newest) < _MOST_NAMES:
                self.listed(name, periods[-1].video[0], asked_s, came_s)
            for video in periods[-1].video:
                self._learn_segments(video)
            for part in _PART.findall(data)[-_NEWEST_PIECES:]:
                self._learn(resolved(url, part.decode(errors="replace")))

    def is_segment(self, url: str) -> bool:
        """Whether a live manifest that was `read` lists this URL, or one that differs from it only in its numbers."""
        return bool(self._patterns) and _pattern(url) in self._patterns

    def missing(self, asked_s: float, came_s: float) -> None:
        """The server says that it has no such segment."""
        if self._missed_s is None:
            self._missed_s = came_s
        elif self._limit_s and asked_s - self._missed_s > self._limit_s:
            self._stop(
                f"the live segments that were due were missing from second {self._missed_s:.0f} to {asked_s:.0f}"
            )

    def delivered(self) -> None:
        self._missed_s = None

    def _learn_segments(self, told: Representation) -> None:
        if not told.live:
            return
        for piece in told.pieces[-_NEWEST_PIECES:]:
            self._learn(piece.locator.url)
        if told.sound:
            self._learn_segments(told.sound)

    def _learn(self, url: str) -> None:
        self._patterns[_pattern(url)] = None
        if len(self._patterns) > _MOST_NAMES:
            del self._patterns[next(iter(self._patterns))]

    def _stop(self, what: str) -> None:
        self.cause = self.cause or f"{what}, while its server answered ({_MEND})"


def _pattern(url: str) -> str:
    return _NUMBER.sub("0", url.partition("://")[2].partition("/")[2].partition("?")[0])
