"""A viewer's `mos`, the `mos_ideal` that the same media could have had, and where the difference went."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

from testbed.assessment import scoring
from testbed.assessment.ladder import Ladder, Rung
from testbed.assessment.models import model_in
from testbed.assessment.viewing import Span, Viewing
from testbed.inputs import units
from testbed.media.grades import Size
from testbed.quality import qoe
from testbed.quality.fluidity import Score
from testbed.quality.playback import Playback, Segment, Stall
from testbed.quality.qoe import Qoe, QoeWeights
from testbed.results.events import read_events
from testbed.results.problems import Problem
from testbed.results.run import HostFolder, Measures
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings

# Beside `qoe.CAUSES`: the part of the wait that the client's setting and the stream's key pictures explain.
BUFFER = "buffer"
# For what a manifest does not tell.
_GUESSED_FPS = 25.0
# A video's size is said to limit its score if it has under this share of the screen's pixels, and is not good.
_SMALL_SHARE = 0.5
_GOOD_MOS = 4.0


@dataclass(frozen=True, slots=True)
class Basis:
    """What a score rests on besides the session. Two scores can be compared only if they share it."""

    screen: Size
    weights: QoeWeights

    @classmethod
    def of_scenario(cls, settings: Settings, client: Client) -> "Basis":
        return cls(client.screen, cast(Qoe, model_in(settings, qoe.NAME)).weights)

    @classmethod
    def of_notes(cls, notes: dict[str, Any]) -> "Basis":
        return cls(units.screen(notes["screen"]), QoeWeights(**notes.get("qoe_weights", {})))

    def notes(self) -> dict[str, Any]:
        """For the run's record, which holds the weights only if they are the user's own."""
        notes: dict[str, Any] = {"screen": units.size_text(self.screen)}
        if self.weights != QoeWeights():
            notes["qoe_weights"] = asdict(self.weights)
        return notes


@dataclass(frozen=True, slots=True)
class Experience:
    """`notes` go among the player's in the run's record."""

    playback: Playback
    trace: list[Score]
    measures: Measures
    notes: dict[str, Any]
    warnings: list[Problem]

    def write(self, files: HostFolder) -> None:
        files.add_scores({qoe.NAME: self.trace})
        files.write_playback(self.playback)


@dataclass(frozen=True, slots=True)
class ClientRun:
    """One client's part of a run. `rungs` are those of the testbed's own media, and empty for any other."""

    run: str
    settings: Settings
    client: Client
    files: HostFolder
    rungs: Sequence[Rung]
    impaired_s: Sequence[Span]

    def viewing(self) -> Viewing:
        return scoring.replay(self.settings, self.client, self.files)

    def needs_decoding(self, viewing: Viewing) -> bool:
        """Whether its score needs the frames themselves, which can take more CPU time than the run did."""
        if not (self.rungs and self.client.over_rtsp and self.client.row.rebuilt and viewing.segments):
            return False
        return bool(viewing.damaged_s) or (self.is_transcoded and bool(viewing.switches))

    @property
    def is_transcoded(self) -> bool:
        return self.settings.server.adaptation == "transcode"


def experience_of(session: ClientRun, viewing: Viewing, basis: Basis) -> Experience:
    """Score what the viewer saw. `viewing` is not changed."""
    settings, client = session.settings, session.client
    warnings: list[Problem] = []
    if session.rungs and not viewing.is_foreign:
        segments, renditions = _own_media(session, viewing, basis.screen, warnings)
        missed_s = _missed_opening_s(session, viewing)
    else:
        segments = _with_guesses(viewing.segments, warnings)
        renditions = _external_renditions(replace(viewing, segments=segments), client)
        missed_s = 0.0
    if any(segment.loss_pct and segment.vmaf_vs_sent is None for segment in segments):
        text = "the damaged frames cannot be rebuilt, so `mos` estimates the damage from the loss rate"
        warnings.append(Problem("damage_estimated", text))
    if share := viewing.end.dropped_share:
        segments = [replace(segment, fps=round(segment.fps * (1 - share), 3)) for segment in segments]
    seen = replace(viewing, segments=segments, missed_s=missed_s)
    playback = replace(seen.playback(f"{session.run}/{client.name}", client.device), screen=basis.screen)

    if not all(segment.width * segment.height for segment in segments):
        text = "neither the stream nor its manifest gives the video's size, so there is no `mos`"
        return Experience(playback, [], {}, basis.notes(), [Problem("size_unknown", text)])

    model = Qoe(basis.weights)
    _, mos = model.whole(playback)
    trace = viewing.on_run_clock(model.trace(playback))
    measures: Measures = {"mos": mos}
    measures |= scoring.series_measures(viewing, client, trace, session.impaired_s)
    if qoe.NAME in settings.models:
        measures |= scoring.model_means({qoe.NAME: trace})
    notes = basis.notes()

    ideal = mos
    flawless = [replace(playback, segments=tuple(rendition), stalls=()) for rendition in renditions if rendition]
    best = max(flawless, key=lambda one: model.whole(one)[1], default=None)
    if best:
        # A viewer who missed the hardest scenes may have seen better frames than the whole holds.
        ideal = max(mos, model.whole(best)[1])
        measures["mos_ideal"] = ideal
        if ideal < _GOOD_MOS and (size := _limiting_size(flawless)):
            notes["upscaled_from"] = units.size_text(size)
    costs = model.costs(playback, ideal)
    if best and client.over_rtsp:
        costs[BUFFER] = min(costs["waiting"], max(0.0, ideal - _after_buffering(model, best, viewing, client)))
        costs["waiting"] -= costs[BUFFER]
    notes["mos_costs"] = {cause: round(cost, 6) for cause, cost in costs.items()}
    return Experience(playback, trace, measures, notes, warnings)


def _after_buffering(model: Qoe, best: Playback, viewing: Viewing, client: Client) -> float:
    """The MOS of the best rendition after the startup delay that an RTP player has on any network."""
    wait_s = client.buffer_s + viewing.lead_in_s
    segments = best.segments if viewing.end.time_s - viewing.start_s > wait_s else ()
    return model.whole(replace(best, segments=segments, stalls=(Stall(0.0, wait_s),)))[1]


def _limiting_size(renditions: Sequence[Playback]) -> Size | None:
    """The size of the largest rendition, if even that has far fewer pixels than the screen."""
    screen = renditions[0].screen
    largest = max((one.segments[0] for one in renditions), key=lambda segment: qoe.visible_pixels(segment, screen))
    if qoe.visible_pixels(largest, screen) < _SMALL_SHARE * screen[0] * screen[1]:
        return largest.width, largest.height
    return None


def _own_media(
    session: ClientRun, viewing: Viewing, screen: Size, warnings: list[Problem]
) -> tuple[list[Segment], list[list[Segment]]]:
    """The segments that played, with their VMAF, and each rendition on offer."""
    ladder = Ladder(session.rungs, session.settings, session.client, screen)
    segments = ladder.graded_segments(viewing, scoring.rate_changes(session.files))
    if not ladder.graded:
        text = "`mos` is without VMAF, since FFmpeg lacks libvmaf"
        warnings.append(Problem("no_vmaf", text))
    elif session.needs_decoding(viewing):
        segments = _decoded(session, replace(viewing, segments=segments), screen)
    return segments, ladder.renditions(max(0.0, viewing.end.time_s - viewing.start_s))


def _decoded(session: ClientRun, viewing: Viewing, screen: Size) -> list[Segment]:
    from testbed.assessment.pictures.frame_quality import measured_segments
    from testbed.assessment.pictures.screen import Screen

    client = session.client.model_copy(update={"screen": screen})
    clips = [rung.clip() for rung in session.rungs]
    events = list(read_events(session.files.events))
    rebuilt = Screen(session.settings, client, clips, events, session.files.adaptations())
    return measured_segments(rebuilt, viewing, session.is_transcoded)


def _missed_opening_s(session: ClientRun, viewing: Viewing) -> float:
    """How much of the start of our own media was lost.

    A page may begin where it likes, and a live stream is joined where it stands, so neither misses anything.
    """
    if not viewing.places or session.client.page or session.settings.server.is_live:
        return 0.0
    first_s = viewing.places[0].media_s
    return first_s if first_s > session.settings.fluidity.threshold_s else 0.0


def _with_guesses(segments: list[Segment], warnings: list[Problem]) -> list[Segment]:
    if any(not segment.fps for segment in segments):
        text = f"the stream does not tell its frame rate, so it is scored as {_GUESSED_FPS:g} a second"
        warnings.append(Problem("frame_rate_guessed", text))
        segments = [replace(segment, fps=segment.fps or _GUESSED_FPS) for segment in segments]
    return segments


def _external_renditions(viewing: Viewing, client: Client) -> list[list[Segment]]:
    """Each rendition as it played and, if the top one never did, that one as the manifest tells it."""
    played: dict[int, list[Segment]] = defaultdict(list)
    for segment, place in zip(viewing.segments, viewing.places, strict=True):
        played[place.step if client.over_http else segment.width * segment.height].append(segment)
    renditions = []
    for _, segments in sorted(played.items()):
        fps = max(segment.fps for segment in segments)
        renditions.append([replace(segment, fps=fps, loss_pct=None) for segment in segments])

    offer = viewing.offer
    if offer and offer.rung not in played:
        like = renditions[-1][0] if renditions else Segment(1.0, 0.0, 0, 0, _GUESSED_FPS, "")
        width, height = (offer.width, offer.height) if offer.width and offer.height else (like.width, like.height)
        if width:
            renditions.append([Segment(1.0, offer.bitrate_kbps, width, height, offer.fps or like.fps, offer.codec)])
    return renditions
