"""A viewer's `mos`, the `mos_ideal` that the same media could have had, and where the difference went."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from testbed.assessment import damage, scoring
from testbed.assessment.ladder import Ladder, Rung
from testbed.assessment.models import model_in
from testbed.assessment.viewing import Viewing
from testbed.quality import qoe
from testbed.quality.fluidity import Score
from testbed.quality.playback import Playback, Segment, Stall
from testbed.results.rows import Adaptation
from testbed.results.run import HostFolder, Measures
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings

# Beside `qoe.CAUSES`: the part of the wait that the client's setting and the stream's key pictures explain.
BUFFER = "buffer"
# For what a manifest does not tell. Above 20 pictures a second, `qoe` hardly tells one rate from another.
_GUESSED_FPS, _GUESSED_SIZE = 25.0, (1280, 720)


@dataclass(frozen=True, slots=True)
class Experience:
    """`notes` go among the player's in the run's record."""

    viewing: Viewing
    playback: Playback
    trace: list[Score]
    measures: Measures
    notes: dict[str, Any]
    warnings: list[str]

    def write(self, files: HostFolder) -> None:
        files.write_playback(self.playback)
        files.write_qoe(self.trace)


def experience_of(run: str, settings: Settings, client: Client, files: HostFolder, rungs: Sequence[Rung]) -> Experience:
    """`rungs` are those of the testbed's own media, and none if it was a stranger's."""
    changes = [change for change in files.adaptations() if "rate" in change.change]
    viewing = scoring.replay(settings, client, files, changes)
    said = [*viewing.notices, *(trouble.cause for trouble in viewing.troubles if not trouble.refused)]
    warnings = [f"{client.name}: {text}" if len(settings.clients) > 1 else text for text in said]
    if rungs and not viewing.is_foreign:
        best, native = _own_media(viewing, Ladder(rungs, settings, client), changes, warnings)
        # Ours opens on a key picture. A stranger's stream may be joined between two, which is no loss.
        # A page may begin where it likes, and a live stream is joined where it stands.
        if (
            viewing.places
            and (first_s := viewing.places[0].media_s) > settings.fluidity.threshold_s
            and not (client.page or settings.server.is_live)
        ):
            viewing.missed_s = first_s
    else:
        best, native = _foreign_media(viewing, client, warnings)
    viewing.screen = native if client.screen == "native" else None if isinstance(client.screen, str) else client.screen
    model, playback = (
        cast(qoe.Qoe, model_in(settings, qoe.NAME)),
        viewing.playback(f"{run}/{client.name}", client.device),
    )
    mos = model.whole(playback)[1]
    # A viewer who missed the hardest scenes may have seen better pictures than the whole holds.
    ideal = max(mos, model.whole(replace(playback, segments=tuple(best), stalls=()))[1]) if best else None
    costs = model.costs(playback, ideal or mos)
    if ideal and client.over_rtsp:
        wait_s = client.buffer_s + viewing.lead_in_s
        watched = tuple(best) if viewing.end.time_s - viewing.start_s > wait_s else ()
        _, buffered = model.whole(replace(playback, segments=watched, stalls=(Stall(0.0, wait_s),)))
        costs[BUFFER] = min(costs["waiting"], max(0.0, ideal - buffered))
        costs["waiting"] -= costs[BUFFER]
    trace = viewing.on_run_clock(model.trace(playback))
    measures = {"mos": mos, "mos_ideal": ideal} | _course(viewing, settings, client)
    notes = {"mos_costs": {cause: round(cost, 6) for cause, cost in costs.items()}}
    return Experience(viewing, playback, trace, measures, notes, warnings)


def _course(viewing: Viewing, settings: Settings, client: Client) -> Measures:
    """`shown_kbps` is a column of the summary. The others are for the findings."""
    end_s, (late_s, waited_until_s) = viewing.end.time_s, damage.overdue(viewing, client)
    due_s = min(waited_until_s, viewing.start_s + viewing.buffer_s(client))
    watched_s = end_s - due_s - viewing.paused_s
    return {
        "shown_kbps": viewing.shown_kbit / watched_s if watched_s > 0 else None,
        "overdue_s": waited_until_s - late_s,
        "damaged_s": sum((b - a for a, b in viewing.damaged_s), 0.0),
        "frozen_at_end_s": sum((freeze.length_s for freeze in viewing.freezes[-1:] if freeze.end_s >= end_s), 0.0),
        "ended_early_s": max(0.0, settings.duration_s - end_s),
        "falls": viewing.falls,
    }


def _own_media(
    viewing: Viewing, ladder: Ladder, changes: Sequence[Adaptation], warnings: list[str]
) -> tuple[list[Segment], tuple[int, int] | None]:
    viewing.segments = ladder.graded_segments(viewing, changes)
    if not ladder.graded:
        warnings.append(f"`mos` is without VMAF, since {ladder.why_ungraded}")
    return ladder.best_segments(max(0.0, viewing.end.time_s - viewing.start_s)), ladder.size


def _foreign_media(
    viewing: Viewing, client: Client, warnings: list[str]
) -> tuple[list[Segment], tuple[int, int] | None]:
    """The best is the top rung as it played or, if it never did, as the manifest tells it."""
    if any(not segment.fps for segment in viewing.segments):
        warnings.append(f"the stream does not tell its frame rate, so it is scored as {_GUESSED_FPS:g} a second")
        viewing.segments = [replace(segment, fps=segment.fps or _GUESSED_FPS) for segment in viewing.segments]
    if any(not segment.width * segment.height for segment in viewing.segments):
        width, height = _GUESSED_SIZE
        warnings.append(f"the stream does not tell its size, so it is scored as {width}x{height}")
        viewing.segments = [
            s if s.width * s.height else replace(s, width=width, height=height) for s in viewing.segments
        ]
    rungs: dict[int, list[Segment]] = defaultdict(list)
    for segment, place in zip(viewing.segments, viewing.places, strict=True):
        rungs[place.step if client.over_http else segment.width * segment.height].append(segment)
    played = rungs[max(rungs)] if rungs else []
    fps = max((segment.fps for segment in played), default=_GUESSED_FPS)
    best = [replace(segment, fps=fps, loss_pct=None) for segment in played]
    if (offer := viewing.offer) and offer.rung not in rungs and (offer.width or played):
        width, height = (offer.width, offer.height) if offer.width else (played[0].width, played[0].height)
        best = [Segment(1.0, offer.bitrate_kbps, width, height, offer.fps or fps, offer.codec)]
    return best, max(((s.width, s.height) for s in (*best, *viewing.segments)), key=math.prod, default=None)
