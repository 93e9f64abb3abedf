"""Fits the shipped weights of `qoe` on public ratings, and tests it on each data set when that is left out.

Usage: python benchmarks/fit_qoe.py FOLDER [weights|forms]

FOLDER holds the data sets of docs/models.md, a file of playbacks each. `weights` stops after the fit, and `forms`
compares the formula with simpler ones.
"""

import sys
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from harness import header, row

from testbed.quality import fitting
from testbed.quality.playback import Fluidity, Playback
from testbed.quality.qoe import Array, Batch, QoeWeights
from testbed.results.playbacks import read_playbacks

FIRST_GUESS = QoeWeights(
    half_kbps=500,
    rate_slope=1,
    codec_gain=1.5,
    half_lines=250,
    size_slope=1,
    vmaf_floor=0.1,
    vmaf_power=1,
    vmaf_size_power=1,
    half_fps=3,
    damage_power=3,
    half_loss_pct=5,
    upset_s=0.2,
    calm_s=3,
    calm_growth=0.5,
    half_startup_s=100,
    skip_power=1,
)
# The five-point tests. Only they say where on the scale a session lies; the rest say how it ranks.
ABSOLUTE = ("avt-vqdb-uhd-1", "inrs", "pnats-uhd-1-long", "unb-avq-1")
SCALE_PULL, WEIGHT_PULL, ROUNDS = 0.3, 0.6, 2
# A field that a data set only assumes teaches nothing about these weights.
WEIGHTS_OF = {
    "bitrate_kbps": ("half_kbps", "rate_slope", "codec_gain"),
    "width": ("half_lines", "size_slope", "vmaf_size_power"),
    "fps": ("half_fps",),
}
FORMS: dict[str, dict[str, float]] = {
    "As shipped": {},
    "No term for size beside VMAF": {"vmaf_size_power": 0},
    "VMAF taken as linear": {"vmaf_floor": 0, "vmaf_power": 1},
    "Damage taken as linear": {"damage_power": 1},
    "No memory of a stall or a poorer rendition": {"calm_s": 0.01},
    "The same memory in any length of session": {"calm_growth": 0},
    "No cost of startup": {"half_startup_s": 10_000},
    "A skip is as a stall": {"skip_power": 0},
}


@dataclass(frozen=True)
class Rated:
    playback: Playback
    mos: float
    test: str
    assumed: frozenset[str]


def read_set(path: Path) -> list[Rated]:
    found = read_playbacks(path)
    percent = max(data["rating"] for _, data in found) > 5
    return [
        Rated(
            playback,
            1 + data["rating"] / 25 if percent else data["rating"],
            data.get("group", ""),
            frozenset(data.get("assumed", ())),
        )
        for playback, data in found
        if "stalls" not in data.get("assumed", ())
    ]


def without_vmaf(playback: Playback) -> Playback:
    segments = tuple(replace(segment, vmaf=None, vmaf_vs_sent=None) for segment in playback.segments)
    return replace(playback, segments=segments)


class Panel:
    """One test's sessions. Its viewers used the scale in their own way, so it has a linear map of its own."""

    def __init__(self, sessions: Sequence[Rated], absolute: bool, weight: float) -> None:
        parts: dict[frozenset[str], list[Rated]] = defaultdict(list)
        for session in sessions:
            parts[session.assumed].append(session)
        self._parts = [
            (Batch([s.playback for s in part]), [name for field in assumed for name in WEIGHTS_OF.get(field, ())])
            for assumed, part in parts.items()
        ]
        self._mos = np.array([session.mos for part in parts.values() for session in part])
        self._pull, self._weight = (SCALE_PULL if absolute else 1e-3) * np.sqrt(len(sessions)), weight

    def errors(self, weights: QoeWeights, held: QoeWeights) -> Array:
        own = [batch.mos(replace(weights, **{n: getattr(held, n) for n in names})) for batch, names in self._parts]
        predicted = np.concatenate(own)
        terms = np.vstack([np.column_stack([predicted - 3, np.ones_like(predicted)]), self._pull * np.eye(2)])
        missed = np.concatenate([self._mos - predicted, [0, 0]])
        return np.sqrt(self._weight) * (terms @ np.linalg.solve(terms.T @ terms, terms.T @ missed) - missed)


