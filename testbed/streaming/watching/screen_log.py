"""Gathers the frames that one video presented into spans of unbroken play."""

from dataclasses import dataclass, field, replace

from testbed.results.events import Segment

STALL_S = 0.2
# Play that is further than this from where the clock would have it gets a new segment event.
_DRIFT_S = 0.15
_MANY_DROPPED = 0.1
# A video that moves this far from where the clock would have it has jumped, however short the gap.
JUMP_S = 1.0
# Frames that have run faster than this for so long are not play. A player may catch up for a moment after a stall.
_MOST_SPEED = 2.5
_RACE_S = 0.5


@dataclass(slots=True)
class PlaySpan:
    """Frames came without a gap from `start_s` until `last_s`, and the next was due at `due_s`.

    It `ran_dry` if the player lacked media after it. It `skips` if the media ran on unseen before it, and `jumps` if
    that was a jump ahead in a live stream, which is a freeze however short the gap.
    """

    start_s: float
    last_s: float
    due_s: float
    last_media_s: float
    video: str = ""
    skips: bool = False
    jumps: bool = False
    ran_dry: bool = True
    segments: list[Segment] = field(default_factory=list)


class ScreenLog:
    """A span ends at a gap of over `stall_s` beyond the frames' spacing, and at a jump.

    The stream `runs_on` while the picture stands if it comes over RTSP. `wholes` has the whole segment for each event
    that tells of one, or of its rest. In a stream that `is_live`, `zero_s` is added to each media time.
    """

    def __init__(self, stall_s: float = STALL_S, runs_on: bool = False, video: str = "") -> None:
        self.spans: list[PlaySpan] = []
        self.wholes: dict[Segment, Segment] = {}
        self.stall_s = stall_s
        self.is_live = False
        self.zero_s = 0.0
        self._runs_on = runs_on
        self._video = video
        self._shown: Segment | None = None
        # The media time less the run's, as the segment events so far have it.
        self._lead_s = 0.0
        self._latest = 0.0, 0.0
        self._racing_s = 0.0

    @property
    def first_s(self) -> float | None:
        return self.spans[0].start_s if self.spans else None

    @property
    def last_s(self) -> float:
        return self.spans[-1].last_s if self.spans else 0.0

    def frame(self, time_s: float, media_s: float, segment: Segment | None, unseen_s: float = 0.0) -> None:
        """`unseen_s` is how long play is known to have gone on since the last frame that was reported."""
        time_s = max(time_s, self.last_s)
        if self._is_racing(time_s, media_s):
            return
        span = self._span_of(time_s, media_s, unseen_s)
        has_drifted = abs(media_s - time_s - self._lead_s) > _DRIFT_S
        if segment and (not span.segments or segment != self._shown or has_drifted):
            span.segments.append(self._begun(time_s, media_s, segment))
        span.last_s = time_s
        span.last_media_s = media_s
        span.due_s = time_s
        if self._shown and self._shown.fps:
            span.due_s += 1 / self._shown.fps

    def _is_racing(self, time_s: float, media_s: float) -> bool:
        elapsed_s = time_s - self._latest[0]
        step_s = media_s - self._latest[1]
        self._latest = time_s, media_s
        if step_s > _MOST_SPEED * elapsed_s:
            # One jump after a long stall is no race.
            self._racing_s += min(elapsed_s, STALL_S)
        else:
            self._racing_s = 0.0
        return self._racing_s > _RACE_S

    def _span_of(self, time_s: float, media_s: float, unseen_s: float) -> PlaySpan:
        following = PlaySpan(time_s, time_s, time_s, media_s, self._video)
        if self.spans:
            span = self.spans[-1]
            span.due_s = min(span.due_s + unseen_s, time_s)
            step_s = media_s - span.last_media_s
            ahead_s = step_s - (time_s - span.last_s)
            gap_s = time_s - span.due_s
            if gap_s <= self.stall_s and abs(ahead_s) <= JUMP_S:
                return span
            following.jumps = self.is_live and ahead_s > JUMP_S
            if self.is_live:
                following.skips = step_s - unseen_s > JUMP_S
            else:
                following.skips = self._runs_on and step_s > gap_s / 2
        self.spans.append(following)
        return following

    def _begun(self, time_s: float, media_s: float, segment: Segment) -> Segment:
        """The event for a segment. After a jump or a stall, only the rest of it plays."""
        passed_s = media_s - segment.media_s
        if passed_s <= _DRIFT_S and segment != self._shown:
            passed_s = 0.0
        start_s = segment.media_s + passed_s
        left_s = max(0.0, segment.duration_s - passed_s)
        self._shown = segment
        self._lead_s = start_s - time_s
        event = replace(
            segment, time_s=round(time_s, 6), media_s=round(start_s + self.zero_s, 6), duration_s=round(left_s, 6)
        )
        self.wholes[event] = replace(segment, media_s=segment.media_s + self.zero_s)
        return event


def dropped_share(dropped: int, shown: int) -> float | None:
    """The share of the frames that were dropped in play, or None if it is no more than an idle browser may drop."""
    if dropped <= max(10, (dropped + shown) * _MANY_DROPPED):
        return None
    return round(dropped / (dropped + shown), 4)
