"""What one viewer saw, from the player's events."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

from testbed.assessment.concealment import Concealment
from testbed.quality import playback
from testbed.quality.fluidity import Score, Scorer
from testbed.quality.freezes import Freeze
from testbed.quality.playback import Playback, Stall
from testbed.results.events import (
    Call,
    Diagnosis,
    End,
    Event,
    Failure,
    Foreign,
    Format,
    Gap,
    Late,
    Latency,
    Notice,
    Offer,
    PageLoad,
    Picture,
    Presented,
    Request,
    Segment,
    Start,
    State,
    Trouble,
)
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Fluidity
from testbed.streaming.session_states import Session, SessionState, Signal, Spell

Span = tuple[float, float]


class Place(NamedTuple):
    """Where a segment lies in the media. `step` is its rung over HTTP; over RTP, how often the rate had changed."""

    media_s: float
    step: int


@dataclass
class Viewing:
    """`damaged_s` holds the spells in which a damaged picture was on screen. `falls` are the `switches` downwards.

    There is a place for each segment. `missed_s` is the media that ran on unseen before the first picture, and
    `unshown` counts the pictures that did so after it. `lead_in_s` came whole before the first picture that can be
    shown, as when a camera is joined between two key pictures. `pauses` were asked for, and are not scored.
    `latencies` are a call's: when each picture came, and how many milliseconds after its capture. `behind` is a live
    stream's. `spells` account for every moment from the play request to the end, and `seeks` are the waits after
    seeks. `failure` is the first that no frames followed.
    """

    start_s: float = 0.0
    first_picture_s: float | None = None
    missed_s: float = 0.0
    lead_in_s: float = 0.0
    end: End = End(0.0, 0, None, None)  # noqa: RUF009 (it is frozen)
    segments: list[playback.Segment] = field(default_factory=list)
    places: list[Place] = field(default_factory=list)
    offer: Offer | None = None
    stalls: list[Stall] = field(default_factory=list)
    freezes: list[Freeze] = field(default_factory=list)
    fluidity: list[Score] = field(default_factory=list)
    damaged_s: list[Span] = field(default_factory=list)
    pauses: list[Span] = field(default_factory=list)
    seeks: list[Span] = field(default_factory=list)
    stall_causes: dict[float, str] = field(default_factory=dict)
    spells: list[Spell] = field(default_factory=list)
    failure: Failure | None = None
    diagnosis: Diagnosis | None = None
    page_load_s: float | None = None
    http_errors: int | None = None
    last_request: Request | None = None
    last_http_error: Request | None = None
    is_foreign: bool = False
    call: Call | None = None
    latencies: list[tuple[float, float]] = field(default_factory=list)
    behind: list[Latency] = field(default_factory=list)
    troubles: list[Trouble] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    bitrate_kbps: float | None = None
    shown_kbit: float = 0.0
    unshown: int | None = None
    switches: int | None = None
    falls: int | None = None

    def playback(self, name: str = "", device: str = "pc") -> Playback:
        shown_s = self.end.time_s if self.first_picture_s is None else self.first_picture_s
        missed_s = min(self.missed_s, shown_s - self.start_s)
        loading = [Stall(0.0, round(shown_s - self.start_s - missed_s, 6))]
        loading += [Stall(0.0, round(missed_s, 6), True)] * (missed_s > 0)
        return Playback(name, device, tuple(self.segments), (*loading, *self.stalls))

    def on_run_clock(self, trace: Iterable[Score]) -> list[Score]:
        """A playback's own clock stands still in a pause, and in the wait after a seek."""
        finished_seeks = (seek for seek in self.seeks if seek[1] < self.end.time_s)
        stops = sorted([*self.pauses, *finished_seeks])

        def placed(time_s: float) -> float:
            for start_s, end_s in stops:
                if time_s > start_s + 1e-6:
                    time_s += end_s - start_s
            return round(time_s, 6)

        return [replace(point, time_s=placed(point.time_s + self.start_s)) for point in trace]

    @property
    def paused_s(self) -> float:
        return sum((end_s - start_s for start_s, end_s in self.pauses), 0.0)

    @property
    def played_s(self) -> float:
        return math.fsum(segment.duration_s for segment in self.segments)

    def buffer_s(self, client: Client) -> float:
        """The wait that is the player's own. A call shows each picture as soon as it can."""
        return 0.0 if self.call else client.buffer_s

    def note(self, event: Event) -> None:
        if isinstance(event, Presented):
            self.latencies += [] if event.latency_ms is None else [(event.time_s, event.latency_ms)]
        elif isinstance(event, Latency):
            self.behind.append(event)
        elif isinstance(event, Call):
            self.call = event
        elif isinstance(event, Start):
            self.start_s = event.time_s
        elif isinstance(event, Trouble):
            self.troubles.append(event)
        elif isinstance(event, Failure):
            self.failure = self.failure or event
        elif isinstance(event, Diagnosis):
            self.diagnosis = event
        elif isinstance(event, PageLoad):
            self.page_load_s = event.time_s - event.began_s
        elif isinstance(event, Request):
            self._count(event)
        elif isinstance(event, Notice):
            self.notices.append(event)
        elif isinstance(event, Offer):
            self.offer = event
        elif isinstance(event, Foreign):
            self.is_foreign = True
        elif isinstance(event, End):
            self.end = event

    def _count(self, request: Request) -> None:
        self.last_request = request
        self.http_errors = self.http_errors or 0
        if request.error or request.status >= 400:
            self.http_errors += 1
            self.last_http_error = request

    def stepped(self, levels: Sequence[float]) -> None:
        """The rungs or rates, in their order."""
        self.switches = sum(a != b for a, b in pairwise(levels))
        self.falls = sum(a > b for a, b in pairwise(levels))

    def damaged(self, start_s: float, end_s: float) -> None:
        joins = self.damaged_s and self.damaged_s[-1][1] == start_s
        self.damaged_s.append((self.damaged_s.pop()[0] if joins else start_s, end_s))

    def froze(self, freeze: Freeze, position_s: float, skips: bool = False) -> None:
        self.freezes.append(freeze)
        self.stalls.append(Stall(max(1e-6, round(position_s, 6)), round(freeze.length_s, 6), skips))


