"""What one viewer saw, from the player's events."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from testbed.quality import playback
from testbed.quality.fluidity import Score, Scorer
from testbed.quality.freezes import Freeze
from testbed.quality.playback import Playback, Stall
from testbed.results.events import End, Event, Format, Picture, Segment, Start, State, Trouble
from testbed.scenario.schema import Fluidity


@dataclass
class Viewing:
    """`damaged_s` holds the times of pictures that were shown with damage. `switches` is known only over HTTP."""

    start_s: float = 0.0
    first_picture_s: float | None = None
    end: End = End(0.0, 0, None, None)  # noqa: RUF009 (it is frozen)
    segments: list[playback.Segment] = field(default_factory=list)
    stalls: list[Stall] = field(default_factory=list)
    freezes: list[Freeze] = field(default_factory=list)
    fluidity: list[Score] = field(default_factory=list)
    damaged_s: list[float] = field(default_factory=list)
    troubles: list[Trouble] = field(default_factory=list)
    bitrate_kbps: float | None = None
    switches: int | None = None

    def playback(self, name: str = "", device: str = "pc") -> Playback:
        shown_s = self.end.time_s if self.first_picture_s is None else self.first_picture_s
        return Playback(
            name, device, tuple(self.segments), (Stall(0.0, round(shown_s - self.start_s, 6)), *self.stalls)
        )

    def on_run_clock(self, trace: Iterable[Score]) -> list[Score]:
        return [replace(point, time_s=round(point.time_s + self.start_s, 6)) for point in trace]

    def note(self, event: Event) -> None:
        if isinstance(event, Start):
            self.start_s = event.time_s
        elif isinstance(event, Trouble):
            self.troubles.append(event)
        elif isinstance(event, End):
            self.end = event

    def froze(self, freeze: Freeze, position_s: float) -> None:
        self.freezes.append(freeze)
        self.stalls.append(Stall(max(1e-6, round(position_s, 6)), round(freeze.length_s, 6)))


@dataclass(slots=True)
class _Stretch:
    """Pictures of one format and rate."""

    format: Format
    pictures: int = 0
    bytes: int = 0
    meant_s: float = 0.0
    played_s: float = 0.0

    def segment(self) -> playback.Segment:
        kbps, fps = round(self.bytes * 8 / self.meant_s / 1000, 3), round(self.pictures / self.meant_s, 3)
        return playback.Segment(
            round(self.played_s, 6), kbps, self.format.width, self.format.height, fps, self.format.codec
        )


def of_pictures(events: Iterable[Event], model: Fluidity, changes_s: Sequence[float] = ()) -> Viewing:
    """For a player that logs each picture. A new segment begins after each media time in `changes_s`."""
    viewing, stretches = Viewing(), list[_Stretch]()
    scorer = Scorer(model.threshold_s, model.window_s, model.period_s)
    last: tuple[Picture, _Stretch] | None = None
    cuts_s, played_s = [math.inf, *reversed(changes_s)], 0.0

    def hold(until_s: float, freeze: Freeze | None) -> None:
        """The latest picture stayed on screen until this time."""
        nonlocal played_s
        if last:
            picture, stretch = last
            stretch.played_s += (shown_s := picture.duration_s if freeze else until_s - picture.time_s)
            played_s += shown_s
        if freeze:
            viewing.froze(freeze, played_s)

    for event in events:
        if isinstance(event, Picture):
            if scorer.deadline_s < event.time_s:
                viewing.fluidity += scorer.until(event.time_s - 1e-7)
            hold(event.time_s, scorer.freezes.shown(event.time_s, event.duration_s))
            while event.media_s > cuts_s[-1] + 1e-4:
                cuts_s.pop()
                stretches.append(_Stretch(stretches[-1].format))
            stretch = stretches[-1]
            stretch.pictures += 1
            stretch.bytes += event.bytes
            stretch.meant_s += event.duration_s
            last = event, stretch
            if not event.intact:
                viewing.damaged_s.append(event.time_s)
        elif isinstance(event, Format):
            stretches.append(_Stretch(event))
        else:
            viewing.note(event)
    viewing.fluidity += scorer.until(viewing.end.time_s)
    hold(viewing.end.time_s, scorer.freezes.ongoing(viewing.end.time_s))
    viewing.first_picture_s = scorer.freezes.first_picture_s
    viewing.segments = [stretch.segment() for stretch in stretches if stretch.meant_s]
    if viewing.segments:
        viewing.bitrate_kbps = sum(s.bytes for s in stretches) * 8 / sum(s.meant_s for s in stretches) / 1000
    return viewing


def of_segments(events: Iterable[Event], model: Fluidity) -> Viewing:
    """For a player that logs when it plays, and each segment as it begins."""
    viewing, shown = Viewing(), list[tuple[Segment, float]]()
    since_s, stalled_s, played_s = None, None, 0.0
    for event in events:
        viewing.note(event)
        if not isinstance(event, Segment | State | End):
            continue
        if since_s is not None:
            played_s, since_s = played_s + event.time_s - since_s, event.time_s
        if isinstance(event, Segment):
            shown.append((event, played_s))
        elif isinstance(event, State) and event.state == "rebuffering":
            since_s, stalled_s = None, event.time_s
        else:
            if stalled_s is not None and event.time_s > stalled_s:
                viewing.froze(Freeze(stalled_s, event.time_s, 0.0), played_s)
            if isinstance(event, State) and viewing.first_picture_s is None:
                viewing.first_picture_s = event.time_s
            since_s, stalled_s = event.time_s, None
    ends_s = [*(position_s for _, position_s in shown[1:]), played_s]
    viewing.segments = [
        playback.Segment(round(end_s - position_s, 6), s.bitrate_kbps, s.width, s.height, s.fps, s.codec)
        for (s, position_s), end_s in zip(shown, ends_s, strict=False)
        if end_s > position_s
    ]
    if viewing.segments:
        viewing.bitrate_kbps = (
            sum(s.bitrate_kbps * s.duration_s for s in viewing.segments) / viewing.playback().length_s
        )
        viewing.switches = sum(a.rung != b.rung for (a, _), (b, _) in pairwise(shown))
    trace = playback.Fluidity(model.threshold_s, model.window_s, model.period_s).trace(viewing.playback())
    viewing.fluidity = viewing.on_run_clock(trace)
    return viewing
