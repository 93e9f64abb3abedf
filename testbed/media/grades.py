"""A clip's VMAF over its length, measured once on a sample of its pictures, and kept beside it in the cache."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean
from uuid import uuid4

from testbed.media.recipe import Recipe
from testbed.quality.playback import FULL_SCREEN

Size = tuple[int, int]
# Goes up whenever the same clip would get other grades.
_METHOD = 2
_LEAST_SIDE = 32
# The size of the video on which viewers rated damage.
_RATED_DAMAGE_SIZE = (1280, 720)


@dataclass(frozen=True, slots=True)
class Grades:
    """A value for each `step_s` of the clip. The last holds to its end. Black bars take `bars_pct` of each frame."""

    step_s: int
    vmaf: list[float]
    bars_pct: float = 0.0

    def over(self, start_s: float, length_s: float, loop_s: float) -> float:
        """The mean over this stretch of a stream in which the clip starts again every `loop_s`."""
        count = max(1, round(length_s))
        places = (int((start_s + (n + 0.5) * length_s / count) % loop_s / self.step_s) for n in range(count))
        return round(fmean(self.vmaf[min(place, len(self.vmaf) - 1)] for place in places), 2)

    def write(self, folder: Path, size: Size) -> None:
        unfinished = folder / f".{uuid4().hex}.part"
        try:
            unfinished.write_text(json.dumps(asdict(self)), encoding="utf-8")
            unfinished.replace(grades_file(folder, size))
        finally:
            unfinished.unlink(missing_ok=True)

    @classmethod
    def read(cls, folder: Path, size: Size) -> "Grades | None":
        try:
            return cls(**json.loads(grades_file(folder, size).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return None


def grades_file(folder: Path, size: Size) -> Path:
    return folder / f"vmaf{_METHOD}-{size[0]}x{size[1]}.json"


def graded_size(recipe: Recipe, screen: Size) -> Size:
    return size_on(screen, *recipe.master[:2])


def damage_size(video: Size, screen: Size) -> Size:
    """The size at which concealed loss is measured: the video's own, unless the screen or 720p is smaller."""
    return min(size_on(video, *video), size_on(screen, *video), size_on(_RATED_DAMAGE_SIZE, *video), key=math.prod)


def size_on(screen: Size, width: float, height: float) -> Size:
    """The size at which a frame of this shape is seen on the screen, up to the 1080p that VMAF was trained for."""
    scale = min(screen[0] / width, screen[1] / height, math.sqrt(math.prod(FULL_SCREEN) / (width * height)))
    return max(_LEAST_SIDE, round(width * scale / 2) * 2), max(_LEAST_SIDE, round(height * scale / 2) * 2)
