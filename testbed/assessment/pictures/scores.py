"""The picture models' traces for one viewer."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

import av

from testbed.assessment.pictures.moments import Moment, WorstMoments
from testbed.assessment.pictures.screen import Screen
from testbed.assessment.viewing import Viewing
from testbed.media.comparing import compare
from testbed.media.examining import examine, luma_of
from testbed.quality import features, fullreference, noreference
from testbed.quality.changes import Shots
from testbed.quality.fluidity import Score
from testbed.quality.noreference import Tally
from testbed.results.rows import PictureScore
from testbed.results.weights import read_weights
from testbed.scenario.models import FULL_REFERENCE, PUBLISHED_NO_REFERENCE
from testbed.scenario.schema import Settings


@dataclass
class PictureScores:
    """`means` are over every picture, where a trace has only a point for each period."""

    traces: dict[str, list[Score]] = field(default_factory=dict)
    means: dict[str, float] = field(default_factory=dict)
    pictures: list[PictureScore] = field(default_factory=list)
    moments: list[Moment] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def score_pictures(screen: Screen, viewing: Viewing, settings: Settings, names: Sequence[str]) -> PictureScores:
    """One pass over the pictures serves every model."""
    found, worst, shots = PictureScores({name: [] for name in names}), WorstMoments(), Shots()
    ticks: list[tuple[float, float, float, float | None]] = []
    ratios: list[tuple[float, float]] = []
    examined = bool(set(names) - set(FULL_REFERENCE))

    def pairs() -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
        for tick in screen.ticks():
            shown = tick.shown
            ticks.append((tick.time_s, tick.media_s, shown.media_s, shown.duration_s if tick.fresh else None))
            if examined and tick.fresh:
                tally = examine(shown.frame, shown.duration_s, shown.bytes)
                shots.see(tick.time_s, features.block_means(luma_of(shown.frame)), tally)
                ratios.append((tick.time_s, tally.blockiness))
            worst.see(tick)
            yield shown.frame, tick.source

    measures = {"psnr", *names} | ({"vmaf"} if "combined" in names else set())
    compared = compare(pairs(), measures)
    if not ticks:
        return found
    times_s, period_s = [time_s for time_s, *_ in ticks], settings.fluidity.period_s
    columns = {"psnr": compared.mse, "ssim": compared.ssim, "vmaf": compared.vmaf}
    for name, values in ((name, values) for name, values in columns.items() if name in names):
        pool = (lambda some: fullreference.psnr_db(fmean(some))) if name == "psnr" else fmean
        found.traces[name] = _by_period(
            name, list(zip(times_s, values, strict=True)), period_s, viewing.end.time_s, pool
        )
        found.means[name] = pool(values)
    grid_s = [point.time_s for point in viewing.fluidity]
    if "combined" in names:
        fresh = [(t, meant_s, vmaf) for (t, _, _, meant_s), vmaf in zip(ticks, compared.vmaf, strict=True) if meant_s]
        scores = fullreference.combined(fresh, viewing.freezes, grid_s, settings.fluidity.window_s)
        found.traces["combined"] = [_point(t, "combined", score) for t, score in zip(grid_s, scores, strict=True)]
    if "blockiness" in names:
        found.traces["blockiness"] = _by_period(
            "blockiness", ratios, period_s, viewing.end.time_s, lambda some: features.blockiness_score(fmean(some))
        )
    _by_shot(found, shots, grid_s, settings, bool(viewing.freezes or viewing.damaged_s))
    ssims, vmafs = (values or [None] * len(ticks) for values in (compared.ssim, compared.vmaf))
    found.pictures = [
        PictureScore(*tick[:3], fullreference.psnr_db(mse), ssim, vmaf)
        for tick, mse, ssim, vmaf in zip(ticks, compared.mse, ssims, vmafs, strict=True)
    ]
    found.moments = worst.moments()
    return found


def _point(time_s: float, name: str, score: float) -> Score:
    return Score(time_s, name, score, fullreference.to_mos(name, score))


def _by_period(
    name: str,
    values: Sequence[tuple[float, float]],
    period_s: float,
    end_s: float,
    pool: Callable[[Sequence[float]], float],
) -> list[Score]:
    periods: defaultdict[float, list[float]] = defaultdict(list)
    for time_s, value in values:
        periods[min(end_s, round(math.ceil(time_s / period_s) * period_s, 6))].append(value)
    return [_point(time_s, name, pool(some)) for time_s, some in periods.items()]


def _by_shot(found: PictureScores, shots: Shots, grid_s: Sequence[float], settings: Settings, damaged: bool) -> None:
    weights = (
        read_weights(Path(settings.features.weights), "features")
        if "features" in found.traces and settings.features.weights
        else {}
    )
    models: dict[str, Callable[[Tally], float | None]] = {
        "ries-content": lambda shot: noreference.ries_content(shot, settings.media.content),
        "ries-motion": noreference.ries_motion,
        "rossholm": lambda shot: noreference.rossholm(shot).get("psnr"),
        "features": lambda shot: noreference.from_features(shot.features(), weights),
    }
    for name in models.keys() & found.traces.keys():
        scores = list(map(models[name], shots.tallies))
        for time_s in grid_s:
            if (score := scores[max(0, bisect_right(shots.starts_s, time_s) - 1)]) is not None:
                found.traces[name].append(
                    Score(time_s, name, score, fullreference.to_mos("psnr", score) if name == "rossholm" else score)
                )
    if used := [name for name in PUBLISHED_NO_REFERENCE if name in found.traces]:
        found.warnings += [
            f"{', '.join(used)}: outside the range built for, since {why}"
            for why in noreference.outside_range(shots.whole, damaged)
        ]
