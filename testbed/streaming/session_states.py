"""The states of a viewing session, for every kind of player. docs/players.md has the table in words.

From the play request to the end of the run, each moment is in exactly one state. The machine fails closed: a signal
that the table does not list changes nothing, so only a frame leads to PLAYING, and only a frame ends a failure.
"""

from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto


class SessionState(StrEnum):
    """The values are those of stored `state` events."""

    STARTING = "starting"
    PLAYING = "playing"
    STALLED = "rebuffering"
    SEEKING = "seeking"
    PAUSED = "paused"
    ENDED = "ended"
    FAILED = "failed"


class Signal(Enum):
    FRAME = auto()  # Frames began to come.
    GAP = auto()  # A frame was due, and did not come.
    JUMP = auto()  # The player moved to another place of its own accord.
    SEEK = auto()  # The viewer moved to another place.
    PAUSE = auto()  # The viewer paused.
    RESUME = auto()  # The video was asked to play again.
    REMOVAL = auto()  # The video was taken off the screen.
    END = auto()  # A video played to its end.
    ERROR = auto()  # The player failed.


TRANSITIONS: dict[SessionState, dict[Signal, SessionState]] = {
    SessionState.STARTING: {
        Signal.FRAME: SessionState.PLAYING,
        Signal.END: SessionState.FAILED,
        Signal.ERROR: SessionState.FAILED,
    },
    SessionState.PLAYING: {
        Signal.GAP: SessionState.STALLED,
        Signal.JUMP: SessionState.SEEKING,
        Signal.SEEK: SessionState.SEEKING,
        Signal.PAUSE: SessionState.PAUSED,
        Signal.REMOVAL: SessionState.STALLED,
        Signal.END: SessionState.ENDED,
        Signal.ERROR: SessionState.FAILED,
    },
    # JUMP is not here: a jump to get out of a stall is part of that stall.
    SessionState.STALLED: {
        Signal.FRAME: SessionState.PLAYING,
        Signal.SEEK: SessionState.SEEKING,
        Signal.PAUSE: SessionState.PAUSED,
        Signal.RESUME: SessionState.STALLED,
        Signal.END: SessionState.ENDED,
        Signal.ERROR: SessionState.FAILED,
    },
    SessionState.SEEKING: {
        Signal.FRAME: SessionState.PLAYING,
        Signal.SEEK: SessionState.SEEKING,
        Signal.PAUSE: SessionState.PAUSED,
        Signal.REMOVAL: SessionState.STALLED,
        Signal.END: SessionState.ENDED,
        Signal.ERROR: SessionState.FAILED,
    },
    SessionState.PAUSED: {
        Signal.FRAME: SessionState.PLAYING,
        Signal.SEEK: SessionState.SEEKING,
        Signal.RESUME: SessionState.STALLED,
        Signal.REMOVAL: SessionState.STALLED,
        Signal.ERROR: SessionState.FAILED,
    },
    SessionState.ENDED: {
        Signal.FRAME: SessionState.PLAYING,
    },
    SessionState.FAILED: {
        Signal.FRAME: SessionState.PLAYING,
    },
}


@dataclass(frozen=True, slots=True)
class Spell:
    """A time in one state. `cause` says why it began. Play that `skips` goes on at a later place in the media."""

    state: SessionState
    start_s: float
    end_s: float
    cause: str | None = None
    skips: bool = False

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s


class Session:
    """Takes signals in the order of their times. One that is dated before the last counts as coming with it."""

    def __init__(self, start_s: float) -> None:
        self._past: list[Spell] = []
        self._current = Spell(SessionState.STARTING, start_s, start_s)

    @property
    def state(self) -> SessionState:
        return self._current.state

    def signal(self, time_s: float, signal: Signal, cause: str | None = None, skips: bool = False) -> None:
        state = TRANSITIONS[self.state].get(signal)
        if state is None:
            return
        time_s = max(time_s, self._current.start_s)
        over = replace(self._current, end_s=time_s)
        if over.state is SessionState.ENDED:
            # It was not the last video, so the viewer was waiting for the next.
            over = replace(over, state=SessionState.STALLED)
        self._past.append(over)
        self._current = Spell(state, time_s, time_s, cause, skips)

    def enter(self, time_s: float, state: SessionState, cause: str | None = None, skips: bool = False) -> None:
        """For a player that reports states. One that the table cannot reach from here changes nothing."""
        for signal, following in TRANSITIONS[self.state].items():
            if following is state:
                self.signal(time_s, signal, cause, skips)
                break

    def spells(self, end_s: float) -> list[Spell]:
        """The session until this time, without a hole or an overlap."""
        spells = [*self._past, replace(self._current, end_s=max(end_s, self._current.start_s))]
        end_s = max(end_s, spells[0].start_s)
        return [replace(spell, end_s=min(spell.end_s, end_s)) for spell in spells if spell.start_s <= end_s]
