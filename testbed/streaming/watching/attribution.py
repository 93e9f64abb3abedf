"""Tells which rendition each segment that a page showed came from, by the URLs that the page fetched."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from http import HTTPStatus
from statistics import fmean

from testbed.results.events import Request, Segment
from testbed.streaming.watching.ladder import Fetch, Ladder

# A response is at least as large as its video, but for rounding. Audio and MPEG-TS often add half as much again.
_LEAST_SHARE, _USUAL_SHARE = 0.98, 1.6
# What an MP4 fragment holds besides its samples.
_HEADER_BYTES, _BYTES_PER_FRAME = 400, 16
# The timelines of element and manifest are aligned by so many of the first fetches and segments.
_FIRST_FETCHES, _FIRST_SEGMENTS = 8, 30
# So many requests for one media time are weighed, and so many of the latest for byte ranges.
_MOST_WEIGHED = 200


@dataclass(frozen=True, slots=True)
class Match:
    """For each segment of one source, the fetch that brought it, or None. `misfit` is 0 if their bytes agree."""

    ladder: Ladder
    fetches: list[Fetch | None]
    confirmed: int
    misfit: float


class Fetches:
    """The requests for one ladder's media that the server did not refuse."""

    def __init__(self, ladder: Ladder, requests: Sequence[Request]) -> None:
        self.ladder = ladder
        answered = (request for request in requests if request.status < HTTPStatus.BAD_REQUEST)
        fetches = sorted(filter(None, map(ladder.fetch_of, answered)), key=_began_s)
        self._first_s: dict[int, float] = {}
        for fetch in fetches:
            self._first_s.setdefault(fetch.rung, fetch.request.began_s)
        self._ranges = [fetch for fetch in fetches if fetch.start_s is None]
        self._in_order = [fetch for fetch in fetches if fetch.start_s is not None]
        self._by_start = sorted(self._in_order, key=_start_s)
        self._longest_s = max((fetch.duration_s for fetch in fetches), default=0.0)

    def match(self, segments: Sequence[Segment]) -> Match:
        """`segments` are those of one source, in the order in which they were shown."""
        first = segments[:_FIRST_SEGMENTS]
        best = self._match(first, 0.0)
        shift_s = 0.0
        if self.ladder.is_live or 2 * best.confirmed <= len(first):
            for other_s in self._shifts_s(segments[0]):
                other = self._match(first, other_s)
                if (other.confirmed, -other.misfit) > (best.confirmed, -best.misfit):
                    best, shift_s = other, other_s
        return self._match(segments, shift_s)

    def rungs_by(self, time_s: float) -> set[int]:
        """Those of which anything was asked for by then."""
        return {rung for rung, first_s in self._first_s.items() if first_s <= time_s}

    def _shifts_s(self, first: Segment) -> list[float]:
        """A live player's timeline starts anywhere. Its first frame is in one of the first segments that it fetched."""
        place = bisect_right(self._in_order, first.time_s, key=_began_s)
        earlier = self._in_order[:place]
        shifts_s = []
        for fetch in (*earlier[:_FIRST_FETCHES], *earlier[_FIRST_FETCHES:][-_FIRST_FETCHES:]):
            shifts_s.append(_start_s(fetch) + fetch.duration_s - first.media_s - first.duration_s)
            shifts_s.append(_start_s(fetch) - first.media_s)
        return shifts_s

    def _match(self, segments: Sequence[Segment], shift_s: float) -> Match:
        fetches: list[Fetch | None] = []
        misfits = []
        confirmed = 0
        for place, segment in enumerate(segments):
            if place and _is_rest_of(segments[place - 1], segment):
                fetch = fetches[-1]
            else:
                fetch = self._covering(segment, shift_s) or self._of_its_length(segment)
            fetches.append(fetch)
            if not fetch:
                continue
            share = _share(fetch, segment)
            if share:
                misfits.append(abs(math.log(share)))
            if fetch.rung in self.ladder.fitting(segment) or _LEAST_SHARE <= share <= _USUAL_SHARE:
                confirmed += 1
        return Match(self.ladder, fetches, confirmed, fmean(misfits) if misfits else math.inf)

    def _covering(self, segment: Segment, shift_s: float) -> Fetch | None:
        """Of the fetches for this media time, the latest that had come by then and can hold these frames."""
        middle_s = segment.media_s + segment.duration_s / 2 + shift_s
        first = bisect_left(self._by_start, middle_s - self._longest_s, key=_start_s)
        after = bisect_right(self._by_start, middle_s, key=_start_s)
        covering = [
            fetch
            for fetch in self._by_start[max(first, after - _MOST_WEIGHED) : after]
            if middle_s < _start_s(fetch) + fetch.duration_s and fetch.request.began_s <= segment.time_s
        ]
        fitting = self.ladder.fitting(segment)

        def likelihood(fetch: Fetch) -> tuple[bool, bool, bool, float]:
            request = fetch.request
            has_come = bool(request.status) and request.time_s <= segment.time_s
            can_hold = not 0 < fetch.bytes < _LEAST_SHARE * _bytes(segment)
            return fetch.rung in fitting, has_come, can_hold, request.time_s

        return max(covering, key=likelihood, default=None)

    def _of_its_length(self, segment: Segment) -> Fetch | None:
        """Where a rendition is one file, the length of a byte range tells which fragment it held."""
        after = bisect_right(self._ranges, segment.time_s, key=_began_s)
        fitting = self.ladder.fitting(segment)
        most_bytes = _HEADER_BYTES + _BYTES_PER_FRAME * segment.fps * segment.duration_s
        found = [
            fetch
            for fetch in self._ranges[max(0, after - _MOST_WEIGHED) : after]
            if fetch.rung in fitting and 0 <= fetch.bytes - _bytes(segment) <= most_bytes
        ]
        return found[-1] if len({fetch.rung for fetch in found}) == 1 else None