@dataclass(slots=True)
class _Stretch:
    """Pictures of one format and rate."""

    format: Format
    pictures: int = 0
    bytes: int = 0
    meant_s: float = 0.0


@dataclass(slots=True)
class _Second:
    """A stretch's pictures within one second of the media. `unfilled_s` is the time of those that never came."""

    stretch: _Stretch
    place: Place
    end_s: float
    played_s: float = 0.0
    unfilled_s: float = 0.0

    def segment(self, loss_pct: float | None) -> playback.Segment:
        stretch, form = self.stretch, self.stretch.format
        # A picture that the network dropped counts as one that the server left out.
        per_s = (1 - self.unfilled_s / self.played_s) / stretch.meant_s
        kbps, fps = round(stretch.bytes / 125 * per_s, 3), round(stretch.pictures * per_s, 3)
        return playback.Segment(round(self.played_s, 6), kbps, form.width, form.height, fps, form.codec, None, loss_pct)


def of_pictures(
    events: Iterable[Event], model: Fluidity, changes_s: Sequence[float] = (), b_frames: int = 0
) -> Viewing:
    """For a player that logs each picture. A segment is a second of the media, and ends at each of `changes_s`."""
    viewing, stretches, seconds = Viewing(), list[_Stretch](), list[_Second]()
    scorer, concealment = Scorer(model.threshold_s, model.window_s, model.period_s), Concealment(b_frames)
    last: Picture | None = None
    cuts_s, played_s, unshown, unharmed = [math.inf, *reversed(changes_s)], 0.0, 0, True

    def hold(until_s: float, freeze: Freeze | None, media_s: float | None = None) -> None:
        """The latest picture stayed on screen until this time, when that of `media_s` came or the run ended."""
        nonlocal played_s, unshown
        skips = bool(stretches) and stretches[-1].format.transport == "udp"
        if last:
            second, shown_s = seconds[-1], last.duration_s if freeze else until_s - last.time_s
            second.played_s += shown_s
            played_s += shown_s
            if shown_s > 1.5 * last.duration_s > 0:
                second.unfilled_s += shown_s - last.duration_s
            if skips and last.duration_s and (freeze or media_s is not None):
                step_s = until_s - last.time_s if media_s is None else media_s - last.media_s
                unshown += max(0, round(step_s / last.duration_s) - 1)
            if not last.intact:
                viewing.damaged(last.time_s, until_s)
        if freeze:
            viewing.froze(freeze, played_s, skips)

    for event in events:
        if isinstance(event, Picture):
            viewing.failure = None
            if not last and unharmed:
                viewing.lead_in_s = max(0.0, event.media_s)
            if scorer.deadline_s < event.time_s:
                viewing.fluidity += scorer.until(event.time_s - 1e-7)
            hold(event.time_s, freeze := scorer.freezes.shown(event.time_s, event.duration_s), event.media_s)
            while event.media_s > cuts_s[-1] + 1e-4:
                cuts_s.pop()
                stretches.append(_Stretch(stretches[-1].format))
            stretch, last = stretches[-1], event
            stretch.pictures += 1
            stretch.bytes += event.bytes
            stretch.meant_s += event.duration_s
            if not seconds or seconds[-1].stretch is not stretch or not 0 < seconds[-1].end_s - event.media_s < 2:
                place = Place(event.media_s, len(changes_s) + 1 - len(cuts_s))
                seconds.append(_Second(stretch, place, math.floor(event.media_s + 1e-4) + 1 - 1e-4))
            concealment.shown(event, len(seconds) - 1, freeze is not None)
        elif isinstance(event, Format):
            stretches.append(_Stretch(event))
        elif isinstance(event, Gap | Late):
            if event.track == "video":
                concealment.missed(event)
                unharmed = False
        else:
            viewing.note(event)
    viewing.fluidity += scorer.until(viewing.end.time_s)
    hold(viewing.end.time_s, scorer.freezes.ongoing(viewing.end.time_s))
    viewing.first_picture_s, loss_pct = scorer.freezes.first_picture_s, concealment.loss_pct()
    for number, second in enumerate(seconds):
        if second.stretch.meant_s and second.played_s > 0:
            viewing.segments.append(second.segment(loss_pct.get(number)))
            viewing.places.append(second.place)
    if viewing.segments:
        viewing.shown_kbit = sum(s.bytes for s in stretches) / 125
        viewing.bitrate_kbps = viewing.shown_kbit / sum(s.meant_s for s in stretches)
        # Where every packet came in time, an uneven step is the sender's own.
        viewing.unshown = unshown if viewing.end.packets_lost or viewing.end.packets_late else 0
    viewing.spells = _spells_of_pictures(viewing)
    return viewing


