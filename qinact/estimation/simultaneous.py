"""Sup-t inference for a coefficient or a term over the cells of a grid.

For a band, ``replicates`` is (B, cells). For a test of d coefficients it is
(B, cells, d), and ``estimates`` is (cells, d). Nothing inverts the covariance of the
cells, so there may be more of them than replicates.
"""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from qinact.estimation.linalg import Array, dependent_columns, orthogonaliser, triangle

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
    """Return the largest distance from 0, in standard errors, and its resampled p-value."""
    centred = replicates - replicates.mean(axis=0)
    largest = np.zeros(len(replicates) + 1)
    for estimate, own in zip(estimates, centred.swapaxes(0, 1), strict=True):
        kept = np.delete(np.arange(len(estimate)), dependent_columns(own))
        white = np.vstack([estimate, own])[:, kept] @ orthogonaliser(
            own[:, kept], len(own) - 1
        )
        np.maximum(largest, np.linalg.norm(white, axis=1), out=largest)
    return float(largest[0]), float(np.mean(largest >= largest[0]))


def constancy_test(estimates: Array, replicates: Array) -> tuple[float, float]:
    """Test each cell's distance from the precision-weighted mean of the cells."""
    centred = replicates - replicates.mean(axis=0)
    # The generalised variance, which does not depend on how a term is coded.
    logs = np.array(
        [np.log(np.abs(np.diag(triangle(c)))).mean() for c in centred.swapaxes(0, 1)]
    )
    shares = special.softmax(-2 * logs)
    estimates, sd = estimates - shares @ estimates, centred.std(axis=0)
    centred = centred - (shares @ centred)[:, None]
    varies = (centred.std(axis=0) > NO_VARIATION * sd).any(axis=1)
    if not varies.any():
        return 0.0, 1.0
    return zero_test(estimates[varies], centred[:, varies])
