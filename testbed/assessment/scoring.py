"""From what a viewer saw to MOS traces and a row of the summary."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from statistics import fmean

from testbed.assessment import damage
from testbed.assessment import viewing as viewings
from testbed.assessment.models import model_in
from testbed.assessment.viewing import Span, Viewing
from testbed.quality import fluidity, qoe
from testbed.quality.fluidity import Score
from testbed.quality.playback import NOTHING_PLAYED_MOS
from testbed.results.events import read_events
from testbed.results.problems import Problem
from testbed.results.rows import Adaptation
from testbed.results.run import HostFolder, Measures
from testbed.scenario.endpoints import Client
from testbed.scenario.models import PLAYBACK_MODELS
from testbed.scenario.schema import Settings

Traces = dict[str, list[Score]]


def rate_changes(files: HostFolder) -> list[Adaptation]:
    return [change for change in files.adaptations() if "rate" in change.change]


def replay(settings: Settings, client: Client, files: HostFolder) -> Viewing:
    """What the client saw, from its stored events."""
    events = read_events(files.events)
    if not client.over_rtsp:
        is_rtsp_screen = bool(client.command) and not settings.server.row.manifest
        return viewings.of_segments(events, settings.fluidity, runs_on=is_rtsp_screen)
    changes = rate_changes(files)
    changes_s = [change.media_s or 0.0 for change in changes]
    viewing = viewings.of_pictures(events, settings.fluidity, changes_s, settings.b_frames)
    if settings.server.adaptation != "none":
        # A server begins at its highest rate.
        viewing.stepped([math.inf, *(change.bitrate_kbps for change in changes)])
    return viewing


def traces_of(viewing: Viewing, settings: Settings, client: Client, names: Sequence[str]) -> Traces:
    """The series of those among these models that need only the events. `qoe` needs the media too."""
    played = viewing.playback(device=client.device)
    return {
        name: viewing.fluidity
        if name == fluidity.NAME
        else viewing.on_run_clock(model_in(settings, name).trace(played))
        for name in names
        if name in PLAYBACK_MODELS and name != qoe.NAME
    }


def measures_of(viewing: Viewing, client: Client, impaired: Sequence[Span]) -> Measures:
    """Those that need no model."""
    freezes, end = [(freeze.start_s, freeze.end_s) for freeze in viewing.freezes], viewing.end
    measures: Measures = {
        "packets_lost": end.packets_lost,
        "packets_late": end.packets_late,
        "dropped_frames": viewing.unshown if end.dropped_frames is None else end.dropped_frames,
        "switches": viewing.switches,
        "played_s": viewing.played_s,
        "http_errors": viewing.http_errors,
        "page_load_s": viewing.page_load_s,
    }
    if viewing.first_picture_s is None:
        return measures
    windows = damage.windows_on_screen(viewing, client, impaired)
    frozen_s = sum((end_s - start_s for start_s, end_s in freezes), 0.0)
    measures |= {
        "startup_s": viewing.first_picture_s - viewing.start_s,
        "freezes": len(freezes),
        "frozen_s": frozen_s,
        "rebuffer_ratio": frozen_s / (frozen_s + viewing.played_s) if frozen_s else 0.0,
        "seeks": len(viewing.seeks),
        "seek_s": sum((end_s - start_s for start_s, end_s in viewing.seeks), 0.0),
        "bitrate_kbps": viewing.bitrate_kbps,
        "window_frozen_s": damage.overlap_s(freezes, windows) if windows else None,
    }
    return measures | damage.onset_and_recovery(viewing, client, impaired)


def course_measures(viewing: Viewing, settings: Settings, client: Client) -> Measures:
    """`shown_kbps` is a column of the summary. The others are for the findings."""
    end_s = viewing.end.time_s
    late_s, waited_until_s = damage.overdue(viewing, client)
    due_s = min(waited_until_s, viewing.start_s + viewing.buffer_s(client))
    watched_s = end_s - due_s - viewing.paused_s
    own_stalls = (freeze for freeze in viewing.freezes if viewing.stall_causes.get(freeze.start_s, "empty") != "empty")
    return {
        "own_frozen_s": sum(freeze.length_s for freeze in own_stalls) or None,
        "shown_kbps": viewing.shown_kbit / watched_s if watched_s > 0 else None,
        "overdue_s": waited_until_s - late_s,
        "damaged_s": sum((b - a for a, b in viewing.damaged_s), 0.0),
        "frozen_at_end_s": sum((freeze.length_s for freeze in viewing.freezes[-1:] if freeze.end_s >= end_s), 0.0),
        "ended_early_s": max(0.0, settings.duration_s - end_s),
        "falls": viewing.falls,
    }


def rounded(measures: Measures) -> Measures:
    """As a record stores them, without those that were not measured."""
    return {name: round(value, 6) for name, value in measures.items() if value is not None}


def named(warnings: Iterable[Problem], settings: Settings, client: Client) -> list[Problem]:
    """Each warning with the client's name, if the run has several clients."""
    return [warning.about(client.name) if len(settings.clients) > 1 else warning for warning in warnings]


def model_means(traces: Traces) -> Measures:
    """The mean of each model's series, on its own scale."""
    return {f"{name}_mean": fmean(point.score for point in trace) for name, trace in traces.items() if trace}


def series_measures(viewing: Viewing, client: Client, scores: Sequence[Score], impaired: Sequence[Span]) -> Measures:
    """The mean and the least of the `qoe` series, over the session and within the impairments' windows.

    The series has no point before the first frame, so an overdue wait is weighed in by its length.
    """
    windows = damage.windows_on_screen(viewing, client, impaired)
    wait = damage.overdue(viewing, client)
    watched = wait[1], viewing.end.time_s
    mean, least = _pooled(scores, watched[1] - watched[0], wait[1] - wait[0])
    measures: Measures = {"mos_mean": mean, "mos_min": least}
    if windows:
        times_s = [point.time_s for point in scores]
        seen = [window for window in windows if window[1] > wait[1]]
        # A point tells of the time before it, so the first at or after a window's end belongs to the window.
        inside = {n for a, b in seen for n in range(bisect_left(times_s, a), bisect_left(times_s, b) + 1)}
        points = [scores[n] for n in sorted(inside) if n < len(scores)]
        blank_s = damage.overlap_s([wait], windows)
        if points or blank_s or not seen:
            mean, least = _pooled(points, damage.overlap_s([watched], windows), blank_s)
            measures |= {"window_mos_mean": mean, "window_mos_min": least}
    return measures


def _pooled(scores: Sequence[Score], scored_s: float, blank_s: float) -> tuple[float, float]:
    """The mean and the least MOS."""
    if not scores:
        return NOTHING_PLAYED_MOS, NOTHING_PLAYED_MOS
    mean = fmean(point.mos for point in scores)
    if not blank_s:
        return mean, min(point.mos for point in scores)
    return fmean((mean, NOTHING_PLAYED_MOS), (scored_s, blank_s)), NOTHING_PLAYED_MOS
