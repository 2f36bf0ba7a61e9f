"""Lack of fit: the weighted signs of the residuals, summed along a variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array, GroupSums, dependent_columns
from qinact.estimation.quantiles import Horizon, exact_regressions
from qinact.estimation.replication import Plan, Task, perturb
from qinact.estimation.solvers.interval_regression import IntervalRegression
from qinact.estimation.solvers.regression import ExactRegression, Rows
from qinact.inference.hypotheses import HypothesisTest, allowing_for, resampled_test
from qinact.inference.uncertainty import Uncertainty

# A path is read at up to this many points, so memory does not grow with the events.
POINTS = 100
# A path whose spread is below this share of one event's weight is rounding.
NO_VARIATION = 1e-4


class Path(NamedTuple):
    """One variable's sums of w * (q - below), in bins of its values."""

    bins: Array  # of each event
    sums: Uncertainty  # in units of the mean weight
    is_testable: bool  # a model that has the variable's levels holds its path at 0


@dataclass(frozen=True)
class _Sums:
    """Maps a block of weights to every variable's sums, side by side."""

    regression: ExactRegression | IntervalRegression
    by_bin: Sequence[GroupSums]

    def at(self, weights: Array, below: Array) -> Array:
        signs = (self.regression.q - self.regression.rows.expand(below)) * weights
        return np.concatenate([sums(signs) for sums in self.by_bin], axis=-1)

    def __call__(self, weights: Array) -> Array:
        return self.at(weights, self.regression.shares_below(weights))


def paths(
    horizon: Horizon, q: float, variables: Sequence[Array], plan: Plan
) -> list[Path]:
    """Return each variable's path, in the fit and in refits on its replicates' weights."""
    # Tied rows are merged so that they share one dual value.
    rows = Rows(horizon.x, horizon.response, horizon.weights, always_merge=True)
    (regression,) = exact_regressions(rows, [q])
    bins = [_bins(values) for values in variables]
    sizes = [int(codes.max()) + 1 for codes in bins]
    sums = _Sums(regression, list(map(GroupSums, bins, sizes)))
    (replicates,) = perturb([Task(horizon.weighting, sums)], plan).outputs

    unit = horizon.weights.mean()
    observed = sums.at(horizon.weights, regression.below)
    joined = horizon.subjects.scheme.uncertainty(observed / unit, replicates / unit)
    places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    x = horizon.x
    return [
        Path(
            codes,
            joined[place],
            bool(joined[place].se.max() > NO_VARIATION) and not _is_saturated(x, codes),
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
