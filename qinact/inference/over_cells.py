"""Bands and sup tests over the cells of a grid, which share their draws.

Each cell is a fit of its own, with its own correction and degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qinact.common.linalg import Array
from qinact.inference import simultaneous
from qinact.inference.hypotheses import HypothesisTest, resampled_test
from qinact.inference.uncertainty import Uncertainty

# A contrast of cells whose SD is below this share of theirs is rounding.
NO_VARIATION = 1e-9


def joined(cells: Sequence[Uncertainty]) -> Uncertainty:
    """Return the estimates of all cells, along a first axis, with the errors that each shows."""
    return Uncertainty.stack([cell.settled() for cell in cells])


def band(cells: Sequence[Uncertainty], alpha: float) -> Array:
    """Return (2, cells) limits that cover one estimate in every cell at once."""
    multiple = simultaneous.multiple(joined(cells).require_draws(), alpha)
    return np.transpose([cell.limits_at(multiple) for cell in cells])


def zero_test(cells: Sequence[Uncertainty]) -> HypothesisTest:
    """Test that a vector is 0 in every cell. Each counts by its own p-value."""
    every = np.eye(len(cells[0].estimates))
    largest = np.sqrt(np.max([cell.joint_test(every).chi2 for cell in cells]))
    distances = simultaneous.largest_distances(joined(cells).require_draws())
    return resampled_test(largest, distances)


def constancy_test(cells: Sequence[Uncertainty]) -> HypothesisTest:
    """Test each cell's vector against their precision-weighted mean."""
    every = joined(cells)
    if any(np.isinf(cell.se).any() for cell in cells):
        return HypothesisTest(np.nan, np.nan, None)
    draws = every.require_draws()
    shares = simultaneous.precision_shares(every.factor)
    gaps = replace(
        every,
        estimates=every.estimates - shares @ every.estimates,
        factor=every.factor - (shares @ every.factor)[:, None],
        draws=draws - (shares @ draws)[:, None],
    )
    varies = (gaps.se > NO_VARIATION * every.se).any(axis=1)
    tested = [
        replace(gaps[j], df=float(np.min(cells[j].complete_df)))
        for j in np.flatnonzero(varies).tolist()
    ]
    return zero_test(tested) if tested else HypothesisTest(0.0, 1.0, None)
