"""How the HTTP player follows a live stream: where it joins, and when the next segment is there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from testbed.protocols import dash, hls
from testbed.protocols.presentation import MOST_BEHIND_S, Live, Locator, Period, Piece, Representation
from testbed.results.problems import Problem
from testbed.streaming.http.playout import SLACK_S
from testbed.streaming.http.schedule import Schedule
from testbed.streaming.http.staleness import Staleness
from testbed.streaming.http.track import Outside, Track

_SEGMENTS_BEHIND, _RETRY_S = 3, 0.5
_MOST_MATCHED = 20
_UNDATED = Problem(
    "undated_playlist",
    "the live stream has segments with no dates that fit this machine's clock, so they have no `latency_ms`",
)
_IN_PARTS = Problem(
    "low_latency_unused",
    "the stream offers low latency, which the built-in player does not use: it loads whole segments",
)
_SHORT_WINDOW = Problem("short_live_window", "the live stream does not reach as far back as `latency`")


class StreamStoppedError(Exception):
    """The live stream's encoder has stopped, so the run cannot be scored."""


@dataclass(slots=True)
class _Listing:
    """Its pieces follow one another on the run's clock, even where their dates jump.

    Without `live`, no more will come.
    """

    pieces: Sequence[Piece]
    live: Live | None
    asked_s: float
    in_doubt: bool = False


class Edge:
    """`manifest` is the first that came, from `url`. `epoch_s` is the Unix time of time 0."""

    def __init__(self, url: str, manifest: bytes, schedule: Schedule, outside: Outside, epoch_s: float) -> None:
        self._url, self._manifest, self._is_hls = url, manifest, hls.is_playlist(manifest)
        self._schedule, self._outside, self._epoch_s = schedule, outside, epoch_s
        self._fetched_s = outside.now()
        self._listings: dict[Track, _Listing] = {}
        self._numbered: dict[str, Sequence[Piece]] = {}
        self._staleness, self._has_joined = Staleness(), False
        self._has_true_dates = not self._is_hls

    async def next(self, kind: str, track: Track) -> Piece | None:
        """Once it can be fetched; None if the stream has ended. Raises StreamStoppedError if that has stopped."""
        outside, cursor = self._outside, self._schedule.cursors[kind]
        waited = False
        while True:
            if not (listing := self._listings.get(track)) or listing.in_doubt:
                listing = await self._reload(kind, track)
            pieces = listing.pieces
            if pieces and not self._has_joined:
                self._join(listing)
            if pieces and pieces[0].start_s > cursor.stated_s + pieces[0].duration_s / 2:
                # What it wants has left the window. It plays what it has, and then goes to the edge.
                playout = self._schedule.playout
                playout.advance(outside.now())
                await outside.sleep(playout.level_s + 0.001 if playout.playing else 0.0)
                self._join(await self._reload(kind, track))
            elif (number := cursor.pick(pieces)) < len(pieces):
                if listing.live and not listing.live.listed and (wait_s := pieces[number].end_s - outside.now()) > 0:
                    await outside.sleep(wait_s)
                    waited = True
                if waited and kind == "video":
                    self._schedule.caught_up(outside.now(), pieces[number].duration_s)
                return pieces[number]
            elif not listing.live:
                return None
            else:
                await outside.sleep(wait_s := max(0.0, _reload_s(listing, listing.live) - outside.now()))
                listing.in_doubt, waited = True, waited or wait_s > 0

    def captured_s(self, piece: Piece) -> float | None:
        """The run's time at which a piece that `next` gave began to be captured, or None if that is not known."""
        if piece.date_s is None and not self._is_hls:
            return piece.start_s
        if piece.date_s is not None and self._has_true_dates:
            dated_s = piece.date_s - self._epoch_s
            # Encoders' dates wobble, and the segments' lengths are more exact.
            if abs(dated_s - piece.start_s) < SLACK_S:
                return piece.start_s
            if abs(dated_s - piece.start_s) < MOST_BEHIND_S:
                return dated_s
        self._schedule.remarks.append(_UNDATED)
        return None

    async def missed(self, track: Track, asked_s: float) -> None:
        """The server lacks the piece. It may be late, or gone by now."""
        self._staleness.missing(asked_s, self._outside.now())
        self._check()
        self._listings[track].in_doubt = True
        await self._outside.sleep(_RETRY_S)

    def delivered(self) -> None:
        self._staleness.delivered()

    def _check(self) -> None:
        if self._staleness.cause:
            raise StreamStoppedError(self._staleness.cause)

    def _join(self, listing: _Listing) -> None:
        if not (pieces := listing.pieces):
            return
        now_s, live, schedule = self._outside.now(), listing.live or Live(), self._schedule
        behind_s = schedule.latency_s or live.behind_s or _SEGMENTS_BEHIND * pieces[-1].duration_s
        edge_s = min(now_s, pieces[-1].end_s + pieces[-1].duration_s)
        # Not so near the window's far end that it is gone when it is asked for.
        oldest = pieces[len(pieces) > 2 * _SEGMENTS_BEHIND]
        if edge_s - behind_s < oldest.start_s - SLACK_S and schedule.latency_s:
            schedule.remarks.append(_SHORT_WINDOW)
        if live.in_parts:
            schedule.remarks.append(_IN_PARTS)
        schedule.join(now_s, min(pieces[-1].start_s, max(oldest.start_s, edge_s - behind_s)), behind_s)
        self._has_joined = True

    async def _reload(self, kind: str, track: Track) -> _Listing:
        asked_s = self._outside.now()
        told, pieces = await (self._of_playlist(kind, track) if self._is_hls else self._of_mpd(kind, track))
        self._staleness.listed(f"{kind} {track.told.id}", told, asked_s, self._outside.now())
        self._check()
        self._listings[track] = _Listing(pieces, told.live, asked_s)
        return self._listings[track]

    async def _of_mpd(self, kind: str, track: Track) -> tuple[Representation, list[Piece]]:
        """One that lists its segments is fetched for each. Every period lends the rung that is most like this one."""
        outside, first = self._outside, track.told.live or Live()
        changes = first.listed and track in self._listings
        if changes or outside.now() - self._fetched_s > first.update_s:
            self._fetched_s = outside.now()
            self._manifest = (await outside.fetch("manifest", Locator(self._url))).data
        periods = dash.parse(self._manifest, self._url, self._epoch_s + outside.now(), first)
        alike = [_most_like(track.told, kind, period) for period in periods]
        found = [told for told in alike if told] or [replace(track.told, pieces=())]
        pieces = [piece for told in found for piece in told.pieces]
        shift_s = (first.zero_unix_s or 0.0) - self._epoch_s
        return replace(found[-1], pieces=tuple(pieces)), _shifted(pieces, shift_s)

    async def _of_playlist(self, kind: str, track: Track) -> tuple[Representation, list[Piece]]:
        """Once a segment has a time, those after it follow from their lengths, which are more exact than dates."""
        before = self._listings.get(track)
        told = await track.listed() if before else track.told
        pieces, now_s = told.pieces, self._outside.now()
        if not pieces:
            return told, []
        last = pieces[-1]
        dated_s = math.inf if last.date_s is None else last.date_s - self._epoch_s - last.start_s
        is_dated = -MOST_BEHIND_S < dated_s + last.end_s - now_s < last.duration_s
        self._has_true_dates |= is_dated
        others = self._numbered.get(kind) or self._numbered.get("video", ())
        shift_s = _shift_to(before.pieces if before else (), pieces)
        if shift_s is None:
            shift_s = _shift_by_dates(others, pieces)
        if shift_s is None and not is_dated:
            # Without dates, rungs are taken to number their segments alike.
            shift_s = _shift_to(self._numbered.get(kind, ()), pieces)
        if shift_s is None:
            shift_s = dated_s if is_dated else now_s - last.end_s
        self._numbered[kind] = placed = _shifted(pieces, shift_s)
        return told, placed


