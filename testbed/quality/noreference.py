"""Models that need no reference: two of Ries and others, that of Rossholm and Lövström, and a fitted one."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

CONTENT_CLASSES = {
    "news": (4.0317, 0, -44.9873, 0, -0.5752),
    "football": (1.3033, 0.0157, 0, 0.0828, 0),
    "cartoon": (4.3118, 0, -31.7755, 0.0604, 0),
    "panorama": (1.8094, 0.0337, 0, 0.0044, 0),
    "other": (1.0292, 0.0290, 0, 0, -1.6115),
}
# A constant; weights for mean QP, kbit per picture, frame rate, three shares of block sizes and vector length; a scale.
ROSSHOLM = {
    "psnr": (66.89, -0.92, -0.07, -0.03, -0.01, -0.09, -0.07, 0.01, 1),
    "ssim": (109.67, -0.46, 0.16, -0.03, -0.38, 0.26, 0.49, -0.03, 0.01),
    "vssim": (112.76, -0.52, 0.10, -0.01, -0.33, 0.19, 0.41, -0.01, 0.01),
    "vssim_modified": (111.74, -0.48, 0, 0, -0.33, 0.17, 0.32, 0.37, 0.01),
    "ntia_vqm": (66.13, -0.66, 1.23, 0.39, -0.82, 1.34, -1.61, 0.41, 0.01),
    "pevq": (55.94, -0.92, 0.14, -0.21, -0.07, 0.23, 0.26, -0.26, 0.1),
}
FEATURES = ("blur", "blockiness", "slice_edges", "ammf")
FRAME_RATE_TERMS = ("a1", "a2", "a3", "a4")
DIRECTIONS = 36
_CIF_PIXELS, _LOW_KBPS = 352 * 288, 200


@dataclass(slots=True)
class Tally:
    """Sums over pictures. Vectors are in pixels, and count by the 8×8 blocks that they move."""

    width: int = 0
    height: int = 0
    pictures: int = 0
    seconds: float = 0.0
    bits: float = 0.0
    blur: float = 0.0
    blockiness: float = 0.0
    slice_edges: float = 0.0
    with_qp: int = 0
    qp: float = 0.0
    predicted: int = 0
    longest: float = 0.0
    blocks: float = 0.0
    blocks_in_16x16: float = 0.0
    blocks_in_smaller: float = 0.0
    length: float = 0.0
    length_squared: float = 0.0
    directions: NDArray[np.float64] = field(default_factory=lambda: np.zeros(DIRECTIONS))

    def add(self, other: "Tally") -> None:
        self.width, self.height = other.width, other.height
        for name in self.__slots__[2:]:
            setattr(self, name, getattr(self, name) + getattr(other, name))

    @property
    def fps(self) -> float:
        return self.pictures / self.seconds

    @property
    def kbps(self) -> float:
        return self.bits / self.seconds / 1000

    def features(self) -> dict[str, float | None]:
        """AMMF is Lu's mean, over pictures, of the longest motion vector."""
        means: dict[str, float | None] = {name: getattr(self, name) / self.pictures for name in FEATURES[:3]}
        return means | {"ammf": self.longest / self.predicted if self.predicted else None, "fps": self.fps}


def ries_content(tally: Tally, content: str) -> float | None:
    a, b, c, d, e = CONTENT_CLASSES[content]
    return _on_scale(a + b * tally.kbps + c / tally.kbps + d * tally.fps + e / tally.fps) if tally.bits else None


def ries_motion(shot: Tally) -> float | None:
    """Ours: directions are 10° wide, and U is a share of the vectors that are not zero."""
    if not (vectors := shot.blocks_in_16x16 + shot.blocks_in_smaller):
        return None
    moving = float(shot.directions.sum())
    z, v, s, u = 100 * (1 - moving / vectors), 0.0, 0.0, 100.0
    if moving:
        mean = shot.length / moving
        v, u = 100 * mean / shot.width, 100 * float(shot.directions.max()) / moving
        s = 100 * math.sqrt(max(0.0, shot.length_squared / moving - mean**2)) / mean
    motion = 0.0089 * z - 0.05914 * s**0.783 - 0.455 * v**2 - 0.05272 * math.log(u) + 0.008441 * s * v
    return _on_scale(4.631 + 0.008966 * shot.kbps + motion)


def rossholm(tally: Tally, unit_bits: float = 1000) -> dict[str, float]:
    """Empty without QP and vectors. FFmpeg tells of no block under 8×8, so that share is 0."""
    if not tally.with_qp or not (vectors := tally.blocks_in_16x16 + tally.blocks_in_smaller):
        return {}
    shares = 100 * tally.blocks_in_16x16 / tally.blocks, 100 * tally.blocks_in_smaller / tally.blocks, 0
    values = (
        1,
        tally.qp / tally.with_qp,
        tally.bits / tally.pictures / unit_bits,
        tally.fps,
        *shares,
        tally.length / vectors,
    )
    return {name: row[-1] * float(np.dot(row[:-1], values)) for name, row in ROSSHOLM.items()}


def from_features(features: Mapping[str, float | None], weights: Mapping[str, float]) -> float | None:
    """A linear mix, less Lu's term for a frame rate under 30. None if a feature that it needs is missing."""
    if features["ammf"] is None and any(weights.get(name) for name in ("ammf", "a2", "a4")):
        return None
    return _on_scale(unclipped(features, weights))


def unclipped(features: Mapping[str, float | None], weights: Mapping[str, float]) -> float:
    mos = weights.get("constant", 0.0) + sum(weights.get(name, 0.0) * (features[name] or 0.0) for name in FEATURES)
    a1, a2, a3, a4 = (weights.get(name, 0.0) for name in FRAME_RATE_TERMS)
    ammf, short = features["ammf"] or 0.0, math.log10(30 / min(30.0, features["fps"] or 30.0))
    return mos - float((a1 + a2 * ammf) * short ** min(10.0, max(0.1, a3 + a4 * ammf)))


def outside_range(tally: Tally, damaged: bool) -> Iterator[str]:
    """Why the three published models should not be trusted here. Ours: where low bit rates end."""
    if tally.width * tally.height > _CIF_PIXELS:
        yield "the picture is larger than CIF"
    if tally.kbps > _LOW_KBPS:
        yield f"the bit rate is over {_LOW_KBPS} kbit/s"
    if damaged:
        yield "pictures were lost or damaged"


def _on_scale(mos: float) -> float:
    return min(5.0, max(1.0, mos))
