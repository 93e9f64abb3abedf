"""Statistics of a panel's votes: a row for each stimulus, a column for each subject, and NaN for a gap."""

import math

import numpy as np
from numpy.typing import NDArray

Votes = NDArray[np.float64]


def bias(votes: Votes) -> Votes:
    """ITU-T P.913 §12.4: how far each subject is above the MOS, on average."""
    return np.asarray(np.nanmean(votes - np.nanmean(votes, axis=1, keepdims=True), axis=0))


def rejected(votes: Votes) -> NDArray[np.bool_]:
    """ITU-R BT.500, in the convention of Netflix's sureal.

    The deviation is the population's, and a unanimous stimulus counts as an outlier on both sides for everyone.
    Ours: one with a single vote counts for nobody.
    """
    votes = votes[(~np.isnan(votes)).sum(axis=1) > 1]
    apart = votes - np.nanmean(votes, axis=1, keepdims=True)
    variance, fourth = (np.nanmean(apart**power, axis=1, keepdims=True) for power in (2, 4))
    normal = (2 * variance**2 <= fourth) & (fourth <= 4 * variance**2)
    limit = np.where(normal, 2, math.sqrt(20)) * np.sqrt(variance)
    high, low, cast = (apart >= limit).sum(axis=0), (apart <= -limit).sum(axis=0), (~np.isnan(votes)).sum(axis=0)
    return np.asarray((high + low > 0.05 * cast) & (np.abs(high - low) < 0.3 * (high + low)))


def cronbach_alpha(votes: Votes) -> float | None:
    """With subjects as the items. Where there are gaps, from the covariance of each pair over what both rated."""
    given, filled = (~np.isnan(votes)).astype(float), np.nan_to_num(votes)
    both, sums = given.T @ given, filled.T @ given
    with np.errstate(divide="ignore", invalid="ignore"):
        covariances = np.where(both > 1, (filled.T @ filled - sums * sums.T / both) / (both - 1), np.nan)
    count, own = len(covariances), np.diag(covariances)
    between = covariances[~np.eye(count, dtype=bool)]
    if np.isnan(between).all():
        return None
    mean = float(np.nanmean(between))
    total = float(np.nanmean(own)) + (count - 1) * mean
    return count * mean / total if total > 1e-12 else None
