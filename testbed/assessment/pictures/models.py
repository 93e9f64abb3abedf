"""The picture models: each a function of what was seen in one pass over a viewer's pictures."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import NamedTuple

from testbed.assessment.models import weights_in
from testbed.assessment.viewing import Viewing
from testbed.media.comparing import Comparison
from testbed.quality import features, fluidity, fullreference, noreference
from testbed.quality.changes import Shots
from testbed.quality.noreference import Tally
from testbed.scenario.schema import Settings

_PSNR_TO_MOS, _SSIM_TO_MOS = partial(fullreference.to_mos, "psnr"), partial(fullreference.to_mos, "ssim")


class Rated(NamedTuple):
    """`points` are (time, score). A `mean` is over every picture; without one, that of the points is taken."""

    points: Iterable[tuple[float, float]]
    to_mos: Callable[[float], float] = fluidity.to_mos
    mean: float | None = None


@dataclass(frozen=True, slots=True)
class Seen:
    """The lists go with `times_s`. A picture that is still the same has no `blockiness`."""

    settings: Settings
    viewing: Viewing
    times_s: list[float]
    blockiness: list[float | None]
    compared: Comparison
    shots: Shots

    def by_period(
        self, values: Sequence[float | None], pool: Callable[[Sequence[float]], float] = fmean
    ) -> list[tuple[float, float]]:
        periods, period_s = defaultdict(list), self.settings.fluidity.period_s
        for time_s, value in zip(self.times_s, values, strict=True):
            if value is not None:
                periods[min(self.viewing.end.time_s, round(math.ceil(time_s / period_s) * period_s, 6))].append(value)
        return [(time_s, pool(some)) for time_s, some in periods.items()]

    def by_shot(self, rate: Callable[[Tally], float | None]) -> list[tuple[float, float]]:
        scores, starts_s = list(map(rate, self.shots.tallies)), self.shots.starts_s
        points = ((p.time_s, scores[max(0, bisect_right(starts_s, p.time_s) - 1)]) for p in self.viewing.fluidity)
        return [(time_s, score) for time_s, score in points if score is not None]


def psnr(seen: Seen) -> Rated:
    points = seen.by_period(seen.compared.mse, lambda some: fullreference.psnr_db(fmean(some)))
    return Rated(points, _PSNR_TO_MOS, fullreference.psnr_db(fmean(seen.compared.mse)))


def ssim(seen: Seen) -> Rated:
    return Rated(seen.by_period(seen.compared.ssim), _SSIM_TO_MOS, fmean(seen.compared.ssim))


def vmaf(seen: Seen) -> Rated:
    return Rated(seen.by_period(seen.compared.vmaf), mean=fmean(seen.compared.vmaf))


def blockiness(seen: Seen) -> Rated:
    return Rated(seen.by_period(seen.blockiness, lambda some: features.blockiness_score(fmean(some))))


def ries_content(seen: Seen) -> Rated:
    return Rated(seen.by_shot(partial(noreference.ries_content, content=seen.settings.media.content)), float)


def ries_motion(seen: Seen) -> Rated:
    return Rated(seen.by_shot(noreference.ries_motion), float)


def rossholm(seen: Seen) -> Rated:
    return Rated(seen.by_shot(lambda shot: noreference.rossholm(shot).get("psnr")), _PSNR_TO_MOS)


def fitted(seen: Seen) -> Rated:
    weights = weights_in(seen.settings, "features")
    return Rated(seen.by_shot(lambda shot: noreference.from_features(shot.features(), weights)), float)
