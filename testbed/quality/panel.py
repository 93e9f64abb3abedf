"""Statistics of a panel's votes: a row for each stimulus, a column for each subject, and NaN for a gap."""

import math

import numpy as np
from numpy.typing import NDArray

Votes = NDArray[np.float64]
# With fewer votes on a stimulus, none can lie two deviations from their mean.
FEWEST_TO_SCREEN = 6
# Whole votes often lie exactly on a limit.
_ROUNDING = 1e-12
_MAX_ROUNDS = 500


def bias(votes: Votes) -> Votes:
    """ITU-T P.913 §12.4: how far each subject is above the MOS, on average."""
    return np.asarray(np.nanmean(votes - np.nanmean(votes, axis=1, keepdims=True), axis=0))


def rejected(votes: Votes) -> NDArray[np.bool_]:
    """ITU-R BT.500, Annex 1: the deviation is the sample's, with n − 1. A unanimous stimulus has no outlier."""
    cast = (~np.isnan(votes)).sum(axis=0)
    votes = votes[np.nanmax(votes, axis=1) > np.nanmin(votes, axis=1)]
    apart = votes - np.nanmean(votes, axis=1, keepdims=True)
    second, fourth = (np.nanmean(apart**power, axis=1, keepdims=True) for power in (2, 4))
    normal = (2 * second**2 <= fourth + _ROUNDING) & (fourth <= 4 * second**2 + _ROUNDING)
    limit = np.where(normal, 2, math.sqrt(20)) * np.nanstd(votes, axis=1, ddof=1, keepdims=True) * (1 - _ROUNDING)
    high, low = (apart >= limit).sum(axis=0), (apart <= -limit).sum(axis=0)
    return np.asarray((high + low > 0.05 * cast) & (np.abs(high - low) < 0.3 * (high + low)))


def cronbach_alpha(votes: Votes) -> float | None:
    """The share of the variance between the stimuli's means that is not noise, with subjects as the items.

    On a full table this is the usual formula, in Hoyt's form. With gaps, a mean's noise is that of the votes that
    it has: their error, and the bias of those who happened to cast them.
    """
    rows, columns = np.nonzero(~np.isnan(votes))
    cast = votes[rows, columns]
    rows, columns = (np.unique(index, return_inverse=True)[1] for index in (rows, columns))
    by_row, by_column = np.bincount(rows), np.bincount(columns)
    if len(by_row) < 2 or len(cast) == len(by_row):
        return None
    means = np.bincount(rows, cast) / by_row
    left = cast - means[rows]
    within = float(left @ left) / (len(cast) - len(by_row))
    for _ in range(_MAX_ROUNDS):
        left -= (biases := np.bincount(columns, left) / by_column)[columns]
        left -= (np.bincount(rows, left) / by_row)[rows]
        if np.abs(biases).max() < 1e-9:
            break
    freedom = len(cast) - len(by_row) - len(by_column) + 1
    error = float(left @ left) / freedom if freedom > 0 else within
    noise = np.mean(error / by_row + max(0.0, within - error) * (1 / by_row - 1 / len(by_column)))
    between = float(np.var(means, ddof=1))
    return 1 - float(noise) / between if between > 1e-12 else None