def _reload_s(listing: _Listing, live: Live) -> float:
    """When another segment is due, but no more often than RFC 8216 §6.3.4 allows for a playlist that is unchanged."""
    last = listing.pieces[-1] if listing.pieces else None
    pause_s = max(SLACK_S, min(live.update_s or math.inf, last.duration_s if last else 2.0) / 2)
    return max(listing.asked_s + pause_s, last.end_s + last.duration_s + 0.05 if last and live.listed else 0.0)


def _shifted(pieces: Sequence[Piece], shift_s: float) -> list[Piece]:
    return [piece._replace(start_s=piece.start_s + shift_s) for piece in pieces]


def _shift_to(known: Sequence[Piece], pieces: Sequence[Piece]) -> float | None:
    starts_s = {piece.number: piece.start_s for piece in known}
    starts_s |= {piece.number + 1: piece.end_s for piece in known[-1:]}
    return next((starts_s[piece.number] - piece.start_s for piece in pieces if piece.number in starts_s), None)


def _shift_by_dates(known: Sequence[Piece], pieces: Sequence[Piece]) -> float | None:
    """Aligns a playlist with another rendition's, by two segments that were captured at the same time.

    After a jump back, dates come twice, so two with the same number are preferred.
    """
    shift_s = None
    for other in known[-_MOST_MATCHED:]:
        for piece in pieces:
            if piece.date_s is None or other.date_s is None:
                continue
            later_s = piece.date_s - other.date_s
            if abs(later_s) < other.duration_s / 2 + SLACK_S:
                shift_s = other.start_s + later_s - piece.start_s
                if piece.number == other.number:
                    return shift_s
    return shift_s


def _most_like(told: Representation, kind: str, period: Period) -> Representation | None:
    if kind == "audio":
        return period.video[0].sound
    return min(period.video, key=lambda other: (abs(other.bandwidth_bps - told.bandwidth_bps), other.id != told.id))
