"""Turns the pictures that a browser presented of a call into the events that every player writes."""

import math
from base64 import b64decode
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from statistics import median
from typing import NamedTuple

from testbed.results.events import Call, End, Event, Notice, Offer, Presented, Segment, Start, State
from testbed.streaming.watching.call_statistics import RECEIVED, SENT, CallStatistics, Stream, total
from testbed.streaming.watching.main_video import ALIKE
from testbed.streaming.watching.page_log import MOST_VIDEOS
from testbed.streaming.watching.video_log import Note

MOST_STILLS = 60
_VIDEO_HZ = 90_000
# A gap is no freeze unless it is this many times the stream's own spacing, however slow that is.
_SPACINGS = 1.5
# A page's clock is coarse, and three pictures at 15 fps last just as long as the usual threshold.
_COARSE_S = 0.001
_GUESSED = (
    "`latency_ms` is the browser's own guess, which counts from the sender's reports and takes each way for half of "
    "the round trip. It is left empty if the link's two directions differed in their delay"
)

_WITH_FEC = "a page's statistics count error correction as video, so under loss its bit rate and `mos` may be too high"
_BY_TARGET = (
    "a page's statistics count error correction as video, so its bit rate is taken as at most the sender's target"
)


class Picture(NamedTuple):
    """`number` and `dropped` are the element's running counts. `ticks` and `captured` are by the sender's clock."""

    time_s: float
    video: str
    number: int
    dropped: int
    ticks: int
    ssrc: int
    size: tuple[int, int]
    captured: float | None
    guessed_ms: float | None


class _Hold(NamedTuple):
    """From one picture that was told of to the next. A busy page is not told of each, so it may hold `pictures`."""

    picture: Picture
    played_s: float
    pictures: int
    frozen_s: float


@dataclass
class _Video:
    """One that was on screen and has no area any more `is_hidden`. `unseen` counts the frames that it had meanwhile."""

    pictures: list[Picture] = field(default_factory=list)
    area: int = 0
    selected: bool = True
    is_hidden: bool = False
    unseen: int = 0


