"""Everything that decides the bytes of an encoded clip."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from typing import Any

AUDIO_HZ = 32_000
# The first method read a video file otherwise, and left its clips untagged. The next reads as today's does and tags
# nothing: where its clip has a stored run's hash, the two readers gave the same pictures.
FIRST_METHOD, UNTAGGED_METHOD, METHOD = 2, 3, 4
OUTDATED = "an earlier version read the source video otherwise, and its pictures cannot be made again"


@dataclass(frozen=True, slots=True)
class Recipe:
    """`pictures` is a ceiling: a source may end sooner. `method` goes up whenever the same recipe gives other bytes.

    `master` is the width, height and frame rate at which the source is rendered. Every rung of a ladder is that same
    picture, stretched and thinned to its own, and `pictures` counts the master's. `variant` tells patterns apart.
    With a `stamp`, each picture tells its own number and that, which is its rung from 0, the lowest.
    """

    source: str
    source_sha256: str
    codec: str
    width: int
    height: int
    fps: float
    bitrate_bps: float
    vbv_s: float
    keyframe_pictures: int
    audio_bps: float
    pictures: int
    encoder: str
    master: tuple[int, int, float]
    b_frames: int = 0
    variant: int = 0
    method: int = METHOD
    stamp: int | None = None

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Recipe":
        return cls(**{**data, "master": tuple(data["master"])})

    @property
    def is_outdated(self) -> bool:
        """Whether its pictures came from a file by another reader, so that they cannot be made from the recipe."""
        return self.method <= FIRST_METHOD and bool(self.source_sha256)

    @property
    def is_tagged(self) -> bool:
        return self.method > UNTAGGED_METHOD

    @property
    def pixel_shape(self) -> Fraction:
        return Fraction(self.master[0] * self.height, self.master[1] * self.width).limit_denominator(10_000)

    @property
    def rendered(self) -> "Recipe":
        """The same at the master's size and rate."""
        return replace(self, width=self.master[0], height=self.master[1], fps=self.master[2])

    @property
    def key(self) -> str:
        """The same for the same content, wherever the source file lies."""
        told = {name: value for name, value in asdict(self).items() if value is not None}
        return hashlib.sha256(json.dumps(told | {"source": ""}).encode()).hexdigest()[:24]
