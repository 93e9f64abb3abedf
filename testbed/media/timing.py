"""When each picture is shown, whatever the file's stamps say; and which are shown at another frame rate."""

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import pairwise, repeat
from typing import TypeVar

T = TypeVar("T")
# A picture lasts a whole number of these at every usual rate, so that no rounding decides which one is shown.
TICKS_PER_S = 705_600_000
TICK = Fraction(1, TICKS_PER_S)
# Beyond these, `ffmpeg` takes a step of the stamps for a joint between two recordings.
_BACK, _FORWARD = TICKS_PER_S // 10, 10 * TICKS_PER_S
# Matroska and FLV round stamps to a millisecond, and a phone's are unsteady by about as much.
_UNSTEADY = TICKS_PER_S // 500


def ticks(count: int, unit: Fraction) -> int:
    return count * unit.numerator * TICKS_PER_S // unit.denominator


class Clock:
    """Makes a stream's stamps into times that never go back. Time 0 is at `origin`, or else at the first frame.

    In a format that is `joinable`, such as MPEG-TS, a long step forward is a joint too, and elsewhere a pause.
    """

    def __init__(self, joinable: bool, origin: int | None = None) -> None:
        self.origin, self.joints = origin, 0
        self._joinable = joinable
        self._offset = origin
        self._stamp: int | None = None
        self._time: int | None = None
        self._due = 0

    def time_of(self, stamp: int | None, length: int) -> int:
        """A frame whose stamp is missing, or no later than the last, follows the one before."""
        time = self._due
        if stamp is not None:
            step = 1 if self._stamp is None else stamp - self._stamp
            if self._offset is None:
                self.origin = self._offset = stamp - time
            elif step < -_BACK or (self._joinable and step > _FORWARD):
                self._offset, self.joints = stamp - time, self.joints + 1
            elif step > 0:
                time = stamp - self._offset if self._time is None else max(self._time, stamp - self._offset)
            self._stamp = stamp
        self._time, self._due = time, time + length
        return time


def steadied(time: int, spacing: int) -> int:
    """On the beat of the frame rate, if it is that near."""
    beat = (2 * time + spacing) // (2 * spacing) * spacing
    return beat if abs(time - beat) <= min(_UNSTEADY, spacing // 4) else time


def usual_spacing(stated: int, stamps: Sequence[int]) -> int:
    """For a variable rate, FFmpeg states one at which every stamp falls on a beat. That may be 240 or 90 000."""
    steps = sorted(later - earlier for earlier, later in pairwise(sorted(set(stamps))))
    if len(steps) < 2 or 4 * stated > 3 * (short := steps[len(steps) // 4]):
        return stated
    usual = [step for step in steps if short <= 1.25 * step and step <= 1.25 * short]
    rate = round(TICKS_PER_S * len(usual) / sum(usual))
    return TICKS_PER_S // rate if rate else stated


def at_rate(pictures: Iterable[tuple[int, int, T]], rate: Fraction) -> Iterator[T]:
    """Of (start, end, picture). As in FFmpeg's `fps`, each goes to the nearest beat, and the last there stays."""
    given, last = 0, None
    for picture in pictures:
        if last:
            beat = int(picture[0] * rate * TICK + Fraction(1, 2))
            yield from repeat(last[2], beat - given)
            given = max(given, beat)
        last = picture
    if last:
        yield from repeat(last[2], max(1, -(-last[1] * rate // TICKS_PER_S)) - given)