def _spells_of_pictures(viewing: Viewing) -> list[Spell]:
    session = Session(viewing.start_s)
    end_s = viewing.end.time_s
    if viewing.first_picture_s is not None:
        session.signal(viewing.first_picture_s, Signal.FRAME)
    for freeze in viewing.freezes:
        session.signal(freeze.start_s, Signal.GAP)
        if freeze.end_s < end_s:
            session.signal(freeze.end_s, Signal.FRAME)
    if viewing.failure:
        session.signal(min(viewing.failure.time_s, end_s), Signal.ERROR, viewing.failure.kind)
    return session.spells(end_s)


def of_segments(events: Iterable[Event], model: Fluidity, runs_on: bool = False) -> Viewing:
    """For a player that logs when it plays, and each segment as it begins.

    The media `runs_on` unseen during a stall if it comes over RTSP, and in a call or a live stream.
    """
    viewing = Viewing()
    shown: list[Segment] = []
    changes: list[State | Failure] = []
    for event in events:
        viewing.note(event)
        if isinstance(event, Segment):
            shown.append(event)
        elif isinstance(event, State | Failure):
            changes.append(event)
            if isinstance(event, State) and event.state == SessionState.PLAYING:
                viewing.failure = None
    session = Session(viewing.start_s)
    for change in changes:
        if isinstance(change, Failure):
            session.signal(min(change.time_s, viewing.end.time_s), Signal.ERROR, change.kind)
        else:
            session.enter(change.time_s, SessionState(change.state), change.cause, bool(change.skips))
    viewing.spells = session.spells(viewing.end.time_s)
    _add_waits(viewing, runs_on or bool(viewing.behind))
    _add_segments(viewing, shown)
    trace = playback.Fluidity(model.threshold_s, model.window_s, model.period_s).trace(viewing.playback())
    viewing.fluidity = viewing.on_run_clock(trace)
    return viewing


