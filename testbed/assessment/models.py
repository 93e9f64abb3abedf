"""Makes the models that score a playback from their rows."""

from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from testbed.errors import InputError, nearest
from testbed.quality.playback import PlaybackModel
from testbed.results.weights import read_weights
from testbed.scenario.models import FITTED_MODELS, MODELS, PLAYBACK_MODELS
from testbed.scenario.schema import Settings


def find_model(name: str, weights: Path | str | None = None, **options: Any) -> PlaybackModel:
    if name.lower() not in PLAYBACK_MODELS:
        raise InputError(f"there is no model '{name}' for playbacks", nearest(name, PLAYBACK_MODELS))
    if weights and name.lower() not in FITTED_MODELS:
        mend = f"use {' or '.join(other for other in FITTED_MODELS if other in PLAYBACK_MODELS)}"
        raise InputError(f"the model {name} takes no weights", mend, str(weights))
    kind = resolve_name(MODELS[name.lower()].code)
    if weights:
        options["weights"] = replace(kind.weights, **read_weights(Path(weights), name.lower(), kind.bounds))
    model: PlaybackModel = kind(**options)
    return model


def model_in(settings: Settings, name: str) -> PlaybackModel:
    """With the scenario's own period and weights."""
    return find_model(name, **settings.options_of(name))


def weights_in(settings: Settings, name: str) -> dict[str, float]:
    """Those that the scenario gives for a picture model."""
    return read_weights(Path(path), name) if (path := settings.options_of(name).get("weights")) else {}
