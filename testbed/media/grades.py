"""A clip's VMAF over its length, measured once on a sample of its pictures, and kept beside it in the cache."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean
from uuid import uuid4

from testbed.media.recipe import Recipe

Size = tuple[int, int]
# VMAF's model was trained for this screen.
_FULL_SCREEN = 1920, 1080
_LEAST_SIDE = 32


@dataclass(frozen=True, slots=True)
class Grades:
    """A value for each `step_s` of the clip. The last holds to its end."""

    step_s: int
    vmaf: list[float]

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
    return folder / "vmaf-{}x{}.json".format(*size)


def graded_size(recipe: Recipe, screen: str | Size) -> Size:
    return size_on(screen, *recipe.master[:2])


def size_on(screen: str | Size, width: float, height: float) -> Size:
    """That at which a picture is seen on this `screen`, up to the pixels of a full screen."""
    box = (width, height) if screen == "native" else _FULL_SCREEN if isinstance(screen, str) else screen
    scale = min(box[0] / width, box[1] / height, math.sqrt(math.prod(_FULL_SCREEN) / (width * height)))
    return max(_LEAST_SIDE, round(width * scale / 2) * 2), max(_LEAST_SIDE, round(height * scale / 2) * 2)
