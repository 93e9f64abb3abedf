"""The rungs that a presentation offers, as an HTTP player counts, rates and pins them."""

import math
from collections.abc import Sequence
from dataclasses import replace

from testbed.protocols.presentation import Content, Period
from testbed.results.events import Event, Offer, Segment, Switch
from testbed.scenario.pin import Pin

# A rung this many times off what was asked for is worth a word.
_FAR = 1.25


class Rungs:
    """Rates are those of the video. HLS states them with the sound, whose own rate only the media can tell.

    A rung has a place in its period, and a number in the events.
    """

    def __init__(self, periods: Sequence[Period]) -> None:
        self._fullest = max(periods, key=lambda period: (len(period.video), period.video[-1].rank))
        self.sound_is_known = not self._fullest.gross
        self._sound_bps = 0.0
        self._seen: dict[int, Content] = {}
        self.barred: set[int] = set()

    def hear(self, sound_bps: float) -> None:
        self.sound_is_known = True
        # If it would leave next to nothing, the playlist has left the sound out already.
        self._sound_bps = round(sound_bps, -2) * (1.1 * sound_bps < self._fullest.video[0].bandwidth_bps)

    def see(self, period: Period, place: int, content: Content) -> None:
        """What a rung has turned out to be."""
        if period is self._fullest:
            self._seen.setdefault(place, content)

    def rates_bps(self, period: Period) -> tuple[float, ...]:
        return tuple(rung.bandwidth_bps - self._sound_bps for rung in period.video)

    def sound_bps(self, period: Period) -> float:
        return self._sound_bps or (sound.bandwidth_bps if (sound := period.video[0].sound) else 0.0)

    def number(self, period: Period, place: int) -> int:
        """Periods with fewer rungs count as the fullest does, so that one quality keeps one number."""
        if len(period.video) == len(self._fullest.video):
            return place
        rate = Pin("rate", max(1.0, period.video[place].bandwidth_bps))
        return rate.among([(rung.bandwidth_bps, 0) for rung in self._fullest.video])

    def usable(self, period: Period) -> list[int]:
        """The places of those that have not turned out to be sound alone."""
        return [place for place in range(len(period.video)) if self.number(period, place) not in self.barred]

    def renumbered(self, event: Event) -> Event:
        """As if those had never been counted."""
        if self.barred and isinstance(event, Offer | Switch | Segment):
            return replace(event, rung=event.rung - sum(number < event.rung for number in self.barred))
        return event

    def offer(self, time_s: float) -> Offer:
        top = max(self.usable(self._fullest), default=0)
        kbps, seen = self.rates_bps(self._fullest)[top] / 1000, self._seen.get(top)
        if seen:
            return Offer(time_s, top, kbps or seen.kbps, *seen.form)
        return Offer(time_s, top, kbps, *self._fullest.video[top].form)


def unmet(pin: Pin, rungs: Sequence[Sequence[float]]) -> str:
    """Says so if none of these (bit/s, height) is close to what `rung` asks for."""
    bps, height = rungs[pin.among(rungs)]
    if pin.by == "place":
        beyond = len(rungs) <= pin.value < math.inf
        return f"there is no rung {pin.value:g}, so the highest is played, which is {len(rungs) - 1}" * beyond
    found, unit, scale = (bps, " kbit/s", 1000) if pin.by == "rate" else (height, "p", 1)
    if not found:
        return f"the manifest does not tell the rungs' {pin.by}, so `rung` cannot choose by it"
    far = not 1 / _FAR <= found / pin.value <= _FAR
    return f"no rung is near {pin.value / scale:g}{unit}, so that of {found / scale:.0f}{unit} is played" * far
