"""Reads the notes of watch.js on one video element, and decides which of its frames were play."""

import math
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import NamedTuple, Protocol

from testbed.protocols.presentation import Form
from testbed.results.events import Buffer, Event, Segment
from testbed.streaming.watching.element_log import NEARLY_DRY_S, ElementLog
from testbed.streaming.watching.element_log import Note as Note
from testbed.streaming.watching.live_log import LiveLog
from testbed.streaming.watching.loaded import Loaded
from testbed.streaming.watching.screen_log import JUMP_S, STALL_S, ScreenLog

KINDS = ("picture", "source", "play", "pause", "waiting", "seeking", "gone", "ended", "fault", "durationchange", "poll")
# A frame's note can come this long after its time.
NOTE_LAG_S = 0.1
# With less media than this, a gap is due to an empty buffer.
_DRY_S = 1.0
# The decoder's counts are read over so long, and so many frames at least.
_STRETCH_S = 2.0
_LEAST_DECODED = 5


class Sources(Protocol):
    """What else is known of the media that a page's videos play. A live stream of the testbed's own `is_endless`."""

    is_live: bool
    is_endless: bool
    inputs_s: list[float]

    def loaded(self, source: str) -> Loaded: ...

    def rung(self, form: object, media_s: float) -> int:
        """Of the media at this time. `form` is the same wherever the encoding is."""

    def codec(self, width: int, height: int, media_s: float) -> str: ...

    def video_number(self, element: str, source: str) -> int | None: ...


class _Frame(NamedTuple):
    """`number`, `dropped`, `bytes` and `decoded` are the element's running counts."""

    time_s: float
    media_s: float
    number: int
    dropped: int
    bytes: int
    decoded: int
    size: tuple[int, int]
    ahead_s: float
    segment: Segment | None


class _Entry(NamedTuple):
    time_s: float
    said: Note
    frame: _Frame | None


