"""Turns the notes of a user's page, which may have many videos and tells nothing itself, into one session."""

from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from testbed.results.events import (
    End,
    Event,
    Failure,
    Foreign,
    Notice,
    PageLoad,
    Request,
    Segment,
    Start,
    Switch,
    Trouble,
)
from testbed.streaming.watching import loaded, page_diagnosis
from testbed.streaming.watching.element_log import MOST_MARKS
from testbed.streaming.watching.loaded import Loaded
from testbed.streaming.watching.main_video import expects_more, main_videos
from testbed.streaming.watching.offered import Offered
from testbed.streaming.watching.own_media import OwnMedia
from testbed.streaming.watching.page_diagnosis import Signs
from testbed.streaming.watching.screen_log import dropped_share
from testbed.streaming.watching.timeline import Action, Mark, Timeline
from testbed.streaming.watching.video_log import KINDS, NOTE_LAG_S, Note, VideoLog

MOST_VIDEOS = 1000
MOST_SOURCES = 10_000
# The page and each of its videos send a note twice a second.
_SILENCE_S = 1.2
_TOO_MANY_VIDEOS = "the page has more videos than can be watched, so its main one may have been missed"
_FLOOD = "the page's video sent more events than are kept, so a seek or a pause may count as a stall"


class PageLog:
    """`zero_s` is time 0 by the browser's clock, and `epoch_s` by that of a stream which `is_live`.

    `codecs` are by the size of the frame, as the browser tells them. `offered` has the manifests that the page fetched.
    """

    def __init__(self, start: Start, end_s: float, zero_s: float, selector: str | None = None) -> None:
        self.is_live = False
        self.is_endless = False
        self.epoch_s = zero_s
        self.videos: dict[str, VideoLog] = {}
        self.codecs: dict[tuple[int, int], str] = {}
        self.inputs_s: list[float] = []
        self.offered = Offered()
        self._start = start
        self._end_s = end_s
        self._zero_s = zero_s
        self._selector = selector
        self._loaded = defaultdict[str, Loaded](Loaded)
        self._forms: dict[object, int] = {}
        self._video_numbers: dict[tuple[str, str], int] = {}
        self._page_load: PageLoad | None = None
        self._crash: Failure | None = None
        self._heard_s = 0.0
        self._limits: set[str] = set()

    def note(self, said: Note) -> None:
        kind = said["kind"]
        time_s = max(self._start.time_s, round(said["at"] - self._zero_s, 6))
        if time_s >= self._end_s:
            return
        self._heard_s = max(self._heard_s, time_s)
        if kind in loaded.KINDS:
            self.loaded(str(said["source"])).note(said, self.rung, self.epoch_s)
        elif kind in KINDS and (video := self._video(str(said["video"]))):
            video.note(time_s, said)
        elif kind == "input" and len(self.inputs_s) < MOST_MARKS:
            insort(self.inputs_s, time_s)
        elif kind == "loaded":
            self._page_load = self._page_load or PageLoad(time_s, self._start.time_s)
        elif kind == "limit":
            self._limits.add("videos" if said["about"] == "videos" else "events")

    def crashed(self, time_s: float) -> None:
        if not self._crash and time_s < self._end_s:
            cause = f"the page crashed or closed at second {time_s:.1f}"
            self._crash = Failure(round(time_s, 6), "crash", cause, False)

    @property
    def area(self) -> int | None:
        """Of the largest video that played, if any did."""
        played = [video for video in self.videos.values() if video.has_played and _is_selected(video)]
        return max((int(video.element.standing.get("area", 0)) or video.element.area for video in played), default=None)

    def finish(self, signs: Signs, requests: Sequence[Request] = (), own: OwnMedia | None = None) -> list[Event]:
        """All events, in order. `own` is the testbed's media, if the page fetched that."""
        for video in self.videos.values():
            video.settle()
            if video.heard_s < self._heard_s - _SILENCE_S:
                # Its frame or page went away without a last word.
                video.element.emptied(video.heard_s)
                video.element.standing["area"] = 0
        main = main_videos(list(self.videos.values()))
        marks = sorted((mark for video in main for mark in video.element.marks), key=lambda mark: mark.time_s)
        start = replace(self._start, time_s=self._play_request_s(main, marks))
        timeline = self._timeline(start.time_s, main, marks, own)
        end_s = timeline.end_s

        events = page_diagnosis.explained(timeline, main, list(self.videos.values()), self._selector, signs)
        events = self._with_renditions(events, main, requests, own, end_s)
        events += _samples(main, timeline)
        events += self._remarks(main, end_s)
        events += [request for request in requests if request.time_s <= end_s]
        if self._page_load and self._page_load.time_s <= end_s:
            events.append(self._page_load)
        dropped = sum(video.dropped for video in main)
        share = dropped_share(sum(video.dropped_in_play for video in main), sum(video.shown for video in main))
        return [start, *sorted(events, key=lambda event: event.time_s), End(end_s, 0, None, None, dropped, share)]

    def loaded(self, source: str) -> Loaded:
        if source not in self._loaded and len(self._loaded) >= MOST_SOURCES:
            return Loaded()
        return self._loaded[source]

    def rung(self, form: object, media_s: float) -> int:
        """In the order of their coming, until `finish` knows them all."""
        return self._forms.setdefault(form, len(self._forms))

    def codec(self, width: int, height: int, media_s: float) -> str:
        return self.codecs.get((width, height)) or next(reversed(self.codecs.values()), "")

    def video_number(self, element: str, source: str) -> int:
        return self._video_numbers.setdefault((element, source), len(self._video_numbers))

    def _video(self, name: str) -> VideoLog | None:
        if name not in self.videos:
            if len(self.videos) >= MOST_VIDEOS:
                self._limits.add("videos")
                return None
            self.videos[name] = VideoLog(name, self)
        return self.videos[name]

    def _play_request_s(self, main: Sequence[VideoLog], marks: Sequence[Mark]) -> float:
        """The script's last act before the video was asked to play. Without one, opening the page was the request.

        The page's own call of play() will not do, since a page that loads first and calls it late would seem fast.
        """
        shown_s = min((video.screen.spans[0].start_s for video in main if video.screen.spans), default=self._end_s)
        # A video that is loaded already can move before its `play` event comes.
        marks = [mark for mark in marks if mark.time_s <= shown_s + NOTE_LAG_S]
        first_input_s = self.inputs_s[0] if self.inputs_s else self._end_s
        # A page may start its video and stop it at once, to show the first frame.
        stops_s = [mark.time_s for mark in marks if mark.action is Action.PAUSE and mark.time_s < first_input_s]
        since_s = max(stops_s, default=0.0)
        asked_s = next((m.time_s for m in marks if m.action is Action.PLAY and m.time_s >= since_s), shown_s)
        count = bisect_right(self.inputs_s, asked_s)
        return min(self.inputs_s[count - 1], shown_s) if count else self._start.time_s

    def _timeline(
        self, start_s: float, main: Sequence[VideoLog], marks: Sequence[Mark], own: OwnMedia | None
    ) -> Timeline:
        spans = [span for video in main for span in video.screen.spans]
        last = max((video for video in main if video.shown), key=lambda video: video.screen.last_s, default=None)
        if self._crash and not (last and last.element.has_ended):
            marks = [*marks, Mark(self._crash.time_s, Action.FAIL, failure=self._crash)]
        is_unfinished = last is not None and expects_more(main, list(self.videos.values()), last)
        if last and own and last.screen.wholes:
            # The testbed's own media is the content, whatever else the page holds.
            is_unfinished &= own.rung_of(next(reversed(last.screen.wholes.values()))) is None
        return Timeline(start_s, self._end_s, spans, marks, self.inputs_s, expects_more=is_unfinished)

    def _with_renditions(
        self,
        events: Sequence[Event],
        main: Sequence[VideoLog],
        requests: Sequence[Request],
        own: OwnMedia | None,
        end_s: float,
    ) -> list[Event]:
        """With each segment on its rung, a switch where that changes, and the best rendition on offer."""
        shown = [event for event in events if isinstance(event, Segment)]
        others: list[Event] = [event for event in events if not isinstance(event, Segment)]
        remarks = sorted({text for video in main for text in video.live.remarks})
        # Without its time of capture, a live frame's place in the clip is not known.
        segments = _on_own_rungs(shown, main, own) if own and not remarks else None
        if own and segments:
            rates_kbps = {rung: recipe.bitrate_bps / 1000 for rung, recipe in enumerate(own.recipes)}
        else:
            segments, rates_kbps = self.offered.numbered(shown, requests)
            if segments:
                others.append(Foreign(end_s))
            if own and segments and not remarks:
                text = "the page showed other media besides the testbed's, so `mos` is without VMAF"
                others.append(Notice(end_s, text, "no_vmaf"))
        for text in remarks:
            others.append(Notice(end_s, f"{text}, and `mos` is without VMAF" if own else text, "no_capture_time"))
        if not all(segment.bitrate_kbps for segment in segments):
            cause = "the browser tells no bit rate for the page's video, so it has no score"
            others.append(Trouble(end_s, cause, True, "no_bit_rate"))
        if offer := self.offered.best(self._start.time_s, segments):
            others.append(offer)
        return [*others, *_switches(segments, rates_kbps), *segments]

    def _remarks(self, main: Sequence[VideoLog], end_s: float) -> Iterator[Event]:
        others = sum(video.shown > 1 and _is_selected(video) and video not in main for video in self.videos.values())
        if others:
            text = f"the page played {others} more video(s) beside the main one, unscored; `selector` names another"
            yield Notice(end_s, text, "other_videos")
        if "videos" in self._limits:
            yield Trouble(end_s, _TOO_MANY_VIDEOS, True, "too_many_videos")
        if "events" in self._limits or any(len(video.element.marks) >= MOST_MARKS for video in main):
            yield Notice(end_s, _FLOOD, "too_many_events")


