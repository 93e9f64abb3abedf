"""The share of packets whose loss a viewer saw as damage, second by second."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from testbed.protocols.nal import MAX_PAYLOAD_BYTES
from testbed.results.events import Gap, Late, Picture

# The model was fitted on the rates of whole sessions, and one second holds too few packets to tell a rate. So seconds
# are pooled until this many packets are lost, or the picture has been whole for this long.
_ENOUGH_LOST, _QUIET_S = 8, 10
_SEQUENCES = 1 << 16
_NEAR_S = 1.0


class _Damaged(NamedTuple):
    """`since_s` is the media time of the picture before. `own` is false if only what it refers to was lost."""

    picture: Picture
    since_s: float
    own: bool
    thawed: bool
    second: int


class Concealment:
    """Give it the video's events, and each picture with the number of the second of play that it belongs to.

    A gap that was repaired, or filled by reordering, damages no picture, and does not count. What was lost in a freeze
    counts as that freeze.
    """

    def __init__(self, b_frames: int = 0) -> None:
        self._reach = b_frames + 1.5
        self._missed: list[Gap | Late] = []
        self._damaged: list[_Damaged] = []
        self._packets: Counter[int] = Counter()
        self._last: Picture | None = None

    def missed(self, event: Gap | Late) -> None:
        self._missed.append(event)

    def shown(self, picture: Picture, second: int, thawed: bool) -> None:
        last, self._last = self._last or picture, picture
        self._packets[second] += _packets_of(picture)
        if not picture.intact:
            own = picture.slices is not None or last.intact or picture.media_s - last.media_s > 1.5 * last.duration_s
            self._damaged.append(_Damaged(picture, last.media_s, own, thawed, second))

    def loss_pct(self) -> dict[int, float]:
        """Of the seconds that have any."""
        lost: Counter[int] = Counter({damaged.second: 0 for damaged in self._damaged})
        for damaged, count in self._blame().items():
            picture, _, _, thawed, second = self._damaged[damaged]
            lost[second] += min(count, _packets_of(picture)) if thawed else count
        found: dict[int, float] = {}
        for pool in _pools(lost):
            # A picture cannot be damaged by less than one packet.
            count = max(1, sum(lost[second] for second in pool))
            share = count / (count + sum(self._packets[second] for second in pool))
            found |= dict.fromkeys(pool, round(100 * share, 3))
        return found

    def _blame(self) -> Counter[int]:
        """The packets lost, by the place among the damaged pictures of the first that showed it."""
        blamed: Counter[int] = Counter()
        own = [(n, damaged) for n, damaged in enumerate(self._damaged) if damaged.own]
        counted_s: dict[int, float] = {}
        for event in self._missed if self._damaged else ():
            count = event.count if isinstance(event, Gap) else 1
            numbers = [(event.sequence + n) % _SEQUENCES for n in range(min(count, _SEQUENCES))]
            new = sum(event.time_s - counted_s.get(number, -math.inf) > _QUIET_S for number in numbers)
            place = self._at_time(event.time_s) if event.media_s is None else self._at_media(own, event.media_s)
            if place is not None:
                blamed[place] += new
                counted_s |= dict.fromkeys(numbers, event.time_s)
        return blamed

    def _at_media(self, own: Sequence[tuple[int, _Damaged]], media_s: float) -> int | None:
        at = bisect_left(own, media_s - 1e-4, key=lambda entry: entry[1].picture.media_s)
        for place, (picture, since_s, *_) in (*own[at : at + 1], *own[max(0, at - 1) : at]):
            reach_s = self._reach * picture.duration_s
            if min(since_s, picture.media_s - reach_s) < media_s < picture.media_s + reach_s:
                return place
        return None

    def _at_time(self, time_s: float) -> int | None:
        """For a player that tells of a packet only when it has given it up."""
        at = bisect_left(self._damaged, time_s, key=lambda damaged: damaged.picture.time_s)
        return at if at < len(self._damaged) and self._damaged[at].picture.time_s < time_s + _NEAR_S else None


def _packets_of(picture: Picture) -> int:
    return math.ceil(picture.bytes / MAX_PAYLOAD_BYTES)


def _pools(lost: Counter[int]) -> Iterator[range]:
    """`lost` holds each second that showed damage."""
    first, last, count = 0, -math.inf, 0
    for second in sorted(lost):
        quiet = second - last > _QUIET_S
        if quiet or (count >= _ENOUGH_LOST and lost[second]):
            if last >= 0:
                yield range(first, int(last) + 1)
            first, count = second if quiet else int(last) + 1, 0
        last, count = second, count + lost[second]
    if last >= 0:
        yield range(first, int(last) + 1)
