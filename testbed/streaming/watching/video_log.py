"""What watch.js notes of one video element."""

import math
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple, Protocol

from testbed.protocols.presentation import Form
from testbed.results.events import Buffer, Event, Segment
from testbed.streaming.watching.live_log import LiveLog
from testbed.streaming.watching.loaded import Loaded
from testbed.streaming.watching.screen_log import STALL_S, ScreenLog

Note = dict[str, Any]
KINDS = ("picture", "source", "play", "pause", "waiting", "seeking", "gone", "ended", "poll")
# A picture's note can come this long after its time.
NOTE_LAG_S = 0.1
# With less media than the first, a gap is the network's. So it is with less than the second, if the element says that
# it waits. A pause with less than the third is how some players wait for more.
_DRY_S, _NEARLY_DRY_S, _EMPTY_S = 1.0, 3.0, 0.5
# The decoder's counts are read over so long, and so many pictures at least.
_STRETCH_S, _LEAST_DECODED = 2.0, 5


class Sources(Protocol):
    """What else is known of the media that a page's videos play."""

    is_live: bool

    def loaded(self, source: str) -> Loaded: ...

    def rung(self, form: object, media_s: float) -> int:
        """Of the media at this time. `form` is the same wherever the encoding is."""

    def codec(self, width: int, height: int, media_s: float) -> str: ...


class _Picture(NamedTuple):
    """`number`, `dropped`, `bytes` and `decoded` are the element's running counts."""

    time_s: float
    media_s: float
    number: int
    dropped: int
    bytes: int
    decoded: int
    size: tuple[int, int]


