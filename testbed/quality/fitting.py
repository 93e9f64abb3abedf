"""Fits a model's weights to ratings, and says how well that carries to ratings it has not seen."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import TypeVar

import numpy as np
from scipy import optimize, stats

from testbed.errors import InputError
from testbed.quality import qoe
from testbed.quality.noreference import FEATURES, FRAME_RATE_TERMS, unclipped
from testbed.quality.playback import Playback
from testbed.quality.qoe import Array, QoeWeights
from testbed.quality.stalling import VsqmWeights, paused_shares

T = TypeVar("T")
_FOLDS, _MOST_GROUPS = 5, 20
# Doubling a weight of `qoe` costs as much as missing one rating by 0.2.
_QOE_PULL = 0.3


@dataclass(frozen=True, slots=True)
class Agreement:
    """Of predictions with ratings. A correlation is None where either is constant."""

    n: int
    pearson: float | None
    spearman: float | None
    rmse: float


def agreement(predicted: Sequence[float] | Array, rated: Sequence[float] | Array) -> Agreement:
    a, b = np.asarray(predicted), np.asarray(rated)
    rmse = float(np.sqrt(np.mean((a - b) ** 2)))
    if len(a) < 3 or np.ptp(a) < 1e-9 or np.ptp(b) < 1e-9:
        return Agreement(len(a), None, None, rmse)
    return Agreement(len(a), float(stats.pearsonr(a, b)[0]), float(stats.spearmanr(a, b)[0]), rmse)


def folds_of(groups: Sequence[str]) -> tuple[list[int], str]:
    """Each item's fold, and the method in words. Items of one source stay together, if there are three or more."""
    names = sorted(set(groups))
    if len(names) >= 3:
        count = len(names) if len(names) <= _MOST_GROUPS else _FOLDS
        places = {name: number % count for number, name in enumerate(names)}
        return [places[group] for group in groups], "leave one source out" if count == len(
            names
        ) else "5 folds by source"
    folds = [number % _FOLDS for number in range(len(groups))]
    Random(1).shuffle(folds)
    return folds, "5 random folds"


def held_out(
    items: Sequence[T], mos: Array, folds: Sequence[int], learn: Callable[[list[T], Array], Callable[[T], float]]
) -> Array:
    """Each item's MOS as predicted by what was learnt from the other folds."""
    predicted, fold_of = np.zeros(len(items)), np.array(folds)
    for fold in set(folds):
        predict = learn([item for item, own in zip(items, folds, strict=True) if own != fold], mos[fold_of != fold])
        predicted[fold_of == fold] = [predict(item) for item, own in zip(items, folds, strict=True) if own == fold]
    return predicted


def fit_vsqm(playbacks: Sequence[Playback], mos: Array) -> VsqmWeights:
    """Least squares on ln MOS. A rating of 1 is left out: it says only that the model is at or under its floor."""
    rows = np.array([[1.0, *(-share for share in paused_shares(p.length_s, p.pauses))] for p in playbacks])[mos > 1]
    if len(rows) < 5 or np.linalg.matrix_rank(rows) < 5:
        cause = "these playbacks cannot tell the four weights and C apart"
        raise InputError(cause, "each quarter of the video needs pauses of several lengths, in several playbacks")
    found = optimize.lsq_linear(rows, np.log(mos[mos > 1]), bounds=(0, np.inf), method="bvls").x
    return VsqmWeights(round(float(np.exp(found[0])), 4), *(round(float(weight), 4) for weight in found[1:]))


def fit_qoe(playbacks: Sequence[Playback], mos: Array) -> QoeWeights:
    """Least squares on MOS. A weight of which the ratings say nothing stays as shipped."""
    if len(playbacks) < len(qoe.BOUNDS):
        raise InputError(f"{len(playbacks)} ratings are too few for {len(qoe.BOUNDS)} weights", "rate more playbacks")
    batch = qoe.Batch(playbacks)
    return least_qoe_error(lambda weights: batch.mos(weights) - mos, QoeWeights(), _QOE_PULL)


def least_qoe_error(
    errors_of: Callable[[QoeWeights], Array], start: QoeWeights, pull: float, kept: Collection[str] = ()
) -> QoeWeights:
    """Within the bounds, with each weight's logarithm drawn towards its start. To three digits."""
    names = [name for name in qoe.BOUNDS if name not in kept]
    first = np.log([getattr(start, name) for name in names])
    low, high = np.log(np.maximum(1e-3, np.transpose([qoe.BOUNDS[name] for name in names])))

    def errors(logs: Array) -> Array:
        weights = replace(start, **dict(zip(names, np.exp(logs), strict=True)))
        return np.concatenate([errors_of(weights), pull * (logs - first)])

    found = np.exp(optimize.least_squares(errors, first, bounds=(low, high), ftol=1e-10).x)
    return replace(start, **{name: float(f"{value:.3g}") for name, value in zip(names, found, strict=True)})


def fit_features(videos: Sequence[Mapping[str, float | None]], mos: Array) -> dict[str, float]:
    """A feature that some video lacks, or that does not vary, is left out. Lu's term needs three frame rates."""
    used = [
        name for name in FEATURES if all(v[name] is not None for v in videos) and len({v[name] for v in videos}) > 1
    ]
    rates = {round(min(30.0, video["fps"] or 30.0)) for video in videos}
    terms = FRAME_RATE_TERMS[:: 1 if "ammf" in used else 2] * (len(rates) >= 3)
    names = ["constant", *used, *terms]
    if len(videos) <= len(names):
        raise InputError(f"{len(videos)} ratings are too few for {len(names)} weights", "rate more videos")
    found = optimize.least_squares(
        lambda values: [unclipped(video, dict(zip(names, values, strict=True))) for video in videos] - mos,
        [float(name in ("constant", "a1", "a3")) for name in names],
        x_scale="jac",
    ).x
    return {name: float(f"{value:.6g}") for name, value in zip(names, found, strict=True)}
