"""What one video element was asked to do, and did, apart from its frames."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

from testbed.redaction import printable
from testbed.results.events import Failure
from testbed.streaming.watching.screen_log import JUMP_S, PlaySpan
from testbed.streaming.watching.timeline import Action, Mark

Note = dict[str, Any]
MOST_MARKS = 20_000
# The script's click or key press is the cause of what an element does within this time. Some players first wait to see
# whether it is a double click.
_REACTION_S = 0.5
_CLOCK_SLACK_S = 0.01
# A player that pauses with less media than this is waiting for more.
NEARLY_DRY_S = 3.0
# Audio may go on for this long after the last frame.
_AUDIO_TAIL_S = 1.0
# A manifest may overstate a video's length by a rounded last segment.
END_SLACK_S = 2.5
_END_SLACK_SHARE = 0.05
# By the codes of MediaError. A download that broke, or a file that did not open, may be the link's doing.
_MEDIA_ERRORS = {
    1: ("aborted", "its loading was stopped"),
    2: ("network_error", "its download broke"),
    3: ("decode_error", "it cannot be decoded"),
    4: ("source_error", "it is not there, or is of a kind that Chromium cannot play"),
}


class ElementLog:
    """`inputs_s` are the times of the script's clicks and key presses, to which the page's log keeps adding.

    `wanted` are the times in which it was visible and asked to play. `length_s` is that of its present video,
    `longest_s` of any that it loaded, and `played_length_s` of the longest that it played to the end. `centre` is
    where it was last seen in the page, if that is known.
    """

    def __init__(self, name: str, inputs_s: Sequence[float]) -> None:
        self.marks: list[Mark] = []
        self.wanted: list[tuple[float, float]] = []
        self.standing: Note = {}
        self.area = 0
        self.centre: tuple[float, float] | None = None
        self.was_asked = False
        self.has_ended = False
        self.length_s = 0.0
        self.longest_s = 0.0
        self.played_length_s = 0.0
        self._first_length_s = 0.0
        self._name = name
        self._inputs_s = inputs_s
        self._is_asked = False
        self._is_visible = True
        # Its present video has ended, or the script has stopped it.
        self._is_finished = False
        self._left_unfinished_s = 0.0
        self._jumped_to_end = False
        # The script made the latest seek.
        self._was_sought = False

    @property
    def unfinished_s(self) -> float:
        """The length of the longest video that it did not play to the end, unless the script stopped that."""
        if self._is_finished:
            return self._left_unfinished_s
        return max(self._left_unfinished_s, self.length_s)

    @property
    def has_growing_length(self) -> bool:
        return self.length_s > self._first_length_s + JUMP_S

    def is_viewers(self, time_s: float) -> bool:
        """Whether the script had just acted."""
        count = bisect_right(self._inputs_s, time_s + _CLOCK_SLACK_S)
        return bool(count) and self._inputs_s[count - 1] >= time_s - _REACTION_S

    def note_length(self, said: Note) -> None:
        length_s = float(said.get("durationS") or 0)
        self._first_length_s = self._first_length_s or length_s
        self.length_s = max(self.length_s, length_s)
        self.longest_s = max(self.longest_s, length_s)

    def note_standing(self, said: Note) -> None:
        self.standing = said
        if said.get("area") and said.get("centre"):
            self.centre = float(said["centre"][0]), float(said["centre"][1])

    def note_area(self, time_s: float, area: int) -> None:
        self.area = max(self.area, area)
        if self._is_visible and not area:
            self._mark(time_s, Action.REMOVE, cause="hidden")
        self._is_visible = bool(area)
        self._note_wanted(time_s)

    def play(self, time_s: float) -> None:
        self.was_asked = True
        self.has_ended = False
        self._is_finished = False
        self._mark(time_s, Action.PLAY)

    def pause(self, time_s: float, is_dry: bool) -> None:
        self._is_finished |= self.is_viewers(time_s)
        self._mark(time_s, Action.PAUSE, is_dry=is_dry)

    def emptied(self, time_s: float) -> None:
        self._is_finished |= self.is_viewers(time_s)
        self._left_unfinished_s = self.unfinished_s
        self._is_finished = False
        self.length_s = 0.0
        self._first_length_s = 0.0
        self._jumped_to_end = False
        self._mark(time_s, Action.REMOVE, cause="removed")

    def seek(self, time_s: float, from_s: float, to_s: float, may_seek: bool) -> None:
        """A nudge is no seek. Nor is a jump of the page's own, unless it `may_seek` and does not skip the rest."""
        by_viewer = self.is_viewers(time_s)
        self._was_sought = by_viewer
        skips_the_rest = 0 < self.length_s - END_SLACK_S < to_s and to_s > from_s + END_SLACK_S
        self._jumped_to_end |= skips_the_rest and not by_viewer
        if to_s < from_s - END_SLACK_S:
            self._jumped_to_end = False
        if abs(to_s - from_s) >= JUMP_S and (by_viewer or (may_seek and not skips_the_rest)):
            self._mark(time_s, Action.SEEK)

    def fault(self, time_s: float, said: Note) -> None:
        kind, meaning = _MEDIA_ERRORS.get(int(said["code"]), _MEDIA_ERRORS[4])
        cause = f"the video failed at second {time_s:.1f}: {meaning}"
        if text := printable(str(said.get("text", "")), 300):
            cause += f" ({text})"
        is_download = kind == "network_error" or (kind == "source_error" and bool(self.standing.get("address")))
        self.fail(Failure(time_s, kind, cause, None if is_download else False))

    def fail(self, failure: Failure) -> None:
        self._mark(failure.time_s, Action.FAIL, failure=failure)

    def end(self, time_s: float, position_s: float, last: PlaySpan | None, is_live: bool, is_endless: bool) -> None:
        """The element says that it has ended. Players also say so when they give up, so that is checked."""
        if self.has_ended:
            return
        shown_s = last.last_media_s if last else 0.0
        lacking_s = 0.0 if is_live else self.length_s - position_s
        if last and not is_live and not self._was_sought:
            # The media that ran by faster than the clock after the last frame was not played either.
            lacking_s = max(lacking_s, self.length_s - shown_s - max(0.0, time_s - last.last_s))
        is_cut = lacking_s > max(END_SLACK_S, _END_SLACK_SHARE * self.length_s)
        if not last:
            self.fail(Failure(time_s, "early_end", "the video came to its end without showing a frame", False))
        elif is_endless:
            self.fail(Failure(time_s, "early_end", "the player ended a live stream that was still going on"))
        elif is_cut or (self._jumped_to_end and not is_live):
            cause = f"the player ended the video after {shown_s:.1f} s of its {self.length_s:.1f} s"
            self.fail(Failure(time_s, "early_end", cause))
        else:
            self.has_ended = True
            self._is_finished = True
            self.played_length_s = max(self.played_length_s, self.length_s)
            is_audio_tail = time_s - last.due_s <= _AUDIO_TAIL_S
            self._mark(min(time_s, last.due_s) if is_audio_tail else time_s, Action.END)

    def _mark(
        self, time_s: float, action: Action, is_dry: bool = False, cause: str = "", failure: Failure | None = None
    ) -> None:
        if action is not Action.SEEK and cause != "hidden":
            self._is_asked = action is Action.PLAY
            self._note_wanted(time_s)
        if len(self.marks) < MOST_MARKS:
            self.marks.append(Mark(time_s, action, self._name, self.is_viewers(time_s), is_dry, cause, failure))

    def _note_wanted(self, time_s: float) -> None:
        is_open = bool(self.wanted) and self.wanted[-1][1] == math.inf
        is_wanted = self._is_asked and self._is_visible
        if is_open and not is_wanted:
            self.wanted[-1] = self.wanted[-1][0], time_s
        elif is_wanted and not is_open and len(self.wanted) < MOST_MARKS:
            self.wanted.append((time_s, math.inf))
