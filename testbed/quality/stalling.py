"""Models that see nothing but stalls: VsQM of Rodríguez and others (2012), and the baselines of Hoßfeld and of Mok."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar

from testbed.quality.fluidity import Score
from testbed.quality.playback import NOTHING_PLAYED_MOS, Playback, Stall, moments


@dataclass(frozen=True)
class StallModel(ABC):
    """Each point of its trace is over all that has played so far."""

    name: ClassVar[str]
    period_s: float = 1.0

    @abstractmethod
    def rate(self, length_s: float, loading_s: float, pauses: Sequence[Stall]) -> tuple[float, float]:
        """The score and the MOS."""

    def trace(self, playback: Playback) -> list[Score]:
        loading_s, found = playback.loading_s, moments(playback, self.period_s)
        return [Score(time_s, self.name, *self.rate(length_s, loading_s, pauses)) for time_s, length_s, pauses in found]

    def whole(self, playback: Playback) -> tuple[float | None, float]:
        if not playback.length_s:
            return None, NOTHING_PLAYED_MOS
        return self.rate(playback.length_s, playback.loading_s, playback.pauses)


@dataclass(frozen=True)
class VsqmWeights:
    """Ours: C is 5, since the published value was not available."""

    c: float = 5.0
    w1: float = 1.3822
    w2: float = 1.2622
    w3: float = 1.0568
    w4: float = 0.9875


def paused_shares(length_s: float, pauses: Sequence[Stall]) -> list[float]:
    """N·L ÷ T for each quarter of the media. A pause on a border belongs to the later one."""
    shares = [0.0] * 4
    for pause in pauses:
        shares[min(3, int(pause.position_s * 4 / length_s + 1e-9))] += pause.duration_s * 4 / length_s
    return shares


@dataclass(frozen=True)
class Vsqm(StallModel):
    """Its score is the damage: 0 for none."""

    name, bounds = "vsqm", dict.fromkeys(asdict(VsqmWeights()), (0, 1e6))
    period_s: float = 30.0
    weights: VsqmWeights = VsqmWeights()

    def rate(self, length_s: float, loading_s: float, pauses: Sequence[Stall]) -> tuple[float, float]:
        w = self.weights
        score = sum(map(math.prod, zip(paused_shares(length_s, pauses), (w.w1, w.w2, w.w3, w.w4), strict=True)))
        return score, self.to_mos(score)

    def to_mos(self, score: float) -> float:
        return min(5.0, max(1.0, self.weights.c * math.exp(-score)))


class Hossfeld(StallModel):
    name = "hossfeld"

    def rate(self, length_s: float, loading_s: float, pauses: Sequence[Stall]) -> tuple[float, float]:
        mos = 3.5 * math.exp(-0.15 * sum(pause.duration_s for pause in pauses) - 0.19 * len(pauses)) + 1.5
        return mos, mos


class Mok(StallModel):
    name = "mok"

    def rate(self, length_s: float, loading_s: float, pauses: Sequence[Stall]) -> tuple[float, float]:
        mean_s = sum(pause.duration_s for pause in pauses) / max(1, len(pauses))
        loading = bisect_left((0, 1, 5), loading_s)
        frequency = bisect_left((0, 0.02, 0.15), len(pauses) / length_s)
        mos = 4.23 - 0.0672 * loading - 0.742 * frequency - 0.106 * bisect_left((0, 5, 10), mean_s)
        return mos, mos
