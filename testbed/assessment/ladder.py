"""What the testbed's own media looks like on a viewer's screen: the VMAF of what played, and of what could have."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from testbed.assessment.viewing import Viewing
from testbed.media import cache
from testbed.media.clip import Clip
from testbed.media.grades import Grades, Size, graded_size
from testbed.media.recipe import Recipe
from testbed.quality.playback import Segment
from testbed.results.rows import Adaptation
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings


class Rung(NamedTuple):
    """A rendition, and the folder of its clip."""

    recipe: Recipe
    folder: Path

    def clip(self) -> Clip:
        """In the cache, a clip names the source as it lay when it was encoded. This one names it as it lies now."""
        clip = Clip(self.folder)
        clip.recipe = self.recipe
        return clip


class Ladder:
    """The renditions, from the top down, as one client sees them. They are `graded` unless FFmpeg lacks libvmaf."""

    def __init__(self, rungs: Sequence[Rung], settings: Settings, client: Client, screen: Size) -> None:
        self._settings = settings
        self._client = client
        self._recipes = [rung.recipe for rung in rungs]
        self._grades = [_grades_of(rung, graded_size(rung.recipe, screen)) for rung in rungs]
        self._loop_s = _loop_s(tuple(rungs), bool(settings.server.row.manifest))
        self._bars_pct = self._grades[0].bars_pct if self._grades[0] else 0.0
        self.graded = all(self._grades)

    def graded_segments(self, viewing: Viewing, changes: Sequence[Adaptation]) -> list[Segment]:
        """The segments that played, with their VMAF. Those that a server transcoded at one of `changes` have none."""
        top = self._grades[0]
        if self._client.over_http:
            steps = self._grades[::-1]
        elif self._settings.server.adaptation == "thin":
            steps = [top] * (len(changes) + 1)
        else:
            rates_bps = (round(recipe.bitrate_bps) for recipe in self._recipes)
            by_rate = dict(zip(rates_bps, self._grades, strict=True))
            steps = [top, *(by_rate.get(round(change.bitrate_kbps * 1000)) for change in changes)]
        segments = []
        for segment, place in zip(viewing.segments, viewing.places, strict=True):
            grades = steps[place.step] if 0 <= place.step < len(steps) else None
            segments.append(self._graded(segment, grades, place.media_s))
        return segments

    def renditions(self, length_s: float) -> list[list[Segment]]:
        """Each rendition as it would play from its start."""
        step_s = self._settings.media.segment_s if self._settings.server.row.manifest else 1.0
        starts_s = [number * step_s for number in range(math.ceil(length_s / step_s))]
        spans = [(start_s, min(step_s, length_s - start_s)) for start_s in starts_s]
        found = []
        for recipe, grades in zip(self._recipes, self._grades, strict=True):
            form = recipe.bitrate_bps / 1000, recipe.width, recipe.height, recipe.fps, recipe.codec
            found.append([self._graded(Segment(span_s, *form), grades, start_s) for start_s, span_s in spans])
        return found

    def _graded(self, segment: Segment, grades: Grades | None, start_s: float) -> Segment:
        vmaf = grades.over(start_s, segment.duration_s, self._loop_s) if grades else None
        return replace(segment, vmaf=vmaf, bars_pct=self._bars_pct or None)


@lru_cache(maxsize=64)
def _grades_of(rung: Rung, size: Size) -> Grades | None:
    return cache.grades_of(rung.folder, rung.recipe, size)


@lru_cache(maxsize=64)
def _loop_s(rungs: tuple[Rung, ...], is_packaged: bool) -> float:
    if not is_packaged:
        return rungs[0].clip().length_s
    from testbed.media.packaging import loop_s

    return float(loop_s([rung.clip() for rung in rungs]))
