"""The file that `testbed fit` writes."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.inputs.text import read_text
from testbed.quality import qoe
from testbed.quality.overall import BOUNDS, OverallWeights
from testbed.quality.stalling import VsqmWeights
from testbed.results.files import replace_file

FORMAT_VERSION = 1
_MEND = "give a file that `testbed fit` wrote"


def write_weights(path: Path, model: str, weights: Mapping[str, float], **notes: Any) -> None:
    data = {"format_version": FORMAT_VERSION, "model": model, "weights": weights, **notes}
    replace_file(path, json.dumps(data, indent=1) + "\n")


def read_qoe(path: Path) -> qoe.QoeWeights:
    return qoe.QoeWeights(**_within(path, qoe.NAME, qoe.BOUNDS))


def read_overall(path: Path) -> OverallWeights:
    return OverallWeights(**_within(path, "overall", BOUNDS))


def read_vsqm(path: Path) -> VsqmWeights:
    return VsqmWeights(**_within(path, "vsqm", {field.name: (0, 1e6) for field in fields(VsqmWeights)}))


def read_weights(path: Path, model: str) -> dict[str, float]:
    try:
        data = json.loads(read_text(path, 10**6))
        if data["format_version"] > FORMAT_VERSION:
            raise InputError(f"these weights have format {data['format_version']}", "upgrade qoe-testbed", str(path))
        if data["model"] != model:
            raise InputError(
                f"these weights are for {data['model']}, not {model}", f"use that model, or {_MEND}", str(path)
            )
        weights = {str(name): float(value) for name, value in data["weights"].items()}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError) as error:
        raise InputError(f"the weights cannot be read: {error!r}", _MEND, str(path)) from None
    if not all(map(math.isfinite, weights.values())):
        raise InputError("a weight is not a number", _MEND, str(path))
    return weights


def _within(path: Path, model: str, bounds: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    weights = read_weights(path, model)
    for name, (low, high) in bounds.items():
        if not low <= weights.get(name, math.nan) <= high:
            raise InputError(f"the weight {name} is missing, or not from {low:g} to {high:g}", _MEND, str(path))
    return {name: weights[name] for name in bounds}
