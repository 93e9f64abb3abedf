"""Fits the shipped weights of `overall`, and sets it beside the other models, leaving out one source at a time.

Usage: python benchmarks/fit_overall.py waterloo-sqoe-4.jsonl
"""

import sys
from pathlib import Path

import numpy as np
from harness import header, row

from testbed.quality import fitting
from testbed.quality.overall import DEVICES, Overall, OverallWeights
from testbed.quality.stalling import Hossfeld, Mok, Vsqm
from testbed.results.playbacks import read_rated

if __name__ == "__main__":
    playbacks, ratings, sources = read_rated(Path(sys.argv[1]))
    mos, (folds, _) = np.array(ratings), fitting.folds_of(sources)
    weights = fitting.fit_overall(playbacks, mos, fitting.FIRST_GUESS, fitting.NOT_FITTED)
    print(weights, "\nThese are the shipped weights.\n" if weights == OverallWeights() else "\nThese differ!\n")

    def learn_overall(items: list, rated: np.ndarray) -> object:
        model = Overall(fitting.fit_overall(items, rated, fitting.FIRST_GUESS, fitting.NOT_FITTED))
        return lambda playback: model.whole(playback)[1]

    def learn_vsqm(items: list, rated: np.ndarray) -> object:
        model = Vsqm(weights=fitting.fit_vsqm(items, rated))
        return lambda playback: model.whole(playback)[1]

    predictions = {
        "`overall`, source left out": fitting.held_out(playbacks, mos, folds, learn_overall),
        "`vsqm`, source left out": fitting.held_out(playbacks, mos, folds, learn_vsqm),
        **{
            f"`{m.name}` as published": np.array([m.whole(p)[1] for p in playbacks])
            for m in (Vsqm(), Hossfeld(), Mok())
        },
    }
    devices = np.array([playback.device for playback in playbacks])
    header(["Model", "Pearson", "Spearman", "RMSE, MOS", *(f"Pearson, {device}" for device in DEVICES)])
    for name, predicted in predictions.items():
        whole = fitting.agreement(predicted, mos)
        parts = (fitting.agreement(predicted[devices == device], mos[devices == device]) for device in DEVICES)
        row(name, *(f"{x:.2f}" for x in (whole.pearson, whole.spearman, whole.rmse, *(part.pearson for part in parts))))