def rungs_of(segments: Sequence[Segment], found: Sequence[Fetch | None], fetches: Fetches) -> list[int]:
    """Returns each segment's place in the ladder, given the fetch that was `found` for it.

    Without one, a segment goes with its neighbours of the same encoding, or else by that encoding's mean bit rate.
    One segment's bit rate is never used, since it would make switches out of variable-bit-rate content.
    """
    ladder = fetches.ladder
    known: dict[int, int] = {}
    encodings = defaultdict[int, list[Segment]](list)
    certain = [_certain_rung(ladder, segment, fetch) for segment, fetch in zip(segments, found, strict=True)]
    for segment, rung in zip(segments, certain, strict=True):
        encodings[segment.rung].append(segment)
        if rung is not None:
            known.setdefault(segment.rung, rung)
    for encoding, some in encodings.items():
        if encoding not in known:
            fitting = ladder.fitting(some[0]) or list(range(len(ladder.renditions)))
            fetched = sorted(fetches.rungs_by(some[0].time_s).intersection(fitting))
            known[encoding] = ladder.nearest(fetched or fitting, fmean(segment.bitrate_kbps for segment in some))
    rungs = []
    for segment, rung in zip(segments, certain, strict=True):
        if rung is not None:
            known[segment.rung] = rung
        rungs.append(known[segment.rung])
    return rungs


def _certain_rung(ladder: Ladder, segment: Segment, fetch: Fetch | None) -> int | None:
    """A fetch of another size than the frames' counts only if the manifest has no rendition of theirs."""
    fitting = ladder.fitting(segment)
    if fetch and (fetch.rung in fitting or not fitting):
        return fetch.rung
    return fitting[0] if len(fitting) == 1 else None


def _is_rest_of(earlier: Segment, later: Segment) -> bool:
    """After a stall, the rest of a segment is told as another event."""
    same_end = abs(earlier.media_s + earlier.duration_s - later.media_s - later.duration_s) < 0.01
    return same_end and (earlier.rung, earlier.bitrate_kbps) == (later.rung, later.bitrate_kbps)


def _share(fetch: Fetch, segment: Segment) -> float:
    """The fetch's bit rate over the segment's, or 0 if either is unknown."""
    length_s = fetch.duration_s or segment.duration_s
    video_bytes = segment.bitrate_kbps * 125 * length_s
    return fetch.bytes / video_bytes if video_bytes > 0 else 0.0


def _bytes(segment: Segment) -> float:
    return segment.bitrate_kbps * 125 * segment.duration_s


def _start_s(fetch: Fetch) -> float:
    return fetch.start_s or 0.0


def _began_s(fetch: Fetch) -> float:
    return fetch.request.began_s
