"""Turns the notes of a user's page, which may have many videos and tells nothing itself, into events."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from statistics import fmean

from testbed.results.events import End, Event, Foreign, Notice, Segment, Start, State, Switch
from testbed.streaming.watching.loaded import Loaded
from testbed.streaming.watching.own_media import OwnMedia
from testbed.streaming.watching.screen_log import STALL_S, dropping
from testbed.streaming.watching.video_log import KINDS, Note, VideoLog

MOST_VIDEOS = 200
# A video with this share of the largest one's area may stand in its place, as a film does after its advert.
ALIKE = 0.8
# After the film's end, the page has this long to ask for another.
_AFTER_END_S = 3.0


class PageLog:
    """`zero_s` is time 0 by the browser's clock, and `epoch_s` by that of a stream which `is_live`.

    `codecs` are by the size of the picture, as the browser tells them.
    """

    def __init__(self, start: Start, end_s: float, zero_s: float) -> None:
        self._start, self._end_s, self._zero_s = start, end_s, zero_s
        self.is_live, self.epoch_s = False, zero_s
        self.videos: dict[str, VideoLog] = {}
        self.codecs: dict[tuple[int, int], str] = {}
        self.held_up: list[tuple[float, float]] = []
        self._loaded, self._forms = defaultdict[str, Loaded](Loaded), dict[object, int]()

    def note(self, said: Note) -> None:
        if (time_s := max(self._start.time_s, round(said["at"] - self._zero_s, 6))) >= self._end_s:
            return
        if said["kind"] == "fragment":
            self._loaded[str(said["source"])].note(said, self.rung, self.epoch_s)
        elif said["kind"] in KINDS:
            if (name := str(said["video"])) not in self.videos and len(self.videos) < MOST_VIDEOS:
                self.videos[name] = VideoLog(self)
            if video := self.videos.get(name):
                video.note(time_s, said)

    @property
    def area(self) -> int | None:
        """Of the largest video that played, if any did."""
        return max(
            (video.area for video in self.videos.values() if video.has_played and _is_selected(video)), default=None
        )

    def is_over(self, time_s: float) -> bool:
        return time_s > max((video.ended_s for video in self._chosen()), default=math.inf) + _AFTER_END_S

    def finish(self, time_s: float, own: OwnMedia | None) -> list[Event]:
        """`own` is the testbed's media, if the page fetched that."""
        for video in self.videos.values():
            video.finish(time_s)
        chosen = self._chosen()
        end_s = min(time_s, chosen[-1].ended_s) if chosen else time_s
        events = list(self._joined(chosen, end_s))
        remarks = sorted({text for video in chosen for text in video.live.remarks})
        # Without its time of capture, a live picture's place in the clip is not known.
        rungs = _own_rungs(events, chosen, own) if own and not remarks else None
        events = [*_numbered(events, rungs, own), *[Foreign(end_s)] * (bool(chosen) and rungs is None)]
        played = sum(video.shown > 1 and _is_selected(video) for video in self.videos.values())
        texts = dropping(sum(video.dropped_in_play for video in chosen if video.area), sum(v.shown for v in chosen))
        if played > len(chosen):
            texts.append(f"the page played {played} videos, and the largest is scored; `selector` names another")
        texts += [text + ", and `mos` is without VMAF" * bool(own) for text in remarks]
        if own and chosen and rungs is None and not remarks:
            texts.append("the page showed other media besides the testbed's, so `mos` is without VMAF")
        dropped = sum(video.dropped for video in chosen) if all(video.area for video in chosen) else None
        events = sorted([self._start, *events, *(Notice(end_s, text) for text in texts)], key=lambda e: e.time_s)
        return [*events, End(end_s, 0, None, None, dropped)]

    def loaded(self, source: str) -> Loaded:
        return self._loaded[source]

    def rung(self, form: object, media_s: float) -> int:
        """In the order of their coming, until `finish` knows them all."""
        return self._forms.setdefault(form, len(self._forms))

    def codec(self, width: int, height: int, media_s: float) -> str:
        return self.codecs.get((width, height)) or next(reversed(self.codecs.values()), "")

    def _chosen(self) -> list[VideoLog]:
        """The largest that played, with those like it that played before or after it, in their order."""
        wanted = [video for video in self.videos.values() if _is_selected(video)]
        if not (played := [video for video in wanted if video.shown]):
            return []
        least = ALIKE * max(video.area for video in played)
        chosen: list[VideoLog] = []
        for video in sorted(wanted, key=lambda video: -video.shown):
            begun_s, until_s = _span(video)
            apart = (begun_s > b - STALL_S or a > until_s - STALL_S for a, b in map(_span, chosen))
            if video.area >= least and begun_s < math.inf and all(apart):
                chosen.append(video)
        return sorted(chosen, key=_span)

    def _joined(self, chosen: Sequence[VideoLog], end_s: float) -> Iterator[Event]:
        """Between two, the viewer waits from when the next was asked for."""
        since_s = 0.0
        for video, following in zip(chosen, [*chosen[1:], None], strict=False):
            until_s = max(min(following.asked_s, _span(following)[0]), video.screen.last_s) if following else end_s
            first_s = end_s if video.screen.first_s is None else video.screen.first_s
            if since_s and first_s > since_s + STALL_S:
                yield State(since_s, "rebuffering")
            yield from (event for event in video.screen.events if since_s <= event.time_s <= until_s)
            self.held_up += [span for span in video.screen.held_up if span[0] < until_s]
            since_s = until_s


def _is_selected(video: VideoLog) -> bool:
    return bool(video.standing.get("selected"))


def _span(video: VideoLog) -> tuple[float, float]:
    """One that has shown nothing is still waited for."""
    screen = video.screen
    return (video.asked_s, math.inf) if screen.first_s is None else (screen.first_s, screen.last_s)


def _own_rungs(events: Sequence[Event], videos: Sequence[VideoLog], own: OwnMedia) -> dict[Segment, int] | None:
    wholes = {told: whole for video in videos for told, whole in video.screen.wholes.items()}
    rungs = {event: own.rung_of(wholes[event]) for event in events if isinstance(event, Segment)}
    known = {segment: rung for segment, rung in rungs.items() if rung is not None}
    return known if known and len(known) == len(rungs) else None


def _numbered(events: Sequence[Event], rungs: dict[Segment, int] | None, own: OwnMedia | None) -> Iterator[Event]:
    """With each segment on its rung, and a switch where that changes. A stranger's are ranked by their bit rates."""
    segments = sorted((event for event in events if isinstance(event, Segment)), key=lambda segment: segment.rung)
    means = {form: fmean(s.bitrate_kbps for s in some) for form, some in groupby(segments, lambda s: s.rung)}
    ranks, last = {form: rank for rank, form in enumerate(sorted(means, key=means.__getitem__))}, None
    for event in events:
        if not isinstance(event, Segment):
            yield event
            continue
        rung = rungs[event] if rungs else ranks[event.rung]
        if rung != last:
            kbps = own.recipes[rung].bitrate_bps / 1000 if own and rungs else round(means[event.rung], 3)
            yield Switch(event.time_s, event.media_s, last := rung, kbps)
        yield replace(event, rung=rung)
