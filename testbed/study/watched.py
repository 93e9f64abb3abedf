"""What a subject saw of a clip: the facts that go with their vote, and what makes it invalid."""

from dataclasses import dataclass, field, replace

from testbed.media.grades import Grades
from testbed.quality.playback import Playback, Segment
from testbed.results.playbacks import playback_from, playback_json
from testbed.study.stimuli import Facts
from testbed.study.validity import RATED, RATED_EARLY, Fault, PageRecord, prepared_faults


@dataclass(frozen=True, slots=True)
class Watched:
    """One play. It `is_complete` if it ran to its end, or until the subject chose to rate it."""

    facts: Facts = field(default_factory=dict)
    faults: tuple[Fault, ...] = ()
    is_complete: bool = True


def watched_prepared(made: Facts, record: PageRecord) -> Watched:
    """Judges an uninterrupted play of the prepared stimulus that `made` describes."""
    faults = tuple(prepared_faults(record, made["duration_s"]))
    position_s = record.samples[-1].position_s
    whole = playback_from(made["playback"])
    if record.stop != RATED or position_s >= made["duration_s"]:
        return Watched(amount_watched(whole, whole.length_s), faults, position_s > 0)
    seen = _first_part(whole, position_s)
    if seen.segments and made.get("vmaf_series"):
        segment = with_vmaf(seen.segments[0], made["vmaf_series"][0], 0.0, whole.length_s)
        seen = replace(seen, segments=(segment,))
    facts = amount_watched(seen, whole.length_s) | {
        "playback": playback_json(seen),
        "freezes": len(seen.stalls),
        "frozen_s": sum(stall.duration_s for stall in seen.stalls),
    }
    if len(seen.stalls) < len(whole.stalls):
        text = f"the subject stopped at {position_s:.1f} s, after {len(seen.stalls)} of {len(whole.stalls)} freezes"
        faults += (Fault(RATED_EARLY, text),)
    return Watched(facts, faults, position_s > 0)


def amount_watched(seen: Playback, media_s: float) -> Facts:
    """The time that the subject watched, with its waits, and the share of the `media_s` that they saw."""
    watched_s = seen.length_s + sum(stall.duration_s for stall in seen.stalls)
    share = min(1.0, seen.length_s / media_s) if media_s else 1.0
    return {"watched_s": round(watched_s, 3), "watched_pct": round(100 * share, 1)}


def with_vmaf(segment: Segment, series: Facts, start_s: float, clip_s: float) -> Segment:
    """The segment with the VMAF of its own stretch of a clip. `series` is an item of a note's `vmaf_series`."""
    grades = Grades(**series)
    return replace(segment, vmaf=grades.over(start_s, segment.duration_s, clip_s), bars_pct=grades.bars_pct or None)


def _first_part(playback: Playback, watched_s: float) -> Playback:
    """The playback as far as it had come after `watched_s` on the viewer's clock."""
    stalls = []
    stalled_s = 0.0
    for stall in sorted(playback.stalls, key=lambda stall: stall.position_s):
        left_s = watched_s - stalled_s - stall.position_s
        if left_s <= 0:
            break
        stalls.append(replace(stall, duration_s=round(min(stall.duration_s, left_s), 6)))
        stalled_s += stalls[-1].duration_s
    segments = []
    left_s = watched_s - stalled_s
    for segment in playback.segments:
        if left_s > 0:
            segments.append(replace(segment, duration_s=round(min(segment.duration_s, left_s), 6)))
        left_s -= segment.duration_s
    return replace(playback, segments=tuple(segments), stalls=tuple(stalls))
