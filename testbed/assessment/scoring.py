"""From what a viewer saw to MOS traces and a row of the summary."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from testbed.assessment import viewing as viewings
from testbed.assessment.models import model_in
from testbed.assessment.viewing import Viewing
from testbed.quality import fluidity
from testbed.quality.fluidity import Score
from testbed.quality.playback import NOTHING_PLAYED_MOS
from testbed.results.events import read_events
from testbed.results.rows import Adaptation
from testbed.results.run import HostFolder, Measures
from testbed.scenario.endpoints import Client
from testbed.scenario.models import PLAYBACK_MODELS
from testbed.scenario.schema import Settings

Window = tuple[float, float]
Traces = dict[str, list[Score]]


def replay(settings: Settings, client: Client, files: HostFolder, changes: Sequence[Adaptation]) -> Viewing:
    """`changes` are those of the rate."""
    events = read_events(files.events)
    if client.over_http:
        return viewings.of_segments(events, settings.fluidity)
    changes_s = [change.media_s or 0.0 for change in changes]
    viewing = viewings.of_pictures(events, settings.fluidity, changes_s, settings.b_frames)
    viewing.switches = len(changes_s) if settings.server.adaptation != "none" else None
    return viewing


def traces_of(viewing: Viewing, settings: Settings, client: Client, names: Sequence[str]) -> Traces:
    """Of those among these models that need no pictures."""
    played = viewing.playback(device=client.device)
    return {
        name: viewing.fluidity
        if name == fluidity.NAME
        else viewing.on_run_clock(model_in(settings, name).trace(played))
        for name in names
        if name in PLAYBACK_MODELS
    }


def model_means(traces: Mapping[str, Sequence[Score]]) -> Measures:
    return {f"{name}_mean": fmean(point.score for point in trace) for name, trace in traces.items() if trace}


def measures_of(
    viewing: Viewing, traces: Traces, settings: Settings, client: Client, impaired: Sequence[Window]
) -> Measures:
    """An impairment reaches the screen one buffer later, so the window's figures are taken there.

    Over HTTP that is at any time until a full buffer has played.
    """
    freezes, headline = viewing.freezes, settings.models[0]
    measures: Measures = {
        "packets_lost": viewing.end.packets_lost,
        "packets_late": viewing.end.packets_late,
        "dropped_frames": viewing.end.dropped_frames,
        "switches": viewing.switches,
    }
    soonest_s, latest_s = (0.0, client.max_buffer_s) if client.over_http else (client.buffer_s, client.buffer_s)
    windows = _merged([(start_s + soonest_s, end_s + latest_s) for start_s, end_s in impaired])
    windows = [(a, b) for a, b in windows if a < viewing.end.time_s and b > viewing.start_s + soonest_s]
    if headline in traces:
        measures |= _headline(viewing, traces[headline], windows)
    if headline in PLAYBACK_MODELS and headline != fluidity.NAME:
        measures["mos_session"] = model_in(settings, headline).whole(viewing.playback(device=client.device))[1]
    if viewing.first_picture_s is None:
        return measures
    measures |= {
        "startup_s": viewing.first_picture_s - viewing.start_s,
        "freezes": len(freezes),
        "frozen_s": sum((freeze.length_s for freeze in freezes), 0.0),
        "bitrate_kbps": viewing.bitrate_kbps,
    }
    if windows:
        overlaps = (min(b, freeze.end_s) - max(a, freeze.start_s) for freeze in freezes for a, b in windows)
        measures["window_frozen_s"] = sum((max(0.0, overlap) for overlap in overlaps), 0.0)
    return measures | model_means(traces) | _damage_and_recovery(viewing, impaired)


def _headline(viewing: Viewing, scores: Sequence[Score], windows: Sequence[Window]) -> Measures:
    measures: Measures = {
        "mos_mean": fmean(point.mos for point in scores) if scores else NOTHING_PLAYED_MOS,
        "mos_min": min((point.mos for point in scores), default=NOTHING_PLAYED_MOS),
    }
    inside = [point.mos for point in scores if any(a <= point.time_s <= b for a, b in windows)]
    kept_waiting = windows and (viewing.first_picture_s is None or viewing.first_picture_s > windows[-1][1])
    if inside or kept_waiting:
        inside = inside or [NOTHING_PLAYED_MOS]
        measures |= {"window_mos_mean": fmean(inside), "window_mos_min": min(inside)}
    return measures


def _merged(windows: Sequence[Window]) -> list[Window]:
    merged: list[Window] = []
    for start_s, end_s in windows:
        merged.append((merged.pop()[0] if merged and start_s < merged[-1][1] else start_s, end_s))
    return merged


def _damage_and_recovery(viewing: Viewing, impaired: Sequence[Window]) -> Measures:
    since_s = max(viewing.start_s, impaired[0][0] if impaired else 0.0)
    damage_s = [time_s for time_s in (*(f.start_s for f in viewing.freezes), *viewing.damaged_s) if time_s >= since_s]
    if not damage_s:
        return {}
    measures: Measures = {"first_damage_s": min(damage_s) - since_s}
    last_bad_s = max([*damage_s, *(point.time_s for point in viewing.fluidity if point.score < fluidity.BEST)])
    good_s = next((point.time_s for point in viewing.fluidity if point.time_s > last_bad_s), None)
    if impaired and good_s is not None and impaired[-1][1] < viewing.end.time_s:
        measures["recovery_s"] = max(0.0, good_s - impaired[-1][1])
    return measures
