"""How far the HTTP player has loaded one track of a period."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from testbed.protocols.presentation import ROUNDING_S, Content, Piece
from testbed.results.problems import Problem
from testbed.streaming.http.playout import SLACK_S

# Rungs at 30 and at 29.97 pictures a second are cut alike, and drift apart by half of this.
_DRIFT = 0.002
_MISSTATED_S = 0.25
_MISSTATED = Problem("misstated_length", "the manifest misstates the length of segments, so the media's own is taken")


class Cursor:
    """It keeps two clocks: the manifest's, by which pieces are found, and `true_s`, by what the media held.

    `remarks` gathers where they differed. `gap_s` is the time without media before the piece that was last taken.
    """

    def __init__(self, length_s: float) -> None:
        self.true_s, self.done = 0.0, False
        self.gap_s = 0.0
        self.remarks: list[Problem] = []
        self._length_s, self.stated_s, self._endless = length_s, 0.0, False
        self._pieces: Sequence[Piece] = ()
        self._number = -1
        self._near_s = ROUNDING_S
        self._stamp_s: float | None = None
        self._short_s = 0.0

    def join(self, at_s: float) -> None:
        """A live stream is loaded from this time on, and is not done with the last piece that is listed."""
        self.true_s, self.stated_s, self._pieces, self._endless, self.done = at_s, at_s, (), True, False

    def pick(self, pieces: Sequence[Piece]) -> int:
        """The first that brings anything new, which may be one past the last. Rungs need not be cut alike."""
        if pieces is self._pieces:
            return self._number + 1
        return min(
            bisect_right(pieces, self.stated_s + self._near_s, key=lambda piece: piece.end_s),
            bisect_left(pieces, self.stated_s - self._near_s, key=lambda piece: piece.start_s),
        )

    def take(self, pieces: Sequence[Piece], number: int, content: Content, missing_s: float = 0.0) -> float:
        """The seconds that it adds to what can be shown. The piece before it lacked its last `missing_s`."""
        piece, held_s = pieces[number], 0.0
        gap_s = piece.start_s - self.stated_s
        gap_s *= abs(gap_s) > self._near_s
        if content.start_s is not None and self._stamp_s is not None and pieces is self._pieces and not missing_s:
            # Only the next stamp tells for how long the last picture of a segment stays.
            held_s = content.start_s - self._stamp_s
            held_s *= ROUNDING_S < held_s <= self._short_s + SLACK_S and self._short_s > ROUNDING_S
        gap_s += missing_s
        self.gap_s = gap_s if gap_s > SLACK_S and self._pieces else 0.0
        if abs(self.true_s + held_s + missing_s - self.stated_s) > _MISSTATED_S + _DRIFT * abs(self.stated_s):
            self.remarks.append(_MISSTATED)
        from_s = self.true_s + max(0.0, gap_s)
        self.true_s += gap_s + held_s + content.duration_s
        # A period's length is often cut down to a tenth of a second.
        until_s = self.true_s if self.true_s < self._length_s + SLACK_S else self._length_s
        self.done = (number == len(pieces) - 1 and not self._endless) or self.true_s >= self._length_s - ROUNDING_S
        self._pieces, self._number, self.stated_s = pieces, number, piece.end_s
        self._near_s = max(ROUNDING_S, min(piece.duration_s / 4, SLACK_S + _DRIFT * abs(piece.end_s)))
        self._stamp_s = None if content.start_s is None else content.start_s + content.duration_s
        self._short_s = piece.duration_s - content.duration_s
        return max(0.0, until_s - from_s)

    def follow(self, other: "Cursor") -> None:
        """For sound that came inside the video."""
        self.true_s, self.stated_s, self._near_s, self._pieces = other.true_s, other.stated_s, other._near_s, ()