def panels_of(name: str, sessions: Sequence[Rated]) -> list[Panel]:
    """A set counts as the root of its size. One with VMAF and true bit rates counts half as much again without VMAF."""
    versions = [(sessions, 1.0)]
    if any(s.playback != without_vmaf(s.playback) and "bitrate_kbps" not in s.assumed for s in sessions):
        versions.append(([replace(s, playback=without_vmaf(s.playback)) for s in sessions], 0.5))
    return [
        Panel([s for s in version if s.test == test], name in ABSOLUTE, weight / np.sqrt(len(sessions)))
        for version, weight in versions
        for test in sorted({session.test for session in sessions})
    ]


def fit(panels: Collection[list[Panel]], fixed: Mapping[str, float]) -> QoeWeights:
    """Where a set only assumes a field, that field's weights are for it those of the round before."""
    held = start = replace(FIRST_GUESS, **fixed)
    for _ in range(ROUNDS):

        def errors(weights: QoeWeights, held: QoeWeights = held) -> Array:
            return np.concatenate([panel.errors(weights, held) for of_set in panels for panel in of_set])

        held = fitting.least_qoe_error(errors, start, WEIGHT_PULL, fixed)
    return held


def left_out(panels: Mapping[str, list[Panel]], fixed: Mapping[str, float]) -> dict[str, QoeWeights]:
    return {name: fit([own for other, own in panels.items() if other != name], fixed) for name in panels}


def figures(predicted: Sequence[float] | Array, sessions: Sequence[Rated]) -> list[float]:
    """Over the whole set, with no map."""
    found = fitting.agreement(predicted, [session.mos for session in sessions])
    return [found.pearson or 0.0, found.spearman or 0.0, found.rmse]


def print_sets(sets: Mapping[str, list[Rated]], weights: Mapping[str, QoeWeights]) -> None:
    header(["Data set", "Sessions", "`qoe`, set left out", "The same, without VMAF", "`fluidity`"])
    table = []
    for name, sessions in sets.items():
        playbacks = [session.playback for session in sessions]
        predictions = [
            Batch(playbacks).mos(weights[name]),
            Batch(list(map(without_vmaf, playbacks))).mos(weights[name]),
            [Fluidity().whole(playback)[1] for playback in playbacks],
        ]
        table.append([figures(predicted, sessions) for predicted in predictions])
        row(name, len(sessions), *(" / ".join(f"{x:.2f}" for x in cell) for cell in table[-1]))
    row("Mean", "", *(" / ".join(f"{x:.3f}" for x in cell) for cell in np.mean(table, axis=0)))


def print_forms(sets: Mapping[str, list[Rated]], panels: Mapping[str, list[Panel]]) -> None:
    header(["Form", "Mean Pearson", "Mean Spearman", "Mean RMSE"])
    for form, fixed in FORMS.items():
        weights = left_out(panels, fixed)
        found = [figures(Batch([s.playback for s in own]).mos(weights[name]), own) for name, own in sets.items()]
        row(form, *(f"{x:.3f}" for x in np.mean(found, axis=0)))


if __name__ == "__main__":
    sets = {path.stem: read_set(path) for path in sorted(Path(sys.argv[1]).glob("*.jsonl"))}
    panels = {name: panels_of(name, sessions) for name, sessions in sets.items()}
    found = fit(panels.values(), {})
    print(found, "\nThese are the shipped weights.\n" if found == QoeWeights() else "\nThese differ!\n")
    if sys.argv[2:] == ["forms"]:
        print_forms(sets, panels)
    elif not sys.argv[2:]:
        print_sets(sets, left_out(panels, {}))
