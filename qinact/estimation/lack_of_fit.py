"""Lack of fit: the weighted signs of the residuals, summed along a variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qinact.estimation.fitting import Horizon, exact_regressions
from qinact.estimation.interval_regression import IntervalRegression
from qinact.estimation.linalg import Array, GroupSums
from qinact.estimation.perturbation import Plan, Task, perturb
from qinact.estimation.regression import ExactRegression, Rows

# A path is read at up to this many points, so memory does not grow with the events.
POINTS = 100
# A path whose spread is below this share of one event's weight is rounding.
NO_VARIATION = 1e-4


class Path(NamedTuple):
    """One variable's sums of w * (q - below), in bins of its values."""

    bins: Array  # of each event
    observed: Array
    deviations: Array  # (B, bins), of the replicates about their mean


@dataclass(frozen=True)
class _Sums:
    regression: ExactRegression | IntervalRegression
    by_bin: Sequence[GroupSums]

    def at(self, weights: Array, below: Array) -> Array:
        signs = self.regression.rows.expand(below)
        signs = (self.regression.q - signs) * weights
        return np.concatenate([sums(signs) for sums in self.by_bin], axis=-1)

    def __call__(self, weights: Array) -> Array:
        return self.at(weights, self.regression.shares_below(weights))


def paths(
    horizon: Horizon, q: float, variables: Sequence[Array], plan: Plan
) -> list[Path]:
    """Return each variable's path, in the fit and in refits on its replicates' weights."""
    # Tied rows are merged so that they share one dual value.
    rows = Rows(horizon.x, horizon.response, horizon.weights, always_merge=True)
    bins = [_bins(values) for values in variables]
    sizes = [int(own.max()) + 1 for own in bins]
    sums = _Sums(exact_regressions(rows, [q])[0], list(map(GroupSums, bins, sizes)))
    (replicates,) = perturb([Task(horizon.weighting, sums)], plan)
    unit, cuts = horizon.weights.mean(), np.cumsum(sizes)[:-1]
    observed = np.split(sums.at(horizon.weights, sums.regression.below) / unit, cuts)
    deviations = np.split((replicates - replicates.mean(axis=0)) / unit, cuts, axis=1)
    return list(map(Path, bins, observed, deviations))


def _bins(values: Array) -> Array:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) <= POINTS:
        return which
    below = (np.cumsum(counts) - counts / 2) * POINTS // len(values)
    return np.unique(below, return_inverse=True)[1][which]


def is_testable(path: Path) -> bool:
    """Say whether a path can vary. A model that has the variable's levels holds it at 0."""
    return bool(path.deviations.std(axis=0).max() > NO_VARIATION)


def test(own: Sequence[Path]) -> tuple[float, float]:
    """Return the largest mean square of a path, over its null mean, and the p-value."""
    ratios = []
    for path in own:
        cumulated = np.vstack([path.observed, path.deviations]).cumsum(axis=1)
        squares = cumulated**2 @ np.bincount(path.bins)
        ratios.append(squares / squares[1:].mean())
    largest = np.max(ratios, axis=0)
    return float(largest[0]), float(np.mean(largest >= largest[0]))
