"""From a file of ratings to a model's weights, with their error."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from multiprocessing.pool import ThreadPool
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeVar

import numpy as np

from testbed.assessment.models import find_model
from testbed.assessment.video_file import measure
from testbed.errors import InputError
from testbed.processes import cores
from testbed.quality import fitting
from testbed.quality.fitting import Agreement
from testbed.quality.noreference import from_features
from testbed.quality.playback import Playback
from testbed.quality.qoe import Array
from testbed.results.playbacks import read_rated
from testbed.results.ratings import Tell, as_mos, read_rated_videos
from testbed.scenario.models import MODELS

T = TypeVar("T")
# From items and their MOS to the weights, and to what predicts an item's MOS with them.
Learner = Callable[[list[T], Array], tuple[dict[str, float], Callable[[T], float]]]


@dataclass
class Learnt:
    weights: dict[str, float]
    errors: dict[str, Agreement]
    notes: list[str] = field(default_factory=list)


def learn(name: str, path: Path, scale: str | None, tell: Tell = lambda _: None) -> Learnt:
    """`tell` hears how the file was read."""
    fit = resolve_name(MODELS[name].fit)
    if MODELS[name].pictures:
        return _from_videos(path, scale, fit, tell)
    playbacks, ratings, sources = read_rated(path, scale, tell)

    def learner(items: list[Playback], mos: Array) -> tuple[dict[str, float], Callable[[Playback], float]]:
        model = resolve_name(MODELS[name].code)(weights=fit(items, mos))
        return asdict(model.weights), lambda playback: model.whole(playback)[1]

    found = _validated(path, playbacks, ratings, sources, learner)
    shipped = fitting.agreement([find_model(name).whole(playback)[1] for playback in playbacks], ratings)
    found.errors = {"shipped weights": shipped, **found.errors}
    return found


def _from_videos(path: Path, scale: str | None, fit: Callable[..., dict[str, float]], tell: Tell) -> Learnt:
    def learner(items: list[dict[str, Any]], mos: Array) -> tuple[dict[str, float], Callable[[dict[str, Any]], float]]:
        weights = fit(items, mos)
        return weights, lambda video: from_features(video | {"ammf": video["ammf"] or 0.0}, weights) or 1.0

    videos = read_rated_videos(path, tell)
    ratings = as_mos([video.rating for video in videos], scale, path, tell)
    with ThreadPool(cores()) as threads:
        measured = threads.map(lambda video: measure(video.path, parts=["features"]).summary, videos, 1)
    return _validated(path, measured, ratings, [video.source for video in videos], learner)


def _validated(
    path: Path, items: list[T], ratings: Sequence[float], sources: Sequence[str], learner: Learner[T]
) -> Learnt:
    mos = np.array(ratings)
    try:
        weights, predict = learner(items, mos)
    except InputError as error:
        raise InputError(error.cause, error.mend, str(path)) from None
    found = Learnt(weights, {"fitted, on all": fitting.agreement(list(map(predict, items)), mos)})
    folds, method = fitting.folds_of(sources)
    try:
        predicted = fitting.held_out(items, mos, folds, lambda part, rated: learner(part, rated)[1])
        found.errors[f"cross-validated, {method}"] = fitting.agreement(predicted, mos)
    except InputError as error:
        found.notes.append(f"there is no cross-validated error, since with some left out {error.cause}")
    return found
