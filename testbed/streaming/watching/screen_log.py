"""Turns the pictures that were presented into the events that every player writes."""

from dataclasses import replace

from testbed.results.events import Event, Segment, State

STALL_S = 0.2
# Play that is further than this from where the clock would have it is told anew.
_DRIFT_S = 0.15
_MANY_DROPPED = 0.1
# A live stream that leaves out this much has jumped, however short the gap.
_JUMP_S = 1.0


class ScreenLog:
    """A stall is a gap between two pictures, of over `stall_s` beyond their spacing, while the player is `dry`.

    A gap with media at hand is the host's doing, and goes to `held_up` as (when the picture was due, when it came).
    If the stream `runs_on`, as over RTSP, a stall after which play goes on further ahead is one that skips.
    `wholes` has the whole segment for each event that tells of one, or of its rest. In a stream that `is_live`, a
    jump is such a stall, and `zero_s` is added to each media time.
    """

    def __init__(self, stall_s: float = STALL_S, runs_on: bool = False) -> None:
        self.events: list[Event] = []
        self.held_up: list[tuple[float, float]] = []
        self.wholes: dict[Segment, Segment] = {}
        self.dry, self.is_live, self.zero_s = True, False, 0.0
        self.first_s: float | None = None
        self.last_s = 0.0
        self._stall_s, self._runs_on = stall_s, runs_on
        self._shown: Segment | None = None
        self._state = State(0.0, "")
        self._media_s = self._due_s = 0.0
        # The media time less the run's, as the events so far have it.
        self._lead_s = 0.0

    def picture(self, time_s: float, media_s: float, segment: Segment | None, unseen_s: float = 0.0) -> None:
        """`unseen_s` is how long play is known to have gone on since the last picture that was told of."""
        if unseen_s and self._state == State(round(self._due_s, 6), "rebuffering"):
            self.events.remove(self._state)
            self._state = State(self.last_s, "playing")
        self._due_s += unseen_s
        self.advance(time_s)
        step_s = media_s - self._media_s - unseen_s
        if self.is_live and self._state.state == "playing" and step_s - (time_s - self.last_s) > _JUMP_S:
            self._enter(State(round(self._due_s if self._due_s < time_s - 0.001 else self.last_s, 6), "rebuffering"))
        if self._state.state != "playing":
            gap_s = time_s - self._state.time_s
            ran_on = step_s > _JUMP_S if self.is_live else self._runs_on and step_s + unseen_s > gap_s / 2
            skips = ran_on and self._state.state == "rebuffering"
            self._lead_s -= gap_s
            self._enter(State(round(time_s, 6), "playing", skips or None))
        elif time_s > self._due_s + self._stall_s:
            self.held_up.append((self._due_s, time_s))
        if segment and (segment != self._shown or abs(media_s - time_s - self._lead_s) > _DRIFT_S):
            self._begin(time_s, media_s, segment)
        self.first_s = time_s if self.first_s is None else self.first_s
        self.last_s, self._media_s = time_s, media_s
        self._due_s = time_s + (1 / self._shown.fps if self._shown and self._shown.fps else 0.0)

    @property
    def is_paused(self) -> bool:
        return self._state.state == "paused"

    def advance(self, time_s: float) -> None:
        """No other picture was presented before this time."""
        if self._state.state == "playing" and self.dry and time_s > self._due_s + self._stall_s:
            self._enter(State(round(self._due_s, 6), "rebuffering"))

    def pause(self, time_s: float, judged: bool = True) -> None:
        """Play was stopped on purpose. The gap before a film's end is not `judged`, since its sound may be longer."""
        (self.finish if judged else self.advance)(time_s)
        if self._state.state in ("playing", "rebuffering"):
            stalled = self._state.state == "rebuffering"
            self._enter(State(round(max(self.last_s, time_s if stalled else min(time_s, self._due_s)), 6), "paused"))

    def resume(self, time_s: float) -> None:
        """From now on, a picture is due."""
        if self._state.state == "paused":
            self._lead_s -= time_s - self._state.time_s
            self._due_s = max(time_s, self._state.time_s)
            self._enter(State(round(self._due_s, 6), "playing"))

    def finish(self, time_s: float) -> None:
        self.advance(time_s)
        if self._state.state == "playing" and time_s > self._due_s + self._stall_s:
            self.held_up.append((self._due_s, time_s))

    def _enter(self, state: State) -> None:
        self._state = state
        self.events.append(state)

    def _begin(self, time_s: float, media_s: float, segment: Segment) -> None:
        """After a jump, only the rest of a segment plays."""
        passed_s = media_s - segment.media_s
        passed_s *= passed_s > _DRIFT_S or segment == self._shown
        start_s, left_s = segment.media_s + passed_s, max(0.0, segment.duration_s - passed_s)
        self._shown, self._lead_s = segment, start_s - time_s
        start_s += self.zero_s
        told = replace(segment, time_s=round(time_s, 6), media_s=round(start_s, 6), duration_s=round(left_s, 6))
        self.events.append(told)
        self.wholes[told] = replace(segment, media_s=segment.media_s + self.zero_s) if self.zero_s else segment


def dropping(dropped: int, shown: int) -> list[str]:
    """A warning if there were many, since the score goes by the stream's own frame rate."""
    many = dropped > max(10, (dropped + shown) * _MANY_DROPPED)
    return [
        f"the player dropped over {_MANY_DROPPED:.0%} of the pictures as it played, which `mos` does not see"
    ] * many
