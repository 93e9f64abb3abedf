"""A manifest's renditions, and which rendition and media time each of its URLs stands for."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from testbed.protocols.presentation import Locator, Period, Piece, Representation
from testbed.results.events import Request, Segment

MOST_LISTED = 100_000
_DIGITS = re.compile("([0-9]{1,19})")


class _Listed(NamedTuple):
    """`start_s` is None for a file that holds all the segments of its rendition."""

    rung: int
    start_s: float | None
    duration_s: float


class _Template(NamedTuple):
    """The URL with `number` in it is that of `first`, and each further unit is `unit_s` later."""

    first: _Listed
    number: int
    unit_s: float


@dataclass(frozen=True, slots=True)
class Fetch:
    """A request for media of a rendition. `start_s` is on the manifest's timeline, or None if only an index tells."""

    rung: int
    start_s: float | None
    duration_s: float
    request: Request

    @property
    def bytes(self) -> int:
        """0 if unknown, as for an answer from the browser's cache."""
        span = self.request.span
        return span[1] - span[0] + 1 if span else self.request.bytes


class Ladder:
    """`renditions` are by rising bandwidth, and a rung is a place among them. `length_s` is 0 until it is known."""

    def __init__(self, periods: Sequence[Period]) -> None:
        fullest = max((period.video for period in periods), key=len)
        self.renditions = [rendition for rendition in fullest if rendition.bandwidth_bps]
        self.length_s = 0.0
        self.is_live = False
        self._listed: dict[tuple[str, int | None], list[_Listed]] = {}
        self._queries: dict[str, _Listed] = {}
        self._templates: dict[tuple[str, str], _Template] = {}
        # A live playlist slides, so its segments are placed by their media sequence numbers.
        self._starts_s: dict[int, float] = {}

    @property
    def size(self) -> int:
        """How many URLs it holds."""
        return len(self._listed) + len(self._queries)

    @property
    def is_ambiguous(self) -> bool:
        """Whether a frame's size fails to tell its rendition."""
        sizes = {(rendition.width, rendition.height) for rendition in self.renditions}
        return len(self.renditions) > 1 and (len(sizes) < len(self.renditions) or (0, 0) in sizes)

    def fitting(self, segment: Segment) -> list[int]:
        """The rungs that may have this segment's size."""
        sizes = (segment.width, segment.height), (0, 0)
        return [rung for rung, one in enumerate(self.renditions) if (one.width, one.height) in sizes]

    def nearest(self, rungs: Iterable[int], kbps: float) -> int:
        rate_bps = max(1.0, 1000 * kbps)
        return min(rungs, key=lambda rung: abs(math.log(self.renditions[rung].bandwidth_bps / rate_bps)))

    def list_periods(self, periods: Sequence[Period], room: int) -> None:
        """Learns the URLs of an MPD, up to `room` more."""
        most = self.size + room
        start_s = 0.0
        for period in periods:
            for told in period.video:
                rung = self._rung_of(told)
                self.is_live |= told.live is not None
                if told.file:
                    self._list(Locator(told.file), _Listed(rung, None, 0.0))
                if told.live and len(told.pieces) > 1:
                    self._learn_template(rung, told.pieces[-2], told.pieces[-1])
                self._list_pieces(rung, told.pieces[: max(0, most - self.size)], start_s)
            if period.length_s < math.inf:
                start_s += period.length_s
        self.length_s = math.inf if self.is_live else max(self.length_s, start_s)

    def list_playlist(self, rung: int, told: Representation, room: int) -> None:
        """Learns the URLs of an HLS media playlist, up to `room` more."""
        pieces = told.pieces[:room]
        self.is_live |= told.live is not None
        if not (self.is_live and pieces):
            self._list_pieces(rung, pieces, 0.0)
            return
        shift_s = self._shift_s(pieces)
        for piece in pieces:
            self._starts_s.setdefault(piece.number, piece.start_s + shift_s)
        self._list_pieces(rung, pieces, shift_s)
        self.length_s = math.inf

    def fetch_of(self, request: Request) -> Fetch | None:
        """What this request asked for, if it is video of this manifest."""
        listed = self._find(request.url, request.span[0] if request.span else None)
        return Fetch(*listed, request) if listed else None

    def _find(self, url: str, first_byte: int | None) -> _Listed | None:
        """A player may add a query of its own, such as CMCD, so a query counts only where the path does not tell."""
        path = path_of(url)
        found = self._listed.get((path, first_byte)) or self._listed.get((path, None))
        if found and len(found) == 1:
            return found[0]
        if found:
            return self._queries.get(_without_host(url))
        for digits in _DIGITS.finditer(path):
            if template := self._templates.get((path[: digits.start()], path[digits.end() :])):
                later_s = (int(digits[0]) - template.number) * template.unit_s
                return template.first._replace(start_s=(template.first.start_s or 0.0) + later_s)
        return None

    def _rung_of(self, told: Representation) -> int:
        """Another period may have other renditions, which count as the nearest of the ladder."""
        rungs = range(len(self.renditions))
        same = [rung for rung in rungs if self.renditions[rung].height == told.height]
        return self.nearest(same or rungs, told.bandwidth_bps / 1000)

    def _shift_s(self, pieces: Sequence[Piece]) -> float:
        if not self._starts_s:
            return 0.0
        for piece in pieces:
            if piece.number in self._starts_s:
                return self._starts_s[piece.number] - piece.start_s
        number, start_s = next(reversed(self._starts_s.items()))
        return start_s + (pieces[0].number - number) * pieces[0].duration_s - pieces[0].start_s

    def _list_pieces(self, rung: int, pieces: Sequence[Piece], shift_s: float) -> None:
        for piece in pieces:
            self._list(piece.locator, _Listed(rung, piece.start_s + shift_s, piece.duration_s))
            self.length_s = max(self.length_s, piece.end_s + shift_s)

    def _list(self, locator: Locator, listed: _Listed) -> None:
        key = path_of(locator.url), locator.span[0] if locator.span else None
        known = self._listed.setdefault(key, [listed])
        if len(known) == 1 and not _is_same(known[0], listed):
            known.append(listed)
        if "?" in locator.url:
            self._queries[_without_host(locator.url)] = listed

    def _learn_template(self, rung: int, first: Piece, second: Piece) -> None:
        """A live MPD need not be fetched again, so later URLs are told from the number that changes in them."""
        parts = _DIGITS.split(path_of(first.locator.url))
        others = _DIGITS.split(path_of(second.locator.url))
        changed = [place for place, (one, other) in enumerate(zip(parts, others, strict=False)) if one != other]
        if len(changed) != 1 or not (parts[changed[0]].isdecimal() and others[changed[0]].isdecimal()):
            return
        [place] = changed
        if (step := int(others[place]) - int(parts[place])) > 0:
            around = "".join(parts[:place]), "".join(parts[place + 1 :])
            listed = _Listed(rung, first.start_s, first.duration_s)
            self._templates[around] = _Template(listed, int(parts[place]), (second.start_s - first.start_s) / step)


def path_of(url: str) -> str:
    """Without the query, which may hold a token, and the host, since a player may change between CDNs."""
    return _without_host(url).partition("?")[0]


def _without_host(url: str) -> str:
    return url.partition("://")[2].partition("/")[2]


def _is_same(one: _Listed, other: _Listed) -> bool:
    return one.rung == other.rung and abs((one.start_s or 0.0) - (other.start_s or 0.0)) <= one.duration_s / 2
