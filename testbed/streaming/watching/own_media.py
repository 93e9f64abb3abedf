"""The testbed's own clips, by which a watcher knows what it has seen."""

import math
from collections.abc import Sequence
from itertools import accumulate

from testbed.media.clip import Index
from testbed.results.events import Segment


class OwnMedia:
    """Rungs count from 0, the lowest. The stream begins again every `loop_s`, and is told in steps of `segment_s`."""

    def __init__(self, indexes: Sequence[Index], loop_s: float, segment_s: float) -> None:
        self.recipes, self.loop_s, self.segment_s = [index.recipe for index in indexes], loop_s, segment_s
        self._totals = [
            [0, *accumulate(size for _, size in index.video[: max(1, round(loop_s * index.recipe.fps))])]
            for index in indexes
        ]

    def segment(self, rung: int, media_s: float) -> Segment:
        recipe, start_s = self.recipes[rung], math.floor(media_s / self.segment_s + 1e-4) * self.segment_s
        kbps = round(self._kbps(rung, start_s, self.segment_s), 3)
        return Segment(0.0, start_s, self.segment_s, rung, kbps, recipe.width, recipe.height, recipe.fps, recipe.codec)

    def media_s(self, rung: int, number: int, numbers: int, after_s: float, least_s: float = 0.0) -> float:
        """The first time from about `after_s` on of a picture whose number, counted up to `numbers`, is this."""
        fps = self.recipes[rung].fps
        loops, place_s = divmod(max(least_s, after_s - min(0.5, self.loop_s / 4)), self.loop_s)
        least = math.ceil(place_s * fps - 1e-4)
        found = least + (number - least) % numbers
        if found >= len(self._totals[rung]) - 1:
            loops, found = loops + 1, number
        return loops * self.loop_s + found / fps

    def rung_of(self, seen: Segment) -> int | None:
        """Of those with its size, the one whose bytes at that place come nearest.

        `seen` must span all that its bit rate was measured over, since a keyframe can be half of the bytes.
        """
        size = seen.width, seen.height
        fitting = [n for n, recipe in enumerate(self.recipes) if (recipe.width, recipe.height) == size]

        def distance(rung: int) -> float:
            return abs(math.log(self._kbps(rung, seen.media_s, seen.duration_s) / max(1e-3, seen.bitrate_kbps)))

        return min(fitting, key=distance, default=None)

    def _kbps(self, rung: int, start_s: float, length_s: float) -> float:
        totals, fps = self._totals[rung], self.recipes[rung].fps
        first, count = round(start_s * fps), max(1, round(length_s * fps))

        def until(number: int) -> int:
            loops, place = divmod(number, len(totals) - 1)
            return loops * totals[-1] + totals[place]

        return (until(first + count) - until(first)) / count * fps / 125
