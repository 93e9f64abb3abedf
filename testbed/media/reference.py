"""VMAF's reference: the source as it would look on the viewer's screen, had it not been scaled down or encoded."""

from collections.abc import Iterator, Sequence

import av
from av.video.reformatter import VideoReformatter

from testbed.errors import InputError
from testbed.media import pattern, source
from testbed.media.converting import EXACT_BICUBIC
from testbed.media.grades import Size
from testbed.media.recipe import OUTDATED, Recipe
from testbed.scenario.media import PATTERN


def reference_frames(recipe: Recipe, size: Size, numbers: Sequence[int] | None = None) -> Iterator[av.VideoFrame]:
    """The source's frames at this size: all of them, or those with these numbers, which must not decrease.

    They hold all the detail that the size can show, whatever the size of the ladder's largest rendition.
    """
    if recipe.is_outdated:
        raise InputError(OUTDATED, "use the version that made the run, or make the run again", recipe.source)
    wanted = None if numbers is None else set(numbers)
    if recipe.source == PATTERN:
        frames = _of_pattern(recipe.rendered, size, wanted)
    else:
        frames = source.pictures(recipe.rendered, size, wanted)
    if numbers is None:
        yield from frames
        return
    last_number = None
    for number in numbers:
        if number != last_number:
            frame = next(frames)
            last_number = number
        yield frame


def _of_pattern(recipe: Recipe, size: Size, wanted: set[int] | None) -> Iterator[av.VideoFrame]:
    scaler = VideoReformatter()
    detail = pattern.finer_detail((recipe.width, recipe.height), size)
    for frame in pattern.pictures(recipe, wanted):
        scaled = scaler.reformat(frame, *size, interpolation=EXACT_BICUBIC, threads=1)
        yield scaled if detail is None else pattern.with_detail(scaled, detail)
