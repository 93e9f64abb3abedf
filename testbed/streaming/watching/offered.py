"""The renditions that a page was offered by the manifests that it fetched, and the numbers of those that it showed."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from statistics import fmean

from testbed.protocols import MalformedError, dash, hls
from testbed.protocols.presentation import Period
from testbed.results.events import Offer, Request, Segment
from testbed.streaming.watching.attribution import Fetches, Match, rungs_of
from testbed.streaming.watching.ladder import MOST_LISTED, Fetch, Ladder, path_of

# A page may fetch manifests without end, as a feed of short videos does.
MOST_MANIFESTS = 100
# A rebuilt player resumes within this distance of where the last one stopped.
_RESUME_S = 3.0
# Two measurements of the same media agree within this factor.
_SAME_RATE = 1.15


@dataclass(slots=True)
class _Video:
    """One or more sources that played the same video. `places` are those of their segments among all of the page's."""

    places: list[int] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)
    found: list[Fetch | None] = field(default_factory=list)
    ladder: Ladder | None = None

    @property
    def length_s(self) -> float:
        """As its manifest states, or else as far as it played."""
        reached_s = max(segment.media_s + segment.duration_s for segment in self.segments)
        return max(reached_s, self.ladder.length_s if self.ladder else 0.0)


class Offered:
    """Each manifest is read once. A live one is read again only if sizes do not tell its renditions apart."""

    def __init__(self) -> None:
        self._read: set[str] = set()
        self._followed: set[str] = set()
        self._ladders: dict[str, Ladder] = {}
        # The ladder and rung of each media playlist, by its path and query.
        self._playlists = defaultdict[str, dict[str, tuple[Ladder, int]]](dict)
        self._main: Ladder | None = None

    def name_of(self, url: str) -> str:
        """What is the same in every request for one manifest."""
        variant = self._variant(url)
        return url.partition("?")[0] + (f"#{variant[1]}" if variant else "")

    def wants(self, url: str) -> bool:
        name = self.name_of(url)
        if name in self._read:
            return name in self._followed and self._room() > 0
        return len(self._read) < MOST_MANIFESTS

    def has_read(self, url: str) -> bool:
        return self.name_of(url) in self._read

    def read(self, url: str, data: bytes, now_unix_s: float, asked_url: str = "") -> None:
        """Takes a manifest that came from `url`. If a redirect led there, `asked_url` is what the page asked for."""
        asked_url = asked_url or url
        name = self.name_of(asked_url)
        self._read.add(name)
        with suppress(MalformedError):
            if not hls.is_playlist(data):
                ladder = self._read_mpd(name, dash.parse(data, url, now_unix_s))
            elif variant := self._variant(asked_url):
                ladder, rung = variant
                ladder.list_playlist(rung, hls.with_pieces(ladder.renditions[rung], data, url), self._room())
            else:
                ladder = self._read_multivariant(name, hls.parse(data, url))
            if ladder.is_live and ladder.is_ambiguous:
                self._followed.add(name)

    def numbered(
        self, segments: Sequence[Segment], requests: Sequence[Request]
    ) -> tuple[list[Segment], dict[int, float]]:
        """Returns the segments with their renditions' places in the ladder as rungs, and each rung's kbit/s.

        They come in the order shown. Their `rung` is any number for their encoding and size, and `video` one for the
        element's source. In the result, the main video has no `video`. The others count from 1, and their rungs are
        above the main video's. Without a manifest, encodings are ranked by their mean bit rates.
        """
        fetches = {ladder: Fetches(ladder, requests) for ladder in self._ladders.values()}
        videos = _videos(segments, list(fetches.values()))
        if not videos:
            return [], {}
        main = max(videos, key=lambda video: video.length_s)
        others = [video for video in videos if video is not main]
        taken = [video.ladder for video in others]
        main.ladder = main.ladder or _by_size([one for one in fetches if one not in taken], main.segments)
        self._main = main.ladder

        numbered = list(segments)
        rates_kbps: dict[int, float] = {}
        for number, video in enumerate([main, *others]):
            if video.ladder:
                rungs = rungs_of(video.segments, video.found, fetches[video.ladder])
                own_kbps = [rendition.bandwidth_bps / 1000 for rendition in video.ladder.renditions]
            else:
                rungs, own_kbps = _ranked(video.segments)
            lowest = len(rates_kbps)
            rates_kbps.update(enumerate(own_kbps, lowest))
            for place, rung in zip(video.places, rungs, strict=True):
                numbered[place] = replace(segments[place], rung=lowest + rung, video=number or None)
        return numbered, rates_kbps

    def best(self, time_s: float, played: Sequence[Segment]) -> Offer | None:
        """Returns the top rendition of the main video's manifest. `played` are as `numbered` gave them."""
        ladders = list(self._ladders.values())
        if not ladders:
            return None
        if ladder := self._main or _by_size(ladders, [segment for segment in played if segment.video is None]):
            rung = len(ladder.renditions) - 1
        else:
            # Nothing of any manifest was shown, so no rung of what played may pass for its top.
            ladder = max(ladders, key=lambda one: one.length_s)
            rung = max([len(ladder.renditions) - 1, *(segment.rung + 1 for segment in played)])
        top = ladder.renditions[-1]
        return Offer(time_s, rung, top.bandwidth_bps / 1000, *top.form)

    def _read_mpd(self, name: str, periods: Sequence[Period]) -> Ladder:
        ladder = self._ladders.get(name) or Ladder(periods)
        if ladder.renditions:
            self._ladders[name] = ladder
            ladder.list_periods(periods, self._room())
        return ladder

    def _read_multivariant(self, name: str, periods: Sequence[Period]) -> Ladder:
        """A media playlist alone states no bandwidth, and so adds no rendition."""
        ladder = Ladder(periods)
        if ladder.renditions:
            self._ladders[name] = ladder
        for rung, rendition in enumerate(ladder.renditions):
            for url in rendition.playlists:
                self._playlists[path_of(url)][url.partition("?")[2]] = ladder, rung
        return ladder

    def _variant(self, url: str) -> tuple[Ladder, int] | None:
        """Variants may differ only in their queries, to which a player may add."""
        variants = self._playlists.get(path_of(url), {})
        if len(variants) == 1:
            return next(iter(variants.values()))
        asked = set(url.partition("?")[2].split("&"))
        return next((variant for query, variant in variants.items() if asked.issuperset(query.split("&"))), None)

    def _room(self) -> int:
        return max(0, MOST_LISTED - sum(ladder.size for ladder in self._ladders.values()))