class CallLog:
    """A freeze is a whole gap between two presented pictures, as over RTP, and skips what it covers."""

    def __init__(self, start: Start, end_s: float, zero_s: float, threshold_s: float) -> None:
        self.statistics = CallStatistics(end_s, zero_s)
        self.stills: dict[float, bytes] = {}
        self._start, self._end_s, self._zero_s, self._threshold_s = start, end_s, zero_s, threshold_s
        self._videos = defaultdict[str, _Video](_Video)

    def note(self, said: Note) -> None:
        self.statistics.note(said)
        if (time_s := max(self._start.time_s, round(said["at"] - self._zero_s, 6))) >= self._end_s:
            return
        kind, name = said["kind"], str(said.get("video"))
        if kind == "still" and len(self.stills) < MOST_STILLS * 4:
            self.stills[time_s] = b64decode(said["jpeg"])
        elif kind == "presented" and (name in self._videos or len(self._videos) < MOST_VIDEOS):
            number, dropped, ticks, ssrc = (int(said.get(key, 0)) for key in ("number", "dropped", "ticks", "ssrc"))
            captured, guessed_ms = (said[key] and float(said[key]) for key in ("captured", "guessedMs"))
            size, pictures = (int(said["width"]), int(said["height"])), self._videos[name].pictures
            if self._videos[name].is_hidden:
                self._videos[name].unseen = number - pictures[-1].number
                return
            number -= self._videos[name].unseen
            time_s = max(time_s, pictures[-1].time_s) if pictures else time_s
            pictures.append(Picture(time_s, name, number, dropped, ticks, ssrc, size, captured, guessed_ms))
        elif kind == "poll" and (video := self._videos.get(name)):
            video.area, video.selected = max(video.area, int(said["area"])), bool(said["selected"])
            video.is_hidden = video.area > 0 and not said["area"]

    @property
    def area(self) -> int | None:
        """Of the largest video that showed the call, if any did."""
        return max((video.area for video in self._videos.values() if video.selected), default=None)

    @property
    def wants_video(self) -> bool:
        return any(connection.wants_video for connection in self.statistics.connections.values())

    def pictures(self) -> list[Picture]:
        """Of the largest video, and of those like it that showed a call before or after it."""
        chosen: list[list[Picture]] = []
        for video in sorted(self._videos.values(), key=lambda video: -len(video.pictures)):
            first_s, last_s = video.pictures[0].time_s, video.pictures[-1].time_s
            apart = all(last_s < other[0].time_s or other[-1].time_s < first_s for other in chosen)
            if video.selected and video.area >= ALIKE * (self.area or 0) and apart:
                chosen.append(video.pictures)
        return [picture for pictures in sorted(chosen) for picture in pictures]

    def freezes_s(self) -> list[float]:
        """When each began."""
        holds = self._holds(pictures, spacing_of(pictures)) if (pictures := self.pictures()) else ()
        return [hold.picture.time_s + hold.played_s for hold in holds if hold.frozen_s]

    def finish(self, far: Sequence[Stream], far_zero_s: float | None, source: Offer | None) -> list[Event]:
        """Of a sender that is ours: its streams, time 0 by its clock, and the best that it could send."""
        pictures, end_s = self.pictures(), self._end_s
        received = [stream for stream in self.statistics.streams if stream.type == RECEIVED]
        ssrcs = {picture.ssrc for picture in pictures}
        video = [stream for stream in received if stream.now.get("ssrc") in ssrcs and _pictures_in(stream)]
        way: Note = next((stream.now for stream in reversed(video or received) if "protocol" in stream.now), {})
        events: list[Event] = [self._start, Call(self._start.time_s, way.get("peer"), way.get("protocol"))]
        events += self._presented(pictures, far_zero_s)
        sent = {(stream.second, stream.now.get("ssrc")): stream for stream in far if stream.type == SENT}
        weighed = [(s, _picture_kbit(s, sent.get((s.second, s.now["ssrc"])))) for s in video]
        played = list(self._played(pictures, weighed)) if pictures else []
        if any(map(_may_hold_fec, video)):
            played.append(Notice(end_s, _BY_TARGET if sent else _WITH_FEC, "bit_rate_with_fec"))
        if source and (segments := [event for event in played if isinstance(event, Segment)]):
            played.append(_offer(source, segments))
        if len([video for video in self._videos.values() if video.selected]) > len({p.video for p in pictures}):
            played.append(
                Notice(
                    end_s,
                    "the page showed several calls, and the largest is scored; `selector` names another",
                    "several_videos",
                )
            )
        packets = total(received, "packetsReceived")
        undrawn = sum(max(0, b.dropped - a.dropped) for a, b in pairwise(pictures) if a.video == b.video)
        dropped = total((s for s in received if s.now.get("ssrc") in ssrcs), "framesDropped") + undrawn
        lost = max(0, total(received, "packetsLost")) if packets else None
        end = End(end_s, packets, lost, None, dropped if pictures else None)
        return [*sorted([*events, *played], key=lambda event: event.time_s), end]

    def _presented(self, pictures: Sequence[Picture], far_zero_s: float | None) -> Iterator[Event]:
        if far_zero_s is not None and any(picture.captured for picture in pictures):
            delays_ms = [p.captured and 1000 * (p.time_s - p.captured + far_zero_s) for p in pictures]
        elif any(delays_ms := [picture.guessed_ms for picture in pictures]):
            yield Notice(self._end_s, _GUESSED, "latency_guessed")
        elif pictures:
            yield Notice(
                self._end_s,
                "the stream does not tell when its pictures were taken, so there is no `latency_ms`",
                "no_latency",
            )
        yield from (Presented(p.time_s, ms and round(ms, 1)) for p, ms in zip(pictures, delays_ms, strict=True))

    def _played(self, pictures: Sequence[Picture], weighed: Sequence[tuple[Stream, float]]) -> Iterator[Event]:
        """A segment is the pictures of one size within a second of the run, and ends at a freeze."""
        spacing_s, first_s = spacing_of(pictures), pictures[0].time_s
        sizes, seconds = sorted({p.size for p in pictures}, key=math.prod), [stream.second for stream, _ in weighed]
        holds, freezes = [], 0
        for hold in self._holds(pictures, spacing_s):
            holds.append(((int(hold.picture.time_s), hold.picture.size, freezes), hold))
            freezes += hold.frozen_s > 0
        yield State(first_s, "playing")
        for (second, size, _), members in groupby(holds, lambda entry: entry[0]):
            some = [hold for _, hold in members]
            time_s, played_s = some[0].picture.time_s, sum(hold.played_s for hold in some)
            if played_s > 0 and weighed:
                stream, kbit = weighed[max(0, bisect_right(seconds, second) - 1)]
                # Pictures that were held back come in a rush, which is no smoother than the stream.
                fps = min(sum(hold.pictures for hold in some) / played_s, 1 / spacing_s if spacing_s else math.inf)
                times, (width, height) = (time_s, round(time_s - first_s, 6), round(played_s, 6)), size
                rung, kbps = sizes.index(size), round(kbit * fps, 3)
                yield Segment(*times, rung, kbps, width, height, round(fps, 3), codec_of(stream))
            if (last := some[-1]).frozen_s:
                yield State(since_s := round(last.picture.time_s + last.played_s, 6), "rebuffering")
                if last.picture is not pictures[-1]:
                    yield State(min(round(since_s + last.frozen_s, 6), pictures[-1].time_s), "playing", True)

    def _holds(self, pictures: Sequence[Picture], spacing_s: float) -> Iterator[_Hold]:
        limit_s = max(self._threshold_s, _SPACINGS * spacing_s) + _COARSE_S
        for picture, following in zip(pictures, [*pictures[1:], None], strict=True):
            gap_s = (following.time_s if following else self._end_s) - picture.time_s
            count = max(1, following.number - picture.number) if following and following.video == picture.video else 1
            if (frozen_s := gap_s - (count - 1) * spacing_s) > limit_s:
                yield _Hold(picture, gap_s - frozen_s, count - 1, frozen_s)
            else:
                yield _Hold(picture, gap_s, count, 0.0)


