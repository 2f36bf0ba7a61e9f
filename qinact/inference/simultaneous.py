"""Sup-t inference for a coefficient or a term over the cells of a grid.

For a band, ``draws`` is (B, cells). For a test of d coefficients it is (B, cells, d), as is a
``factor``. Nothing inverts the covariance of the cells, so there may be more of them than
replicates.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from qinact.common.linalg import Array, dependent_columns, orthogonaliser, triangle
from qinact.inference.hypotheses import critical_value


def multiple(draws: Array, alpha: float) -> float:
    """Return the multiple of the standard errors that covers every cell at once."""
    # Monte Carlo error must not make the band narrower than the pointwise one.
    pointwise = critical_value(alpha)
    varies = np.ptp(draws, axis=0) > 0
    return (
        max(pointwise, _largest(draws[:, varies], alpha)) if varies.any() else pointwise
    )


def _largest(draws: Array, alpha: float) -> float:
    rank = int(np.ceil((1 - alpha) * (len(draws) + 1) - 1e-9))
    if rank > len(draws):
        raise ValueError(
            f"A band at alpha={alpha:g} needs at least {np.ceil(1 / alpha) - 1:.0f} "
            f"replicates, but there are {len(draws)}. Raise n_perturb."
        )
    # About their mean, as the standard errors are. About the estimate, bands are
    # too wide; normal draws with the same correlation make them too narrow.
    standardised = (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)
    return float(np.sort(np.abs(standardised).max(axis=1))[rank - 1])


def largest_distances(draws: Array) -> Array:
    """Return each centred draw's largest distance from 0 in any cell, in standard errors."""
    centred = draws - draws.mean(axis=0)
    largest = np.zeros(len(draws))
    for cell in centred.swapaxes(0, 1):
        kept = np.delete(cell, dependent_columns(cell), axis=1)
        whitened = kept @ orthogonaliser(kept, len(cell) - 1)
        largest = np.maximum(largest, np.linalg.norm(whitened, axis=1))
    return largest


def precision_shares(factor: Array) -> Array:
    """Return each cell's share in their precision-weighted mean."""
    # The generalised variance, which does not depend on how a term is coded.
    log_spreads = [
        np.log(np.abs(np.diag(triangle(cell)))).mean() for cell in factor.swapaxes(0, 1)
    ]
    return np.asarray(special.softmax(-2 * np.array(log_spreads)))