class VideoLog:
    """It trusts pictures. The element's own events come late: without video, Chromium plays on the sound for 3 s.

    Where no segments are known, notes wait until the decoder's counts tell the bit rate of their stretch.
    """

    def __init__(self, sources: Sources) -> None:
        self.screen, self._sources = ScreenLog(), sources
        self.live = LiveLog(self.screen)
        self.standing: Note = {}
        self.asked_s = self.ended_s = math.inf
        self.area = self.shown = self.dropped = self.dropped_in_play = 0
        self._source, self._ahead_s, self._all_there = "", 0.0, False
        self._last: _Picture | None = None
        self._waiting: list[tuple[float, Note]] = []
        self._counted, self._measured = (0, 0), (0.0, 0.0)

    def note(self, time_s: float, said: Note) -> None:
        kind = said["kind"]
        if kind == "poll":
            self.standing = said
            self.area = max(self.area, int(said.get("area", 0)) * (not said.get("paused")))
        elif kind == "play":
            self.asked_s, self.ended_s = min(self.asked_s, time_s), math.inf
        elif kind == "ended":
            self.ended_s = min(self.ended_s, time_s)
        if self._waiting:
            began_s, first = self._waiting[0]
            resized = kind == "picture" and _size(said) != _size(first)
            if resized or kind == "source" or time_s >= began_s + _STRETCH_S:
                self._measure()
        is_counted = kind == "picture" and "bytes" in said
        if self._waiting or (is_counted and not self._segment(float(said["mediaS"]), _size(said))):
            self._waiting.append((time_s, said))
        else:
            self._take(time_s, said, None)

    @property
    def has_played(self) -> bool:
        return bool(self.shown or self._waiting)

    def finish(self, time_s: float) -> list[Event]:
        self._measure()
        if self.ended_s == math.inf:
            self.screen.finish(time_s)
        return self.screen.events

    def _segment(self, media_s: float, size: tuple[int, int]) -> Segment | None:
        return self._sources.loaded(self._source).presented(media_s, size)

    def _measure(self) -> None:
        notes, self._waiting = self._waiting, []
        if not (pictures := [_picture(*entry) for entry in notes if entry[1]["kind"] == "picture"]):
            return
        first, last, (kbits, fps) = pictures[0], pictures[-1], self._measured
        steps_s = [
            (b.media_s - a.media_s) / (b.number - a.number) for a, b in pairwise(pictures) if b.number > a.number
        ]
        if (step_s := median(steps_s or [0])) > 0 and (len(steps_s) >= _LEAST_DECODED or not fps):
            fps = round(1 / step_s, 2)
        size, decoded = last.bytes - self._counted[0], last.decoded - self._counted[1]
        if size > 0 and (decoded >= _LEAST_DECODED or not kbits):
            kbits, self._counted = size / 125 / max(1, decoded), (last.bytes, last.decoded)
        self._measured = kbits, fps
        length_s = max(0.0, last.media_s - first.media_s) + (1 / fps if fps else 0.0)
        form = Form(*first.size, fps, self._sources.codec(*first.size, first.media_s))
        rung, kbps = self._sources.rung(first.size, first.media_s), round(kbits * (fps or 1), 3)
        segment = Segment(0.0, round(first.media_s, 6), round(length_s, 6), rung, kbps, *form)
        for time_s, said in notes:
            self._take(time_s, said, segment)

    def _take(self, time_s: float, said: Note, measured: Segment | None) -> None:
        kind, screen = said["kind"], self.screen
        ahead_s, all_there = float(said.get("aheadS", self._ahead_s)), bool(said.get("allThere", self._all_there))
        # Some players give a live stream the length that it has so far.
        all_there &= not self._sources.is_live
        self.dropped = max(self.dropped, int(said.get("dropped", 0)))
        if kind == "picture" and self._last and self.live.is_again(float(said["mediaS"])):
            self._last, screen.dry = self._last._replace(number=int(said.get("number", 0))), True
        elif kind == "picture":
            picture = _picture(time_s, said)
            segment = measured or self._segment(picture.media_s, picture.size)
            if self._sources.is_live:
                self.live.picture(picture.media_s, self._sources.loaded(self._source))
            screen.picture(time_s, picture.media_s, segment, self._unseen_s(picture, segment.fps if segment else 0.0))
            self._last, self._ahead_s, self._all_there = picture, ahead_s, all_there
            # Sound that goes on after the last picture is no stall.
            screen.dry = ahead_s < min(_DRY_S, self.live.dry_s(segment)) and not all_there
        elif kind == "seeking":
            screen.dry |= screen.is_live
        elif kind == "source":
            self._source, self._last, self._counted = str(said["source"]), None, (0, 0)
        elif kind == "waiting":
            # Of a plain file, what is held is only estimated, from its share of the bytes.
            is_plain = self._source.startswith("http")
            screen.dry |= not all_there if is_plain else min(ahead_s, self._ahead_s) < _NEARLY_DRY_S
        elif kind == "play":
            screen.resume(time_s)
            screen.dry |= ahead_s < _DRY_S and not all_there
        elif kind == "ended":
            screen.pause(time_s, judged=False)
        elif kind == "poll":
            screen.advance(time_s - NOTE_LAG_S)
            screen.events.append(Buffer(time_s, round(said["levelS"], 3)))
            self.live.sample(time_s, float(said.get("speed", 1)), float(said.get("ownLatencyS") or 0))
        elif ahead_s < _EMPTY_S and not all_there:
            screen.dry = True
        else:
            screen.pause(time_s)

    def _unseen_s(self, picture: _Picture, fps: float) -> float:
        """A busy page is not told of every picture, and a film may itself hold one."""
        last, self.shown = self._last, self.shown + 1
        if not (last and fps):
            return 0.0
        count, step_s = picture.number - last.number, picture.media_s - last.media_s
        self.shown += max(0, count - 1)
        self.dropped_in_play += max(0, round(step_s * fps) - count) * (
            step_s <= 0.25 and picture.dropped > last.dropped
        )
        holds = not self.screen.dry and picture.dropped == last.dropped and count == 1
        if holds and abs(step_s - (picture.time_s - last.time_s)) < STALL_S / 2:
            return max(0.0, step_s - 1 / fps)
        return max(0.0, min((count - 1) / fps, picture.time_s - last.time_s - 1 / fps))


def _size(said: Note) -> tuple[int, int]:
    return abs(int(said.get("width", 0))), abs(int(said.get("height", 0)))


def _picture(time_s: float, said: Note) -> _Picture:
    number, dropped, size, decoded = (int(said.get(name, 0)) for name in ("number", "dropped", "bytes", "decoded"))
    return _Picture(time_s, float(said["mediaS"]), number, dropped, size, decoded, _size(said))
