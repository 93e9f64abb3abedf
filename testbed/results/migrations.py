"""Numbered converters for what older releases stored. No other code knows about an older format.

Each converter takes the data of one format version, and gives that of the next. Files are converted as they are read,
and change on disk only when a command adds to their folder.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from testbed.errors import InputError, InputWarning
from testbed.quality.fluidity import Score
from testbed.quality.qoe import QoeWeights
from testbed.redaction import redact
from testbed.results.files import read_table
from testbed.results.problems import UNKNOWN

Data = dict[str, Any]
Converter = Callable[[Data, Path], Data]

RESULTS_VERSION = 2
NIGHT_VERSION = 2
WEIGHTS_VERSION = 2

_MODELS_ONLY_IN_1 = ("overall", "combined")
_QOE_SERIES_IN_1 = "qoe.csv"
_METRIC_TITLES_IN_1 = {
    "MOS (qoe)": "mos",
    "Ideal MOS (qoe)": "mos_ideal",
    "Frozen (s)": "frozen_s",
    "Start-up (s)": "startup_s",
    "Video shown (kbit/s)": "shown_kbps",
    "Latency (ms)": "latency_ms",
    "Throughput (kbit/s)": "throughput_kbps",
}


def _manifest_1_to_2(data: Data, _path: Path) -> Data:
    """The columns that only format 1 has are kept. The earliest results have passwords in their overrides."""
    retired = [model for model in data["models"] if model in _MODELS_ONLY_IN_1]
    return data | {
        "models": [model for model in data["models"] if model not in retired],
        "kept_columns": [*(f"{model}_mean" for model in retired), "mos_session"],
        "score_version": 1,
        "overrides": [redact(override) for override in data["overrides"]],
    }


def _record_1_to_2(data: Data, _path: Path) -> Data:
    """No figure changes. The settings lose what format 2 refuses: `native` gives way to the default screen.

    Format 1 kept most values of a query in its messages.
    """
    settings = {key: value for key, value in data.get("settings", {}).items() if key != "overall"}
    if "models" in settings:
        settings["models"] = _without_retired_models(settings["models"])
    if "clients" in settings:
        settings["clients"] = [_without_native_screen(client) for client in settings["clients"]]
    return data | {
        "settings": settings,
        "models": _without_retired_models(data.get("models", [])),
        "score_version": 1,
        "problems": [redact(text) for text in data["problems"]],
        "warnings": [redact(text) for text in data.get("warnings", ())],
        "problem_kinds": [UNKNOWN for _ in data["problems"]],
        "warning_kinds": [UNKNOWN for _ in data.get("warnings", ())],
        "attempts": [
            attempt | {"problem_kinds": [UNKNOWN for _ in attempt["problems"]]} for attempt in data.get("attempts", ())
        ],
    }


def _without_retired_models(models: str | list[str]) -> list[str]:
    listed = [models] if isinstance(models, str) else models
    return [model for model in listed if model.lower() not in _MODELS_ONLY_IN_1]


def _without_native_screen(client: Data) -> Data:
    if str(client.get("screen")).strip().lower() != "native":
        return client
    return {key: value for key, value in client.items() if key != "screen"}


def _night_1_to_2(data: Data, _path: Path) -> Data:
    """Format 1 named the metric of a regression only by its title, in the text. That text stays as it is."""
    regressed = {}
    for scenario in data["scenarios"]:
        regressed[scenario] = [
            name
            for title, name in _METRIC_TITLES_IN_1.items()
            if any(text.startswith(f"{scenario}: {title}, ") for text in data.get("regressions", ()))
        ]
    return data | {"regressed": regressed}


def _weights_1_to_2(data: Data, path: Path) -> Data:
    """`qoe` lost three weights and gained five, which take their shipped values. The model `overall` is gone."""
    refit = f"testbed fit RATINGS --model qoe --out {path.name}"
    if data["model"] == "overall":
        cause = "these weights are for the model `overall`, which `qoe` has replaced"
        raise InputError(cause, f"fit `qoe` to the same ratings: {refit}", str(path))
    if data["model"] != "qoe":
        return data
    gone = ("vmaf_share", "motion_fps", "wait_share")
    added = ("vmaf_size_power", "half_fps", "damage_power", "calm_growth", "half_startup_s")
    warnings.warn(
        f"{path.name} holds weights for version 1 of `qoe`. The weights {', '.join(gone)} are not in version 2, "
        f"and {', '.join(added)} take their shipped values. To fit them all together, run: {refit}",
        InputWarning,
        stacklevel=1,
    )
    kept = {name: value for name, value in data["weights"].items() if name not in gone}
    shipped = asdict(QoeWeights())
    return data | {"weights": kept | {name: shipped[name] for name in added}}


def _upgraded(data: Data, path: Path, converters: Mapping[int, Converter], current: int) -> Data:
    if (stored := data["format_version"]) > current:
        cause = f"this file has format {stored}, and this version of the testbed reads up to {current}"
        raise InputError(cause, "upgrade qoe-testbed", str(path))
    for version in range(stored, current):
        data = converters[version](data, path) | {"format_version": version + 1}
    return data


def upgraded_manifest(data: Data, path: Path) -> Data:
    return _upgraded(data, path, {1: _manifest_1_to_2}, RESULTS_VERSION)


def upgraded_record(data: Data, path: Path) -> Data:
    """In format 1, only the manifest had a version."""
    return _upgraded({"format_version": 1} | data, path, {1: _record_1_to_2}, RESULTS_VERSION)


def upgraded_night(data: Data, path: Path) -> Data:
    return _upgraded(data, path, {1: _night_1_to_2}, NIGHT_VERSION)


def upgraded_weights(data: Data, path: Path) -> Data:
    return _upgraded(data, path, {1: _weights_1_to_2}, WEIGHTS_VERSION)


def upgraded_series(points: list[Score], folder: Path) -> list[Score]:
    """The points of a client's mos.csv, after the series of `qoe` that format 1 kept in a file of its own."""
    if any(point.model.startswith("qoe") for point in points):
        return points
    return [*read_table(folder / _QOE_SERIES_IN_1, Score), *points]


def remove_older_series(folder: Path) -> None:
    """Call this once mos.csv holds all that `upgraded_series` gave."""
    (folder / _QOE_SERIES_IN_1).unlink(missing_ok=True)