def _is_selected(video: VideoLog) -> bool:
    return bool(video.element.standing.get("selected"))


def _samples(main: Sequence[VideoLog], timeline: Timeline) -> Iterator[Event]:
    """The buffer levels and latencies of whichever video showed the latest frame."""
    for video in main:
        for sample in video.samples:
            begun = bisect_right(timeline.spans, sample.time_s, key=lambda span: span.start_s)
            name = timeline.spans[begun - 1].video if begun else main[0].name
            if name == video.name and sample.time_s <= timeline.end_s and not timeline.is_paused(sample.time_s):
                yield sample


def _on_own_rungs(shown: Sequence[Segment], main: Sequence[VideoLog], own: OwnMedia) -> list[Segment] | None:
    """None unless all are of the testbed's media."""
    wholes = {replace(told, time_s=0.0): whole for video in main for told, whole in video.screen.wholes.items()}
    segments = []
    for segment in shown:
        rung = own.rung_of(wholes[replace(segment, time_s=0.0)])
        if rung is None:
            return None
        segments.append(replace(segment, rung=rung, video=None))
    return segments


def _switches(segments: Sequence[Segment], rates_kbps: dict[int, float]) -> Iterator[Switch]:
    last = None
    for segment in segments:
        if segment.video is None and segment.rung != last:
            last = segment.rung
            yield Switch(segment.time_s, segment.media_s, segment.rung, rates_kbps[segment.rung])
