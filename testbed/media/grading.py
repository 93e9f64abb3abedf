"""Measures a clip's VMAF on a sample of its pictures."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice, starmap
from statistics import fmean

import av
from av.video.reformatter import VideoReformatter

from testbed.media.clip import Clip
from testbed.media.comparing import compare
from testbed.media.converting import EXACT_BICUBIC
from testbed.media.encoding import originals
from testbed.media.grades import Grades, Size
from testbed.media.recipe import Recipe
from testbed.media.stamp import without_stamp
from testbed.media.transcoding import frames_of

# What may be compared for each second of the clip: these pixels, and this share of the source's. The sample then
# takes under half as long as the encoding.
_PIXELS, _SHARE = 300_000, 0.05
_MOST_KEPT_PIXELS = 150e6
# Steps of this share of a turn spread the samples evenly over the places in a group of pictures.
_GOLDEN = (math.sqrt(5) - 1) / 2


def can_grade() -> bool:
    return "libvmaf" in av.filter.filters_available


def sampled(recipe: Recipe, size: Size) -> tuple[int, list[int]]:
    """The seconds between samples, and the numbers of their pictures.

    A sample is two pictures in a row, since VMAF looks at the motion between them.
    """
    width, height, fps = recipe.master
    length_s = recipe.pictures / fps
    affordable_s = 2 * math.prod(size) / (_PIXELS + _SHARE * width * height * fps)
    step_s = math.ceil(max(affordable_s, 2 * width * height * length_s / _MOST_KEPT_PIXELS, 2 / recipe.fps))
    numbers = []
    for step in range(math.ceil(length_s / step_s)):
        first, end = (math.ceil(min(length_s, n * step_s) * recipe.fps - 1e-6) for n in (step, step + 1))
        number = first + int((step + 1) * _GOLDEN % 1 * max(0, end - first - 1))
        numbers += [number, number + 1]
    return step_s, numbers


def keeping(
    pictures: Iterable[av.VideoFrame], numbers: Collection[int], kept: dict[int, av.VideoFrame]
) -> Iterator[av.VideoFrame]:
    """Passes the pictures on, and keeps those that will be compared, so that the source is read only once."""
    for number, picture in enumerate(pictures):
        if number in numbers:
            kept[number] = picture
        yield picture


def grade(clip: Clip, size: Size, kept: Mapping[int, av.VideoFrame] | None = None) -> Grades:
    step_s, planned = sampled(clip.recipe, size)
    count = len(clip.index.video)
    # A source may end sooner than planned.
    numbers = [number for number in planned if number < count] or [0, 1][:count]
    wanted = set(numbers)
    references = (
        (kept[number] for number in numbers)
        if kept and wanted <= kept.keys()
        else (picture for number, picture in enumerate(originals(clip.recipe)) if number in wanted)
    )
    scaler = VideoReformatter()
    fitted = (scaler.reformat(picture, *size, interpolation=EXACT_BICUBIC, threads=1) for picture in references)
    pairs = zip(_decoded(clip, numbers), fitted, strict=False)
    found = compare(pairs if clip.recipe.stamp is None else starmap(without_stamp, pairs), ["vmaf"]).vmaf
    # The very first picture has none before it, and so counts as still.
    samples = [found[1:2] or found, *(found[n : n + 2] for n in range(2, len(found), 2))]
    return Grades(step_s, [round(fmean(sample), 2) for sample in samples])


def _decoded(clip: Clip, numbers: Iterable[int]) -> Iterator[av.VideoFrame]:
    frames, place = frames_of(clip, 0), 0
    for number in numbers:
        if number - number % clip.recipe.keyframe_pictures > place:
            frames, place = frames_of(clip, number), number
        yield next(islice(frames, number - place, None))
        place = number + 1
