"""The VMAF that cannot be known before a run: of frames that were damaged by loss, or that the server transcoded."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from statistics import fmean

from testbed.assessment.pictures.screen import Screen
from testbed.assessment.viewing import Viewing
from testbed.media.comparing import Sample, sampled_vmaf
from testbed.media.grades import Size, damage_size
from testbed.media.grading import GOLDEN, master_number
from testbed.media.reference import reference_frames
from testbed.quality.playback import Segment
from testbed.results.events import Picture

# The damaged frames of each second are sampled: as many as have these pixels, and two at least.
_PIXELS_PER_S = 800_000
_LEAST_SAMPLES = 2

_BySegment = Mapping[int, Sequence[Picture]]


def measured_segments(screen: Screen, viewing: Viewing, with_transcoded: bool) -> list[Segment]:
    """The segments, with `vmaf_vs_sent` where a frame was damaged. `with_transcoded` fills in a missing `vmaf`."""
    starts_s = [place.media_s for place in viewing.places]
    shown: defaultdict[int, list[Picture]] = defaultdict(list)
    for event in screen.events:
        if isinstance(event, Picture):
            shown[max(0, bisect_right(starts_s, event.media_s) - 1)].append(event)

    segments = list(viewing.segments)
    largest = max(((segment.width, segment.height) for segment in segments), key=math.prod)
    damage = _damage(screen, shown, damage_size(largest, screen.size))
    for number, segment in enumerate(segments):
        # A loss rate is pooled over several seconds, of which some may be intact.
        if number in damage or segment.loss_pct:
            segments[number] = replace(segment, vmaf_vs_sent=round(damage.get(number, 100.0), 2))
    if with_transcoded:
        ungraded = {number: frames for number, frames in shown.items() if segments[number].vmaf is None}
        for number, vmaf in _coding(screen, ungraded).items():
            segments[number] = replace(segments[number], vmaf=round(vmaf, 2))
    return segments


def _damage(screen: Screen, shown: _BySegment, size: Size) -> dict[int, float]:
    """The mean VMAF of each damaged segment against what was sent. An intact frame counts as 100."""
    most = max(_LEAST_SAMPLES, _PIXELS_PER_S // math.prod(size))
    damaged = {number: [frame for frame in frames if not frame.intact] for number, frames in shown.items()}
    chosen = [(number, frame) for number, frames in damaged.items() for frame in _spread(frames, most)]
    frames = [frame for _, frame in chosen]
    pairs = zip(screen.as_shown(frames), screen.as_sent(frames), strict=True)
    samples = (Sample(received, sent, previous) for received, (previous, sent) in pairs)

    scores: defaultdict[int, list[float]] = defaultdict(list)
    for (number, _), vmaf in zip(chosen, sampled_vmaf(samples, size), strict=True):
        scores[number].append(vmaf)
    return {
        number: 100 - (100 - fmean(found)) * len(damaged[number]) / len(shown[number])
        for number, found in scores.items()
    }


def _spread(frames: Sequence[Picture], most: int) -> list[Picture]:
    """Cut the frames into equal parts, and take the middle one of each."""
    count = min(most, len(frames))
    return [frames[(2 * part + 1) * len(frames) // (2 * count)] for part in range(count)]


def _coding(screen: Screen, shown: _BySegment) -> dict[int, float]:
    """The VMAF against the source of one frame of each segment, as it was sent."""
    chosen = [frames[int((number + 1) * GOLDEN % 1 * len(frames))] for number, frames in shown.items()]
    return dict(zip(shown, sampled_vmaf(_against_source(screen, chosen)), strict=True))


def _against_source(screen: Screen, frames: Sequence[Picture]) -> Iterator[Sample]:
    recipe = screen.clips[0].recipe
    count = len(screen.clips[0].index.video)
    sent = screen.as_sent(frames)
    places = [divmod(round(frame.media_s * recipe.fps), count) for frame in frames]
    # The source is read once for each time that the clip loops.
    for _, in_loop in groupby(places, lambda place: place[0]):
        numbers = [number for _, number in in_loop]
        with_previous = [master_number(recipe, n) for number in numbers for n in (max(0, number - 1), number)]
        references = reference_frames(recipe, screen.size, with_previous)
        for _ in numbers:
            previous = next(references)
            yield Sample(next(sent)[1], next(references), previous)
