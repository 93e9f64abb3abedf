"""What the testbed's own media looks like: the VMAF of what played, and the best that could have."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from testbed.assessment.viewing import Viewing
from testbed.media import cache
from testbed.media.clip import Clip
from testbed.media.grades import Grades, Size, graded_size
from testbed.media.recipe import OUTDATED, Recipe
from testbed.quality.playback import Segment
from testbed.results.rows import Adaptation
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings


class Rung(NamedTuple):
    """Without a `folder`, the clip is gone and cannot be made again."""

    recipe: Recipe
    folder: Path | None


@dataclass(frozen=True, slots=True)
class _Known:
    """`bytes` are those of each picture."""

    recipe: Recipe
    bytes: list[int]
    grades: Grades | None


class Ladder:
    """As one client sees it. The rungs are from the top down."""

    def __init__(self, rungs: Sequence[Rung], settings: Settings, client: Client) -> None:
        self._settings, self._client = settings, client
        self._rungs = [_known(rung, graded_size(rung.recipe, client.screen)) for rung in rungs]
        top, folders = self._rungs[0], [rung.folder for rung in rungs if rung.folder]
        self.size = top.recipe.master[:2]
        self.graded = all(rung.grades for rung in self._rungs)
        self.why_ungraded = OUTDATED if top.recipe.is_outdated else "the source video is gone or FFmpeg lacks libvmaf"
        self._loop_s = len(top.bytes) / top.recipe.fps
        if settings.server.row.manifest and folders:
            from testbed.media.packaging import loop_s

            self._loop_s = float(loop_s(list(map(Clip, folders))))

    def graded_segments(self, viewing: Viewing, changes: Sequence[Adaptation]) -> list[Segment]:
        """`changes` are those of the rate. What a server transcoded was never measured."""
        if self._client.over_http:
            steps = [rung.grades for rung in reversed(self._rungs)]
        else:
            by_rate = {round(rung.recipe.bitrate_bps): rung.grades for rung in self._rungs}
            top, thins = self._rungs[0].grades, self._settings.server.adaptation == "thin"
            steps = [top, *(top if thins else by_rate.get(round(change.bitrate_kbps * 1000)) for change in changes)]
        return [
            replace(segment, vmaf=grades.over(place.media_s, segment.duration_s, self._loop_s))
            if self.graded and 0 <= place.step < len(steps) and (grades := steps[place.step])
            else segment
            for segment, place in zip(viewing.segments, viewing.places, strict=True)
        ]

    def best_segments(self, length_s: float) -> list[Segment]:
        """The top rung from its start, with its bit rate told as this client's player would."""
        top, over_http = self._rungs[0], self._client.over_http
        recipe, step_s = top.recipe, self._settings.media.segment_s if self._settings.server.row.manifest else 1.0
        whole_kbps, segments = self._kbps(0.0, length_s), []
        for start_s in (number * step_s for number in range(math.ceil(length_s / step_s))):
            span_s = min(step_s, length_s - start_s)
            kbps = self._kbps(start_s, step_s) if over_http else whole_kbps
            vmaf = top.grades.over(start_s, span_s, self._loop_s) if top.grades and self.graded else None
            segments.append(Segment(span_s, kbps, recipe.width, recipe.height, recipe.fps, recipe.codec, vmaf))
        return segments

    def _kbps(self, start_s: float, length_s: float) -> float:
        recipe, sizes = self._rungs[0].recipe, self._rungs[0].bytes
        if not sizes:
            return recipe.bitrate_bps / 1000
        first, count = round(start_s * recipe.fps), max(1, round(length_s * recipe.fps))
        looped = min(len(sizes), max(1, round(self._loop_s * recipe.fps)))
        return sum(sizes[number % looped] for number in range(first, first + count)) / count * recipe.fps / 125


@lru_cache(maxsize=64)
def _known(rung: Rung, size: Size) -> _Known:
    if not rung.folder:
        return _Known(rung.recipe, [], None)
    sizes = [length for _, length in Clip(rung.folder).index.video]
    return _Known(rung.recipe, sizes, cache.grades_of(rung.folder, rung.recipe, size))
