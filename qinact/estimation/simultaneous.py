"""Sup-t inference for one coefficient over the cells of a grid.

``estimates`` is (cells,) and ``replicates`` is (B, cells). Nothing inverts a
covariance, so there may be more cells than replicates.

The largest |z| is referred to normal draws with the replicates' correlation. The
replicates themselves have heavier tails than the estimate, and using them
directly makes the tests conservative.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from qinact.estimation.linalg import Array, triangle

# A contrast of cells whose SD is below this share of theirs is rounding.
NO_VARIATION = 1e-9
# With the statistic itself, 10,000 values: a p-value is at least 0.0001.
NORMAL_DRAWS = 9_999


def _null_maxima(replicates: Array, seed: int) -> Array:
    """Draw the largest |z| over the cells, as it is when the null holds."""
    centred = replicates - replicates.mean(axis=0)
    root = triangle(centred / np.linalg.norm(centred, axis=0))
    root *= np.where(np.diag(root) < 0, -1, 1)[:, None]  # LAPACK's signs vary
    draws = np.random.default_rng([seed, 1]).standard_normal((NORMAL_DRAWS, len(root)))
    return np.asarray(np.abs(draws @ root).max(axis=1))


def critical_value(replicates: Array, alpha: float, seed: int) -> float:
    """Return the multiple of the standard errors that covers every cell at once."""
    rank = int(np.ceil((1 - alpha) * (NORMAL_DRAWS + 1) - 1e-9))
    if rank > NORMAL_DRAWS:
        raise ValueError(f"alpha must be at least 0.0001 for a band, not {alpha:g}.")
    largest = np.sort(_null_maxima(replicates, seed))[rank - 1]
    # Monte Carlo error must not make the band narrower than the pointwise one.
    return float(max(largest, stats.norm.isf(alpha / 2)))


def zero_test(estimates: Array, replicates: Array, seed: int) -> tuple[float, float]:
    """Return the largest |z| and its resampled p-value."""
    statistic = np.abs(estimates / replicates.std(axis=0, ddof=1)).max()
    exceeding = np.sum(_null_maxima(replicates, seed) >= statistic)
    pvalue = max((1 + exceeding) / (1 + NORMAL_DRAWS), 2 * stats.norm.sf(statistic))
    return float(statistic), float(pvalue)


def constancy_test(estimates: Array, replicates: Array, seed: int) -> tuple[float, float]:
    """Test each cell's distance from the precision-weighted mean of the cells."""
    sd = replicates.std(axis=0, ddof=1)
    shares = sd**-2 / np.sum(sd**-2)
    estimates = estimates - estimates @ shares
    replicates = replicates - (replicates @ shares)[:, None]
    varies = replicates.std(axis=0) > NO_VARIATION * sd
    if not varies.any():
        return 0.0, 1.0
    return zero_test(estimates[varies], replicates[:, varies], seed)
