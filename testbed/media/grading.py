"""Measures a clip's VMAF on a sample of its frames."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice

import av

from testbed.media.clip import Clip
from testbed.media.comparing import Sample, sampled_vmaf
from testbed.media.grades import Grades, Size
from testbed.media.recipe import Recipe
from testbed.media.reference import reference_frames
from testbed.media.source import bars_pct, frame_rate
from testbed.media.stamp import without_stamp
from testbed.media.transcoding import frames_of
from testbed.scenario.media import PATTERN

# The most pixels to compare for each second of the clip: one frame in two seconds at 1080p.
_PIXELS_PER_S = 1_100_000
# Steps of this share of a turn spread the samples evenly over the places in a group of pictures.
GOLDEN = (math.sqrt(5) - 1) / 2


def can_grade() -> bool:
    return "libvmaf" in av.filter.filters_available


def grade(clip: Clip, size: Size) -> Grades:
    """Measure the clip against its source, with both at this size.

    Renditions of one source are sampled at the same times, so that chance does not change their order.
    """
    step_s = math.ceil(max(math.prod(size) / _PIXELS_PER_S, 2 / clip.recipe.fps))
    numbers = _sampled_frames(clip, step_s)
    scores = [round(vmaf, 2) for vmaf in sampled_vmaf(_samples(clip, numbers, size))]
    return Grades(step_s, scores, 0.0 if clip.recipe.source == PATTERN else bars_pct(clip.recipe.rendered))


def master_number(recipe: Recipe, number: int) -> int:
    """The number of the source's frame from which the clip's frame of this number was made."""
    return int(number * frame_rate(recipe.rendered) / frame_rate(recipe))


def _sampled_frames(clip: Clip, step_s: int) -> list[int]:
    """The number of one frame in each step. If there is a choice it is not the first, which has none before it."""
    fps = clip.recipe.fps
    last = len(clip.index.video) - 1
    numbers = []
    for step in range(math.ceil(clip.length_s / step_s - 1e-6)):
        length_s = min(step_s, clip.length_s - step * step_s)
        time_s = step * step_s + (step + 1) * GOLDEN % 1 * length_s
        numbers.append(min(last, max(1, math.ceil(time_s * fps))))
    return sorted(set(numbers))


def _samples(clip: Clip, numbers: list[int], size: Size) -> Iterator[Sample]:
    with_previous = [place for number in numbers for place in (max(0, number - 1), number)]
    references = reference_frames(clip.recipe, size, [master_number(clip.recipe, n) for n in with_previous])
    for frame in _decoded(clip, numbers):
        previous = next(references)
        reference = next(references)
        if clip.recipe.stamp is not None:
            previous, _ = without_stamp(previous, reference)
            frame, reference = without_stamp(frame, reference)
        yield Sample(frame, reference, previous)


def _decoded(clip: Clip, numbers: Iterable[int]) -> Iterator[av.VideoFrame]:
    frames, place = frames_of(clip, 0), 0
    for number in numbers:
        if number - number % clip.recipe.keyframe_pictures > place:
            frames, place = frames_of(clip, number), number
        yield next(islice(frames, number - place, None))
        place = number + 1