def spacing_of(pictures: Sequence[Picture]) -> float:
    """That at which the sender took them, when it left none out: the median of the shorter half."""
    steps = sorted(
        (b.ticks - a.ticks) % 2**32 / _VIDEO_HZ
        for a, b in pairwise(pictures)
        if (a.video, a.ssrc, a.number + 1) == (b.video, b.ssrc, b.number)
    )
    if len(steps) < 2:
        return 0.0
    usual = [step_s for step_s in steps if step_s <= _SPACINGS * median(steps[: len(steps) // 2])]
    return sum(usual) / len(usual)


def codec_of(stream: Stream) -> str:
    return str(stream.now.get("codec", "")).rpartition("/")[2].lower()


def _pictures_in(stream: Stream) -> float:
    """`framesReceived` leaves out some of those that error correction made whole."""
    rise = stream.rise
    return rise.get("codedFrames", max(rise.get("framesReceived", 0.0), rise.get("framesDecoded", 0.0)))


def _may_hold_fec(stream: Stream) -> bool:
    """A sender adds it once it has heard of loss."""
    return "codedBytes" not in stream.rise and "fec" in stream.now and stream.now.get("packetsLost", 0) > 0


def _picture_kbit(stream: Stream, sent: Stream | None) -> float:
    """Where pictures were not weighed, without the packets that came again, with which Chromium probes the link."""
    rise = stream.rise
    size = rise.get("codedBytes", rise.get("bytesReceived", 0.0) - rise.get("retransmittedBytesReceived", 0.0))
    kbit = max(1.0, size) / 125 / _pictures_in(stream)
    if _may_hold_fec(stream) and sent and (fps := sent.per_s("framesEncoded")) and sent.now.get("targetBitrate"):
        return min(kbit, float(sent.now["targetBitrate"]) / 1000 / fps)
    return kbit


def _offer(source: Offer, segments: Sequence[Segment]) -> Offer:
    """Above every rung that played. What the sender does not tell is the best that was seen."""
    top = max(segments, key=lambda segment: (segment.rung, segment.duration_s > 0.5, segment.bitrate_kbps))
    form = source.width or top.width, source.height or top.height, source.fps or top.fps, top.codec
    return Offer(source.time_s, top.rung + 1, source.bitrate_kbps or top.bitrate_kbps, *form)
