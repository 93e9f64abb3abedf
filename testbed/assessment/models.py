"""The models that score a playback, by name."""

from collections.abc import Callable
from pathlib import Path

from testbed.errors import InputError, nearest
from testbed.quality.overall import Overall
from testbed.quality.playback import Fluidity, PlaybackModel
from testbed.quality.qoe import Qoe
from testbed.quality.stalling import Hossfeld, Mok, Vsqm
from testbed.results.weights import read_overall, read_qoe, read_vsqm
from testbed.scenario.schema import Settings

MODELS: dict[str, Callable[[], PlaybackModel]] = {
    "qoe": Qoe,
    "overall": Overall,
    "fluidity": Fluidity,
    "vsqm": Vsqm,
    "hossfeld": Hossfeld,
    "mok": Mok,
}
WEIGHTED: dict[str, Callable[[Path], PlaybackModel]] = {
    "qoe": lambda path: Qoe(read_qoe(path)),
    "overall": lambda path: Overall(read_overall(path)),
    "vsqm": lambda path: Vsqm(weights=read_vsqm(path)),
}


def find_model(name: str, weights: Path | None = None) -> PlaybackModel:
    if name.lower() not in MODELS:
        raise InputError(f"there is no model '{name}' for playbacks", nearest(name, MODELS))
    if weights and name.lower() not in WEIGHTED:
        raise InputError(f"the model {name} takes no weights", f"use {' or '.join(WEIGHTED)}", str(weights))
    return WEIGHTED[name.lower()](weights) if weights else MODELS[name.lower()]()


def qoe_in(settings: Settings) -> Qoe:
    return Qoe(read_qoe(Path(settings.qoe.weights))) if settings.qoe.weights else Qoe()


def model_in(settings: Settings, name: str) -> PlaybackModel:
    """With the scenario's own period and weights."""
    if name == "vsqm":
        own = settings.vsqm
        return Vsqm(own.period_s, read_vsqm(Path(own.weights))) if own.weights else Vsqm(own.period_s)
    weights = getattr(settings, name).weights if name in WEIGHTED else None
    return find_model(name, weights and Path(weights))