def _is_frozen(spell: Spell) -> bool:
    return spell.state in (SessionState.STALLED, SessionState.FAILED)


def _add_waits(viewing: Viewing, runs_on: bool) -> None:
    """Sort each spell without frames into the startup delay, a freeze, a seek or a pause."""
    spells = viewing.spells
    first = next((number for number, spell in enumerate(spells) if spell.state is SessionState.PLAYING), None)
    if first is None:
        return
    viewing.first_picture_s = spells[first].start_s
    joined: list[Spell] = []
    for is_frozen, group in groupby(spells[first:], _is_frozen):
        members = list(group)
        if is_frozen:
            joined.append(replace(members[0], end_s=members[-1].end_s))
        else:
            joined += members

    played_s = 0.0
    for spell, following in zip(joined, [*joined[1:], None], strict=True):
        span = spell.start_s, spell.end_s
        if spell.state is SessionState.PLAYING:
            played_s += spell.length_s
        elif spell.state is SessionState.SEEKING:
            viewing.seeks.append(span)
            # Only a frame shows that the player was seeking, and not stuck.
            is_finished = spell.end_s < viewing.end.time_s
            position_s = max(1e-6, round(played_s, 6))
            viewing.stalls.append(Stall(position_s, round(spell.length_s, 6), runs_on and not is_finished, is_finished))
        elif spell.state is SessionState.PAUSED and spell.length_s > 0:
            viewing.pauses.append(span)
        elif _is_frozen(spell) and spell.length_s > 0:
            # A stream that never comes back must not score above one that comes back further on.
            skips = following.skips if following else runs_on
            viewing.froze(Freeze(*span, 0.0), played_s, skips or bool(viewing.call))
            if spell.cause:
                viewing.stall_causes[spell.start_s] = spell.cause


def _add_segments(viewing: Viewing, shown: Sequence[Segment]) -> None:
    """Each segment lasts for the playing time until the next."""
    playing = [spell for spell in viewing.spells if spell.state is SessionState.PLAYING]
    played_before_s = [0.0, *accumulate(spell.length_s for spell in playing)]

    def position_s(time_s: float) -> float:
        begun = bisect_right(playing, time_s, key=lambda spell: spell.start_s)
        if not begun:
            return 0.0
        return played_before_s[begun] - max(0.0, playing[begun - 1].end_s - time_s)

    edges_s = [*(position_s(segment.time_s) for segment in shown), played_before_s[-1]]
    for segment, (start_s, end_s) in zip(shown, pairwise(edges_s), strict=True):
        if length_s := round(max(0.0, end_s - start_s), 6):
            form = segment.bitrate_kbps, segment.width, segment.height, segment.fps, segment.codec
            viewing.segments.append(playback.Segment(length_s, *form))
            viewing.places.append(Place(segment.media_s, segment.rung))
    if not viewing.segments:
        return
    viewing.shown_kbit = sum(segment.bitrate_kbps * segment.duration_s for segment in viewing.segments)
    viewing.bitrate_kbps = viewing.shown_kbit / viewing.played_s
    if not viewing.call:
        # The change to an advert and back is no switch of rendition.
        viewing.stepped([segment.rung for segment in shown if segment.video is None])
