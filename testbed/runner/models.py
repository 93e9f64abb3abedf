"""The models that score a playback, by name."""

from collections.abc import Callable
from pathlib import Path

from testbed.errors import InputError, nearest
from testbed.quality.overall import Overall
from testbed.quality.playback import Fluidity, PlaybackModel
from testbed.quality.stalling import Hossfeld, Mok, Vsqm
from testbed.results.weights import read_overall, read_vsqm
from testbed.scenario.schema import Settings

MODELS: dict[str, Callable[[], PlaybackModel]] = {
    "overall": Overall,
    "fluidity": Fluidity,
    "vsqm": Vsqm,
    "hossfeld": Hossfeld,
    "mok": Mok,
}


def find_model(name: str, weights: Path | None = None) -> PlaybackModel:
    if name.lower() not in MODELS:
        raise InputError(f"there is no model '{name}' for playbacks", nearest(name, MODELS))
    if weights and name.lower() not in ("overall", "vsqm"):
        raise InputError(f"the model {name} takes no weights", "use overall or vsqm", str(weights))
    if weights:
        return Overall(read_overall(weights)) if name.lower() == "overall" else Vsqm(weights=read_vsqm(weights))
    return MODELS[name.lower()]()


def model_in(settings: Settings, name: str) -> PlaybackModel:
    """With the scenario's own period and weights."""
    if name == "vsqm":
        own = settings.vsqm
        return Vsqm(own.period_s, read_vsqm(Path(own.weights))) if own.weights else Vsqm(own.period_s)
    return find_model(name, Path(settings.overall.weights) if name == "overall" and settings.overall.weights else None)
