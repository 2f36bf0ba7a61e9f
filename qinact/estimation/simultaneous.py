"""Sup-t inference for one coefficient over the cells of a grid.

``estimates`` is (cells,) and ``replicates`` is (B, cells). Nothing inverts a
covariance, so there may be more cells than replicates.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from qinact.estimation.linalg import Array

# A contrast of cells whose SD is below this share of theirs is rounding.
NO_VARIATION = 1e-9


def _largest_deviations(replicates: Array) -> Array:
    # About their mean, as the standard errors are. About the estimate, bands are
    # too wide; normal draws with the same correlation make them too narrow.
    centred = replicates - replicates.mean(axis=0)
    return np.asarray(np.abs(centred / replicates.std(axis=0, ddof=1)).max(axis=1))


def critical_value(replicates: Array, alpha: float) -> float:
    """Return the multiple of the standard errors that covers every cell at once."""
    rank = int(np.ceil((1 - alpha) * (len(replicates) + 1) - 1e-9))
    if rank > len(replicates):
        raise ValueError(
            f"A band at alpha={alpha:g} needs at least {np.ceil(1 / alpha) - 1:.0f} "
            f"replicates, but there are {len(replicates)}. Raise n_perturb."
        )
    largest = np.sort(_largest_deviations(replicates))[rank - 1]
    # Monte Carlo error must not make the band narrower than the pointwise one.
    return float(max(largest, stats.norm.isf(alpha / 2)))


def zero_test(estimates: Array, replicates: Array) -> tuple[float, float]:
    """Return the largest |z| and its resampled p-value."""
    statistic = np.abs(estimates / replicates.std(axis=0, ddof=1)).max()
    exceeding = np.sum(_largest_deviations(replicates) >= statistic)
    return float(statistic), float((1 + exceeding) / (1 + len(replicates)))


def constancy_test(estimates: Array, replicates: Array) -> tuple[float, float]:
    """Test each cell's distance from the precision-weighted mean of the cells."""
    sd = replicates.std(axis=0, ddof=1)
    shares = sd**-2 / np.sum(sd**-2)
    estimates = estimates - estimates @ shares
    replicates = replicates - (replicates @ shares)[:, None]
    varies = replicates.std(axis=0) > NO_VARIATION * sd
    if not varies.any():
        return 0.0, 1.0
    return zero_test(estimates[varies], replicates[:, varies])