class VideoLog:
    """It trusts frames. The element's own events come late: without video, Chromium plays on the audio for 3 s.

    Where no segments are known, notes wait until the decoder's counts tell the bit rate of their stretch. `samples`
    are the element's buffer levels and latencies, and `heard_s` is the time of its latest note.
    """

    def __init__(self, name: str, sources: Sources) -> None:
        self.name = name
        self.screen = ScreenLog(video=name)
        self.element = ElementLog(name, sources.inputs_s)
        self.live = LiveLog(self.screen)
        self.samples: list[Event] = []
        self.heard_s = 0.0
        self.shown = 0
        self.dropped = 0
        self.dropped_in_play = 0
        self._sources = sources
        self._source = ""
        self._waiting: list[_Entry] = []
        self._counted = 0, 0
        self._frame_kbit = 0.0
        self._fps = 0.0

        self._last: _Frame | None = None
        # The first frame after a load or a seek is put up while the player still buffers. Only the next shows play.
        self._is_prerolling = True
        self._preroll: _Frame | None = None
        # Frames within these media times were just shown, and are no progress.
        self._repeated_s = math.inf, math.inf
        # The furthest frame of the present video, the furthest when the page last went back, and that video's length.
        self._furthest_s = -math.inf
        self._rewound_from_s = -math.inf
        self._length_s = 0.0

    @property
    def has_played(self) -> bool:
        return bool(self.shown) or sum(bool(entry.frame) for entry in self._waiting) > 1

    def note(self, time_s: float, said: Note) -> None:
        kind = said["kind"]
        self.heard_s = max(self.heard_s, time_s)
        frame = self._frame(time_s, said) if kind == "picture" else None
        if kind == "seeking":
            self._sources.loaded(self._source).flush()
        elif kind == "poll":
            self.element.note_standing(said)
        if self._waiting and (first := self._waiting[0].frame):
            is_other_stretch = frame and (frame.segment or frame.size != first.size)
            if is_other_stretch or kind in ("source", "gone") or time_s >= first.time_s + _STRETCH_S:
                self.settle()
        if self._waiting or (frame and not frame.segment):
            self._waiting.append(_Entry(time_s, said, frame))
        else:
            self._take(_Entry(time_s, said, frame))

    def settle(self) -> None:
        """Take the notes that were waiting for the decoder's counts."""
        entries = self._waiting
        self._waiting = []
        frames = [entry.frame for entry in entries if entry.frame]
        segment = self._measured(frames) if frames else None
        for entry in entries:
            self._take(entry._replace(frame=entry.frame and entry.frame._replace(segment=segment)))

    def _frame(self, time_s: float, said: Note) -> _Frame:
        media_s = float(said["mediaS"])
        size = abs(int(said.get("width", 0))), abs(int(said.get("height", 0)))
        number, dropped, size_bytes, decoded = (
            int(said.get(name, 0)) for name in ("number", "dropped", "bytes", "decoded")
        )
        segment = self._sources.loaded(self._source).presented(media_s, size)
        return _Frame(time_s, media_s, number, dropped, size_bytes, decoded, size, float(said["aheadS"]), segment)

    def _measured(self, frames: list[_Frame]) -> Segment:
        first = frames[0]
        last = frames[-1]
        steps_s = [(b.media_s - a.media_s) / (b.number - a.number) for a, b in pairwise(frames) if b.number > a.number]
        step_s = median(steps_s or [0])
        if step_s > 0 and (len(steps_s) >= _LEAST_DECODED or not self._fps):
            self._fps = round(1 / step_s, 2)
        size_bytes = last.bytes - self._counted[0]
        decoded = last.decoded - self._counted[1]
        if size_bytes > 0 and (decoded >= _LEAST_DECODED or not self._frame_kbit):
            self._frame_kbit = size_bytes / 125 / max(1, decoded)
            self._counted = last.bytes, last.decoded
        length_s = max(0.0, last.media_s - first.media_s) + (1 / self._fps if self._fps else 0.0)
        form = Form(*first.size, self._fps, self._sources.codec(*first.size, first.media_s))
        rung = self._sources.rung(first.size, first.media_s)
        kbps = round(self._frame_kbit * (self._fps or 1), 3)
        return Segment(0.0, round(first.media_s, 6), round(length_s, 6), rung, kbps, *form)

    def _take(self, entry: _Entry) -> None:
        time_s, said, frame = entry
        kind = said["kind"]
        self.dropped = max(self.dropped, int(said.get("dropped", 0)))
        if kind != "gone":
            self.element.note_length(said)
        if "area" in said:
            self.element.note_area(time_s, int(said["area"]))
        if frame:
            self._take_frame(frame, said)
        elif kind == "poll":
            self._take_poll(time_s, said)
        elif kind == "source":
            self._take_source(str(said["source"]))
        elif kind == "seeking":
            self._take_seek(time_s, said)
        elif kind == "waiting":
            self._take_waiting(said)
        elif kind == "play":
            self.element.play(time_s)
            self._ran_dry(self._lacks(said, _DRY_S))
        elif kind == "pause":
            self.element.pause(time_s, is_dry := self._lacks(said, NEARLY_DRY_S))
            self._ran_dry(is_dry)
        elif kind == "gone":
            self.element.emptied(time_s)
            if self.element.is_viewers(time_s):
                self._start_afresh()
        elif kind == "fault":
            self.element.fault(time_s, said)
        elif kind == "ended":
            self._take_end(time_s, said)

    def _lacks(self, said: Note, least_s: float) -> bool:
        """Whether less media than this was buffered, and more was to come."""
        # A live stream or a camera's endless file may be given the length that it has so far.
        may_grow = self._sources.is_live or self.element.has_growing_length
        is_all_there = said.get("allThere") and not may_grow
        return float(said.get("aheadS", math.inf)) < least_s and not is_all_there

    def _ran_dry(self, is_dry: bool) -> None:
        if is_dry and self.screen.spans:
            self.screen.spans[-1].ran_dry = True

    def _take_source(self, source: str) -> None:
        self._source = source
        self._counted = 0, 0
        self._last = None
        self._is_prerolling = True
        self._preroll = None
        self._repeated_s = math.inf, math.inf
        if self._length_s and math.isclose(self.element.length_s, self._length_s, abs_tol=0.001):
            # The page has loaded the same video again.
            self._rewind()
        else:
            self._start_afresh()

    def _start_afresh(self) -> None:
        self._repeated_s = math.inf, math.inf
        self._furthest_s = -math.inf
        self._rewound_from_s = -math.inf

    def _rewind(self) -> bool:
        """The page goes back of its own accord. It is stuck if it has got no further since it last did."""
        if self._furthest_s > self._length_s - JUMP_S:
            # It has shown all, and begins again.
            self._start_afresh()
            return False
        is_stuck = self._furthest_s < self._rewound_from_s + JUMP_S
        self._rewound_from_s = self._furthest_s
        if is_stuck:
            self._repeated_s = -math.inf, self._furthest_s + JUMP_S
        return is_stuck

    def _take_poll(self, time_s: float, said: Note) -> None:
        self.samples.append(Buffer(time_s, round(said["levelS"], 3)))
        if latency := self.live.sample(time_s, float(said.get("speed", 1)), float(said.get("ownLatencyS") or 0)):
            self.samples.append(latency)
        if time_s > self.screen.last_s + STALL_S + NOTE_LAG_S:
            self._ran_dry(self._lacks(said, STALL_S))

    def _take_waiting(self, said: Note) -> None:
        if self._source.startswith("http"):
            # Of a plain file, what is buffered is only estimated, from its share of the bytes.
            self._ran_dry(self._lacks(said, math.inf))
        else:
            was_low = self._last is not None and self._last.ahead_s < NEARLY_DRY_S and not said.get("allThere")
            self._ran_dry(was_low or self._lacks(said, NEARLY_DRY_S))

    def _take_seek(self, time_s: float, said: Note) -> None:
        self._is_prerolling = True
        self._preroll = None
        if not self.screen.spans or not self._last:
            return
        span = self.screen.spans[-1]
        from_s = self._last.media_s
        to_s = float(said.get("positionS", from_s))
        is_loop = bool(said.get("loops")) and to_s < STALL_S and from_s > self.element.length_s - JUMP_S
        is_stuck = False
        if is_loop or self.element.has_ended or self.element.is_viewers(time_s):
            self._start_afresh()
        elif to_s < from_s - JUMP_S:
            is_stuck = self._rewind()
        self._ran_dry(self.screen.is_live)
        if not is_loop:
            self.element.seek(time_s, from_s, to_s, may_seek=not (span.ran_dry or is_stuck))

    def _take_end(self, time_s: float, said: Note) -> None:
        if self._is_prerolling and self._preroll:
            self._show(self._preroll, said)
            self._preroll = None
        last = self.screen.spans[-1] if self.screen.spans else None
        position_s = float(said.get("positionS", self.element.length_s))
        self.element.end(time_s, position_s, last, self._sources.is_live, self._sources.is_endless)

    def _take_frame(self, frame: _Frame, said: Note) -> None:
        is_repeat = self._repeated_s[0] < frame.media_s <= self._repeated_s[1]
        is_unseen = not said.get("area", 1) or (said.get("halted") and not self._is_prerolling)
        if is_repeat or is_unseen:
            self._last = self._last and self._last._replace(number=frame.number)
            self._ran_dry(is_repeat and self.screen.is_live)
            return
        if self._is_prerolling:
            preroll = self._preroll
            self._preroll = frame
            if not preroll or said.get("halted") or not self._begin(preroll, frame, said):
                return
        self._show(frame, said)

    def _begin(self, preroll: _Frame, frame: _Frame, said: Note) -> bool:
        """Show the prerolled frame from when the media clock began to run, if this frame follows it."""
        step_s = frame.media_s - preroll.media_s
        if not 0 < step_s < frame.time_s - preroll.time_s + JUMP_S:
            # The earlier one was still on its way when the element moved.
            return False
        if step_s > max(preroll.ahead_s, STALL_S) and frame.number == preroll.number + 1:
            # The audio may have run on while the video waited.
            step_s = min(step_s, 1 / frame.segment.fps) if frame.segment and frame.segment.fps else 0.0
        if frame.segment and not (preroll.segment and preroll.segment.fps):
            # One frame alone tells no rate.
            preroll = preroll._replace(segment=replace(frame.segment, media_s=preroll.media_s, duration_s=step_s))
        self._is_prerolling = False
        self._last = None
        self._show(preroll._replace(time_s=max(preroll.time_s, frame.time_s - step_s)), said)
        return True

    def _show(self, frame: _Frame, said: Note) -> None:
        segment = frame.segment
        if segment:
            segment = replace(segment, video=self._sources.video_number(self.name, self._source))
        if self._sources.is_live:
            self.live.frame(frame.media_s, self._sources.loaded(self._source))
        self.shown += 1
        self.screen.frame(frame.time_s, frame.media_s, segment, self._unseen_s(frame))
        self.screen.spans[-1].ran_dry = self._lacks(said, min(_DRY_S, self.live.dry_s(segment)))
        self._last = frame
        self._furthest_s = max(self._furthest_s, frame.media_s)
        self._length_s = self.element.length_s
        # A player that seeks in vain shows its last few frames over and over.
        self._repeated_s = frame.media_s - JUMP_S, frame.media_s

    def _unseen_s(self, frame: _Frame) -> float:
        """A busy page is not told of every frame, and a video may itself hold one."""
        last = self._last
        fps = frame.segment.fps if frame.segment else 0.0
        if not (last and fps):
            return 0.0
        count = frame.number - last.number
        step_s = frame.media_s - last.media_s
        elapsed_s = frame.time_s - last.time_s
        self.shown += max(0, count - 1)
        if step_s <= 0.25 and frame.dropped > last.dropped:
            self.dropped_in_play += max(0, round(step_s * fps) - count)
        may_be_held = not self.screen.spans[-1].ran_dry and frame.dropped == last.dropped and count == 1
        if may_be_held and abs(step_s - elapsed_s) < STALL_S / 2:
            return max(0.0, step_s - 1 / fps)
        return max(0.0, min((count - 1) / fps, elapsed_s - 1 / fps))
