"""Bands and sup tests over the cells of a grid or the horizons of a table, which share draws.

Each cell is a fit of its own, with its own correction and degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from qinact.common.linalg import Array, triangle
from qinact.inference import simultaneous
from qinact.inference.hypotheses import (
    LEAST_P,
    HypothesisTest,
    critical_value,
    resampled_test,
)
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


class Curves:
    """Several estimates, each over the same cells. Their limits may follow any rule.

    ``shown`` has each cell's vector with its limits, and ``replicated`` the same with its draws.
    If those are fewer than ``least``, normal ones with their correlation stand in for them.
    """

    def __init__(
        self, shown: Sequence[Uncertainty], replicated: Sequence[Uncertainty], least: int
    ) -> None:
        self._shown = shown
        self._draws = np.stack([cell.require_draws() for cell in replicated], axis=1)
        self._least = least

    def _draws_of(self, chosen: Sequence[int]) -> Array:
        """Return (B, cells) draws of some curves, without the cells that have no variation."""
        draws = self._draws[:, :, chosen].reshape(len(self._draws), -1)
        draws = draws[:, np.ptp(draws, axis=0) > NO_VARIATION * np.abs(draws).max(axis=0)]
        if len(draws) < self._least and draws.size:
            root = triangle(draws - draws.mean(axis=0))
            draws = (
                np.random.default_rng(0).standard_normal((self._least, len(root))) @ root
            )
        return np.asarray(draws)

    def bands(self, alpha: float) -> Array:
        """Return (cells, 2, curves) limits, each of which cover one whole curve at once."""
        multiples = np.full(self._draws.shape[2], critical_value(alpha))
        for j in range(len(multiples)):
            if (draws := self._draws_of([j])).shape[1] > 1:
                multiples[j] = simultaneous.multiple(draws, alpha)
        return np.array([cell.limits_at(multiples) for cell in self._shown])

    def zero_test(self, pvalues: Array, chosen: Sequence[int]) -> HypothesisTest:
        """Test that some curves are 0 throughout, from their (cells, curves) p-values.

        For one curve, it rejects just when the band leaves 0.
        """
        least = np.fmin.reduce(pvalues[:, chosen], axis=None)
        largest = float(abs(special.ndtri(np.maximum(least, LEAST_P) / 2)))
        draws = self._draws_of(chosen)
        if draws.shape[1] < 2:
            return HypothesisTest(largest, float(least), None)
        test = resampled_test(largest, simultaneous.largest_distances(draws[:, :, None]))
        return replace(test, pvalue=float(np.maximum(test.pvalue, least)))
