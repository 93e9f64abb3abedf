"""Turns the spans in which frames came, and what the player did between them, into the session's states.

Frames decide when the session is playing. What the player did only names the time without frames, and time that nothing
names is a stall.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from testbed.results.events import Event, Failure, State
from testbed.streaming.session_states import Session, SessionState, Signal
from testbed.streaming.watching.screen_log import STALL_S, PlaySpan

# A frame's time is when it reaches the screen, which can be this long after the element was stopped.
_IN_FLIGHT_S = 0.25
# The events of one click or key press come within this time.
_GESTURE_S = 0.15
# A page that has stopped its video for this long at the end of the run has failed, and is not handing over to another.
_ABANDONED_S = 2.0
# A page that has been loading again for this long after an error counts as stalled.
_RETRY_S = 3.0
# A player that is reset this often without a frame is failing each time, however busy it keeps the link.
_MANY_RELOADS = 5


class Action(Enum):
    PLAY = auto()
    PAUSE = auto()
    SEEK = auto()
    REMOVE = auto()
    END = auto()
    FAIL = auto()


@dataclass(frozen=True, slots=True)
class Mark:
    """Something that a video element did. It is `by_viewer` if the scenario's script had just acted.

    It `is_dry` if the element lacked media. `cause` names a removal, and FAIL has a `failure`.
    """

    time_s: float
    action: Action
    video: str = ""
    by_viewer: bool = False
    is_dry: bool = False
    cause: str = ""
    failure: Failure | None = None


class _Step(NamedTuple):
    time_s: float
    signal: Signal
    cause: str | None = None


class Timeline:
    """`inputs_s` are the times of the script's clicks and key presses. If the page `expects_more`, an end is not final.

    `events` are the states, segments and failures. `end_s` is early only if the last video really ended. `retried` is
    the error after which the page was trying again when the run ended.
    """

    def __init__(
        self,
        start_s: float,
        end_s: float,
        spans: Iterable[PlaySpan],
        marks: Iterable[Mark] = (),
        inputs_s: Sequence[float] = (),
        stall_s: float = STALL_S,
        expects_more: bool = False,
    ) -> None:
        self._end_s = end_s
        self._marks = sorted((mark for mark in marks if mark.time_s < end_s), key=_time_s)
        self._inputs_s = inputs_s
        self._stall_s = stall_s
        self._expects_more = expects_more
        self._session = Session(start_s)
        self._failures: list[Failure] = []
        self.retried: Failure | None = None
        self.spans = list(_in_turn(span for span in spans if span.start_s < end_s))

        for before, after in zip([None, *self.spans], [*self.spans, None], strict=True):
            self._cross(before, after)
        self.spells = self._session.spells(end_s)
        self.state = self.spells[-1].state
        self.end_s = self.spells[-1].start_s if self.state is SessionState.ENDED else end_s

    @property
    def events(self) -> list[Event]:
        states = [
            State(round(spell.start_s, 6), spell.state.value, spell.skips or None, spell.cause)
            for spell in self.spells[1:]
        ]
        segments = [segment for span in self.spans for segment in span.segments if segment.time_s <= self.end_s]
        events: list[Event] = [*states, *self._failures, *segments]
        return sorted(events, key=lambda event: event.time_s)

    def is_paused(self, time_s: float) -> bool:
        begun = bisect_right(self.spells, time_s, key=lambda spell: spell.start_s)
        return bool(begun) and self.spells[begun - 1].state is SessionState.PAUSED

    def _cross(self, before: PlaySpan | None, after: PlaySpan | None) -> None:
        """Signal all from the last frame of one span to the first of the next. None is the start, or the end."""
        until_s = after.start_s if after else self._end_s
        marks = self._marks_between(before, until_s)
        if before and until_s - before.due_s <= self._stall_s:
            steps = self._short_gap(before, after, marks)
        else:
            steps = self._long_gap(before, after, marks)
        seek_s = -math.inf
        for step in steps:
            if step.signal is Signal.SEEK:
                # A player may move its element several times for one act of the viewer's.
                acts = bisect_right(self._inputs_s, step.time_s) - bisect_right(self._inputs_s, seek_s + _GESTURE_S)
                if seek_s > -math.inf and acts <= 0:
                    continue
                seek_s = step.time_s
            self._session.signal(min(step.time_s, until_s), step.signal, step.cause)
        if after:
            was_frozen = self._session.state in (SessionState.STALLED, SessionState.FAILED)
            self._session.signal(after.start_s, Signal.FRAME, skips=after.skips and was_frozen)

    def _marks_between(self, before: PlaySpan | None, until_s: float) -> list[Mark]:
        last = bisect_right(self._marks, until_s, key=_time_s)
        if not before:
            return self._marks[:last]
        during = bisect_right(self._marks, before.start_s, key=_time_s)
        first = max(during, bisect_left(self._marks, before.last_s - _IN_FLIGHT_S, key=_time_s))
        # A player may show what it has decoded after an error.
        errors = [mark for mark in self._marks[during:first] if mark.failure and mark.video == before.video]
        return errors + self._marks[first:last]

    def _short_gap(self, before: PlaySpan, after: PlaySpan | None, marks: Sequence[Mark]) -> list[_Step]:
        """A gap that a viewer does not notice counts only if the video went on at another place, or is over."""
        if not after:
            is_over = self._has_ended(before, marks)
            return [_Step(before.due_s, Signal.END)] if is_over else []
        since_s = before.due_s if before.due_s < after.start_s - 0.001 else before.last_s
        steps = [_Step(since_s, _seek_signal(mark)) for mark in marks if mark.action is Action.SEEK]
        if after.jumps:
            steps.append(_Step(since_s, Signal.GAP, "empty"))
        return steps

    def _long_gap(self, before: PlaySpan | None, after: PlaySpan | None, marks: Sequence[Mark]) -> list[_Step]:
        until_s = after.start_s if after else self._end_s
        steps = []
        paused_until_s = 0.0
        # A page that pauses itself is stalled, whether or not it also jumps.
        has_own_pause = any(mark.action is Action.PAUSE and not mark.by_viewer for mark in marks)
        for number, mark in enumerate(marks):
            if mark.action is Action.REMOVE and before and mark.video == before.video:
                steps.append(_Step(mark.time_s, Signal.REMOVAL, mark.cause))
            elif mark.time_s < paused_until_s or not before:
                continue
            elif mark.action is Action.SEEK and (mark.by_viewer or not has_own_pause):
                steps.append(_Step(mark.time_s, _seek_signal(mark)))
            elif mark.action is Action.END or (mark.action is Action.PAUSE and mark.by_viewer):
                pause = self._viewers_pause(before, after, mark, marks[number + 1 :])
                steps += pause
                if pause:
                    paused_until_s = pause[-1].time_s if len(pause) > 1 else until_s

        if not after and before and self._has_ended(before, marks):
            ended = next(mark for mark in reversed(marks) if mark.action is Action.END)
            steps = [*(step for step in steps if step.time_s < ended.time_s), _Step(ended.time_s, Signal.END)]
        elif failure := self._failure(before, after, marks, was_paused=paused_until_s > 0):
            self._failures.append(failure)
            steps.append(_Step(failure.time_s, Signal.ERROR, failure.kind))
        if not before:
            return steps
        if not after and not paused_until_s:
            # A page that tries again gets the time to load, once.
            plays_s = [mark.time_s for mark in marks if mark.action is Action.PLAY and mark.time_s > before.due_s]
            steps += [_Step(time_s, Signal.RESUME, "empty") for time_s in plays_s[:1]]

        # What happened before the gap could be noticed is what began it.
        for number, step in enumerate(steps):
            if step.time_s <= before.due_s + self._stall_s:
                steps[number] = step._replace(time_s=max(before.last_s, min(step.time_s, before.due_s)))
        steps.append(_Step(before.due_s, Signal.GAP, self._cause(before, marks)))
        return sorted(steps, key=lambda step: step.time_s)

    def _viewers_pause(
        self, before: PlaySpan, after: PlaySpan | None, stop: Mark, later: Sequence[Mark]
    ) -> list[_Step]:
        """The steps of a pause that the script made and ended, or of its wait before it asked for the next video.

        If the page plays on unasked, the pause was its own. If the script acts again, it expects the video to play.
        """
        play = next((mark for mark in later if mark.action is Action.PLAY), None)
        if stop.action is Action.END and not (play and play.by_viewer):
            return []
        until_s = after.start_s if after else self._end_s
        last = bisect_right(self._inputs_s, play.time_s if play else until_s)
        pause = _Step(stop.time_s, Signal.PAUSE)
        if not last or self._inputs_s[last - 1] < stop.time_s + _GESTURE_S:
            return [] if play or after else [pause]

        resume_s = self._inputs_s[last - 1]
        seeks = [mark for mark in later if mark.action is Action.SEEK and mark.by_viewer]
        if seeks and not (play or after) and seeks[-1].time_s >= resume_s:
            # The script's last act was to move the paused video.
            return [pause]
        if seeks:
            return [pause, _Step(resume_s, Signal.SEEK)]
        # At a low frame rate, the frame that was on screen still has time to run.
        left_s = max(0.0, before.due_s - stop.time_s)
        if until_s - resume_s <= left_s + self._stall_s:
            return [pause]
        return [pause, _Step(resume_s + left_s, Signal.RESUME, self._cause(before, ()))]

    def _has_ended(self, before: PlaySpan, marks: Sequence[Mark]) -> bool:
        """Whether the last video to show frames played to its end, and nothing was to follow."""
        has_ended = False
        for mark in marks:
            if mark.action is Action.END and mark.video == before.video:
                has_ended = True
            elif mark.action in (Action.PLAY, Action.FAIL):
                has_ended = False
        return has_ended and not self._expects_more

    def _failure(
        self, before: PlaySpan | None, after: PlaySpan | None, marks: Sequence[Mark], was_paused: bool
    ) -> Failure | None:
        """The first error in a gap. At the end of the run, a video that the page has stopped is a failure too."""
        errors = [mark.failure for mark in marks if mark.failure]
        plays_s = [mark.time_s for mark in marks if mark.action is Action.PLAY]
        since_s = before.last_s if before else 0.0
        if errors:
            retries_s = [time_s for time_s in plays_s if time_s > errors[-1].time_s]
            if after or not retries_s or retries_s[0] > self._end_s - _RETRY_S:
                return replace(errors[0], time_s=round(max(errors[0].time_s, since_s), 6))
            self.retried = errors[-1]
        reloads_s = [mark.time_s for mark in marks if mark.cause == "removed"]
        if not after and len(reloads_s) >= _MANY_RELOADS:
            time_s = round(max(reloads_s[_MANY_RELOADS - 1], since_s), 6)
            return Failure(time_s, "reload_loop", f"the player was reset {len(reloads_s)} times, and showed no frame")
        if after or not before:
            return None
        last_play = max((number for number, mark in enumerate(marks) if mark.action is Action.PLAY), default=-1)
        for number, mark in enumerate(marks):
            is_last = mark.video == before.video and number > last_play
            if mark.action is Action.END:
                return None
            if not is_last or mark.time_s > self._end_s - _ABANDONED_S:
                continue
            time_s = round(max(mark.time_s, since_s), 6)
            if mark.action is Action.REMOVE:
                return Failure(time_s, mark.cause, f"the page's video was {mark.cause} at second {time_s:.1f}")
            if mark.action is Action.PAUSE and not (mark.is_dry or was_paused):
                return Failure(time_s, "paused", f"the page paused or slowed its video at second {time_s:.1f}, unasked")
        return None

    def _cause(self, before: PlaySpan, marks: Sequence[Mark]) -> str:
        for mark in marks:
            if mark.time_s > before.due_s + self._stall_s:
                break
            if mark.action is Action.END:
                return "hand_over"
            if mark.action is Action.PAUSE and not mark.is_dry:
                return "paused"
        return "empty" if before.ran_dry else "buffered"


def _time_s(mark: Mark) -> float:
    return mark.time_s


def _seek_signal(mark: Mark) -> Signal:
    return Signal.SEEK if mark.by_viewer else Signal.JUMP


def _in_turn(spans: Iterable[PlaySpan]) -> Iterator[PlaySpan]:
    """The spans in order. Where two videos showed frames at once, the one that began first counts."""
    last_s = 0.0
    for span in sorted(spans, key=lambda span: span.start_s):
        if span.last_s < last_s:
            continue
        if span.start_s < last_s:
            begun = [segment for segment in span.segments if segment.time_s <= last_s]
            rest = [replace(segment, time_s=round(last_s, 6)) for segment in begun[-1:]]
            span = replace(span, start_s=last_s, segments=rest + span.segments[len(begun) :])
        last_s = span.last_s
        yield span
