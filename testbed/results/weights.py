"""The file that `testbed fit` writes."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.inputs.text import read_text
from testbed.results import migrations
from testbed.results.files import replace_file

_MEND = "give a file that `testbed fit` wrote"


def write_weights(path: Path, model: str, weights: Mapping[str, float], **notes: Any) -> None:
    data = {"format_version": migrations.WEIGHTS_VERSION, "model": model, "weights": weights, **notes}
    replace_file(path, json.dumps(data, indent=1) + "\n")


def read_weights(path: Path, model: str, bounds: Mapping[str, tuple[float, float]] | None = None) -> dict[str, float]:
    try:
        data = migrations.upgraded_weights(json.loads(read_text(path, 10**6)), path)
        if data["model"] != model:
            raise InputError(
                f"these weights are for {data['model']}, not {model}", f"use that model, or {_MEND}", str(path)
            )
        weights = {str(name): float(value) for name, value in data["weights"].items()}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError) as error:
        raise InputError(f"the weights cannot be read: {error!r}", _MEND, str(path)) from None
    if not all(map(math.isfinite, weights.values())):
        raise InputError("a weight is not a number", _MEND, str(path))
    for name, (low, high) in (bounds or {}).items():
        if not low <= weights.get(name, math.nan) <= high:
            raise InputError(f"the weight {name} is missing, or not from {low:g} to {high:g}", _MEND, str(path))
    return {name: weights[name] for name in bounds or weights}
