"""Sup-t inference for a coefficient or a term over the cells of a grid.

For a band, ``draws`` is (B, cells). For a test of d coefficients it is (B, cells, d), and
``estimates`` is (cells, d). Nothing inverts the covariance of the cells, so there may be
more of them than replicates.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from qinact.inference.hypotheses import HypothesisTest, resampled_test
from qinact.linalg import Array, dependent_columns, orthogonaliser, triangle

# A contrast of cells whose SD is below this share of theirs is rounding.
NO_VARIATION = 1e-9


def critical_value(draws: Array, alpha: float) -> float:
    """Return the multiple of the standard errors that covers every cell at once."""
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


def zero_test(estimates: Array, draws: Array) -> HypothesisTest:
    """Test the largest distance from 0 of any cell, in standard errors."""
    centred = draws - draws.mean(axis=0)
    # The first is that of the estimates, and the others those of the draws.
    largest = np.zeros(1 + len(draws))
    for estimate, cell in zip(estimates, centred.swapaxes(0, 1), strict=True):
        kept = np.delete(np.arange(len(estimate)), dependent_columns(cell))
        whitener = orthogonaliser(cell[:, kept], len(cell) - 1)
        whitened = np.vstack([estimate, cell])[:, kept] @ whitener
        largest = np.maximum(largest, np.linalg.norm(whitened, axis=1))
    return resampled_test(largest[0], largest[1:])


def constancy_test(estimates: Array, draws: Array) -> HypothesisTest:
    """Test each cell's distance from the precision-weighted mean of the cells."""
    centred = draws - draws.mean(axis=0)
    # The generalised variance, which does not depend on how a term is coded.
    log_spreads = [
        np.log(np.abs(np.diag(triangle(cell)))).mean() for cell in centred.swapaxes(0, 1)
    ]
    shares = special.softmax(-2 * np.array(log_spreads))
    gaps = estimates - shares @ estimates
    drawn_gaps = centred - (shares @ centred)[:, None]
    varies = (drawn_gaps.std(axis=0) > NO_VARIATION * centred.std(axis=0)).any(axis=1)
    if not varies.any():
        return HypothesisTest(0.0, 1.0, None)
    return zero_test(gaps[varies], drawn_gaps[:, varies])
