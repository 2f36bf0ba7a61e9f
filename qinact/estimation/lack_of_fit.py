"""Lack of fit: the weighted residuals, or a quantile's signs of them, summed along a variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from qinact.common.linalg import Array, GroupSums, dependent_columns
from qinact.estimation.quantiles import Horizon, exact_regressions
from qinact.estimation.replication import Plan, Task, perturb
from qinact.estimation.solvers.links import Link
from qinact.estimation.solvers.mean_regression import MeanRegression
from qinact.estimation.solvers.regression import Rows
from qinact.estimation.weights.base import Weighting
from qinact.inference.hypotheses import HypothesisTest, allowing_for, resampled_test
from qinact.inference.uncertainty import Uncertainty

# A path is read at up to this many points, so memory does not grow with the subjects.
POINTS = 100
# A path whose spread is below this share of one row's weighted residual is rounding.
NO_VARIATION = 1e-4


class Path(NamedTuple):
    """One variable's sums of weighted residuals, in bins of its values."""

    bins: Array  # of each row of the fit
    sums: Uncertainty  # in units of the mean weight
    is_testable: bool  # a model that has the variable's levels holds its path at 0


class Residuals(Protocol):
    """What has a weighted mean of 0 at any covariates, if a model holds."""

    fitted: Array  # of each row
    size: float  # of a large one

    def __call__(self, weights: Array) -> Array:
        """Return the (B, m) residuals of the fits with these weights."""


class OfQuantile:
    """Each event's q, less whether it is below the fit."""

    size = 1.0

    def __init__(self, horizon: Horizon, q: float) -> None:
        # Tied rows are merged so that they share one dual value.
        rows = Rows(horizon.x, horizon.response, horizon.weights, always_merge=True)
        (self._regression,) = exact_regressions(rows, [q])
        self.fitted = self._signs(self._regression.below)

    def _signs(self, below: Array) -> Array:
        return np.asarray(self._regression.q - self._regression.rows.expand(below))

    def __call__(self, weights: Array) -> Array:
        """See :class:`Residuals`."""
        return self._signs(self._regression.shares_below(weights))


class OfMean:
    """Each subject's outcome, less its fitted mean."""

    def __init__(self, x: Array, y: Array, weights: Array, link: Link) -> None:
        self._x = x
        self._y = y
        self._link = link
        self._regression = MeanRegression(x, y, weights, link)
        self.fitted = self._at(self._regression.params)
        self.size = float(np.abs(self.fitted).max())

    def _at(self, params: Array) -> Array:
        with np.errstate(over="ignore"):  # that is a logistic mean of 0
            means = self._link.mean(params @ self._x.T, slice(None))
        return np.subtract(self._y, means, out=means)

    def __call__(self, weights: Array) -> Array:
        """See :class:`Residuals`."""
        return self._at(self._regression(weights)[:, :-1])


@dataclass(frozen=True)
class _Sums:
    """Maps a block of weights to every variable's sums, side by side."""

    residuals: Residuals
    by_bin: Sequence[GroupSums]

    def of(self, terms: Array) -> Array:
        return np.concatenate([sums(terms) for sums in self.by_bin], axis=-1)

    def __call__(self, weights: Array) -> Array:
        return self.of(self.residuals(weights) * weights)


def paths(
    weighting: Weighting, residuals: Residuals, variables: Sequence[Array], plan: Plan
) -> list[Path]:
    """Return each variable's path, in the fit and in refits on its replicates' weights."""
    bins = [_bins(values) for values in variables]
    sizes = [int(codes.max()) + 1 for codes in bins]
    sums = _Sums(residuals, list(map(GroupSums, bins, sizes)))
    (replicates,) = perturb([Task(weighting, sums)], plan).outputs

    s, unit = weighting.subjects, weighting.fitted.mean()
    observed = sums.of(residuals.fitted * weighting.fitted)
    joined = s.scheme.uncertainty(observed / unit, replicates / unit)
    places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    x = s.exog(weighting.rows)
    least = NO_VARIATION * residuals.size
    return [
        Path(
            codes,
            joined[place],
            bool(joined[place].se.max() > least) and not _is_saturated(x, codes),
        )
        for codes, place in zip(bins, places, strict=True)
    ]


def _is_saturated(x: Array, bins: Array) -> bool:
    """Say whether a design spans some bins. A smooth loss leaves their sums only near 0."""
    size = int(bins.max()) + 1
    if size > x.shape[1]:
        return False
    return len(dependent_columns(np.column_stack([x, np.eye(size)[bins]]))) == size


def _bins(values: Array) -> Array:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) <= POINTS:
        return which
    return merged_bins(counts, POINTS)[which]


def merged_bins(counts: Array, most: int) -> Array:
    """Assign ordered bins with these counts to at most so many of about equal size."""
    places = (np.cumsum(counts) - counts / 2) * most // counts.sum()
    return np.unique(places, return_inverse=True)[1]


def test(tested: Sequence[Path]) -> HypothesisTest:
    """Test the largest mean square of any path, over its mean under the null."""
    ratios = []
    for path in tested:
        draws = path.sums.require_draws()
        # The first row is the fit's, and the others are draws under the null.
        rows = np.vstack([path.sums.estimates, draws - draws.mean(axis=0)])
        squares = rows.cumsum(axis=1) ** 2 @ np.bincount(path.bins)
        ratios.append(squares / squares[1:].mean())
    largest = np.max(ratios, axis=0)
    return allowing_for(tested[0].sums.df, resampled_test(largest[0], largest[1:]))
