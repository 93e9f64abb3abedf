"""From measures against the source to scores and MOS."""

import math

import numpy as np

from testbed.quality import fluidity

# For two pictures that are the same.
MAX_PSNR_DB = 100.0
# The borders between the five classes of EvalVid (Klaue and others, 2003) and of Zinner and others (2010).
# Ours: the lines between them, and their ends.
_HALVES = (1, 1.5, 2.5, 3.5, 4.5, 5)
_BORDERS = {"psnr": (17.5, 20, 25, 31, 37, 40), "ssim": (0.3, 0.5, 0.88, 0.95, 0.99, 1)}


def psnr_db(mse: float) -> float:
    return min(MAX_PSNR_DB, 10 * math.log10(255**2 / mse)) if mse else MAX_PSNR_DB


def to_mos(model: str, score: float) -> float:
    return float(np.interp(score, _BORDERS[model], _HALVES)) if model in _BORDERS else fluidity.to_mos(score)