def _videos(segments: Sequence[Segment], fetches: Sequence[Fetches]) -> list[_Video]:
    """Groups the sources by the video that they played, in the order of their first frames."""
    places = defaultdict[int | None, list[int]](list)
    for place, segment in enumerate(segments):
        places[segment.video].append(place)
    sources = [[segments[place] for place in some] for some in places.values()]
    videos: list[_Video] = []
    for own_places, source, match in zip(places.values(), sources, _matches(sources, fetches), strict=True):
        video = next((video for video in reversed(videos) if _is_same_video(video, source, match)), None)
        if video is None:
            video = _Video()
            videos.append(video)
        video.places += own_places
        video.segments += source
        video.found += match.fetches if match else [None] * len(source)
        if match:
            video.ladder = match.ladder
    return videos


def _matches(sources: Sequence[Sequence[Segment]], fetches: Sequence[Fetches]) -> list[Match | None]:
    """For each source, the manifest whose fetches explain most of its segments, if any does.

    A fetch serves one source. So an advert is not taken for the video that was loading behind it.
    """
    claims = []
    for number, source in enumerate(sources):
        matches = [match for one in fetches if 2 * (match := one.match(source)).confirmed > len(source)]
        claims += [(number, match) for match in matches]
    chosen: list[Match | None] = [None] * len(sources)
    served: set[Request] = set()
    for number, match in sorted(claims, key=lambda claim: claim[1].misfit):
        requests = {fetch.request for fetch in match.fetches if fetch}
        if chosen[number] is None and 2 * len(requests & served) < len(requests):
            chosen[number] = match
            served |= requests
    return chosen


def _is_same_video(video: _Video, source: Sequence[Segment], match: Match | None) -> bool:
    """Without a manifest to tell, it is if it resumes where that stopped, or repeats it at the same bit rates."""
    if video.ladder and match:
        return video.ladder is match.ladder
    last, first = video.segments[-1], source[0]
    if first.media_s > 1 and last.media_s - _RESUME_S <= first.media_s <= last.media_s + last.duration_s + _RESUME_S:
        return True
    earlier_kbps = {(segment.rung, round(segment.media_s)): segment.bitrate_kbps for segment in video.segments}
    agreed = []
    for segment in source:
        if kbps := earlier_kbps.get((segment.rung, round(segment.media_s))):
            agreed.append(kbps / _SAME_RATE <= segment.bitrate_kbps <= kbps * _SAME_RATE)
    if agreed:
        return all(agreed)
    return first.media_s > 1 and first.rung == last.rung


def _by_size(ladders: Sequence[Ladder], segments: Sequence[Segment]) -> Ladder | None:
    """The ladder that has the sizes of most of these segments, if any has."""
    counts = {ladder: sum(bool(ladder.fitting(segment)) for segment in segments) for ladder in ladders}
    return max((ladder for ladder in ladders if counts[ladder]), key=counts.__getitem__, default=None)


def _ranked(segments: Sequence[Segment]) -> tuple[list[int], list[float]]:
    """Returns each segment's rank by the mean bit rate of its encoding, and those means in rising order."""
    rates_kbps = defaultdict[int, list[float]](list)
    for segment in segments:
        rates_kbps[segment.rung].append(segment.bitrate_kbps)
    means_kbps = {encoding: round(fmean(some), 3) for encoding, some in rates_kbps.items()}
    ranks = {encoding: rank for rank, encoding in enumerate(sorted(means_kbps, key=means_kbps.__getitem__))}
    return [ranks[segment.rung] for segment in segments], sorted(means_kbps.values())
