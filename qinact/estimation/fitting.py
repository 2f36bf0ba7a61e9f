"""The estimator: weights, solve, perturb."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qinact.estimation.censoring import CensoringModel
from qinact.estimation.linalg import Array
from qinact.estimation.perturbation import Plan, perturb
from qinact.estimation.regression import (
    ExactRegression,
    IrlsRegression,
    Rows,
    check_loss,
    weighted_quantile,
)
from qinact.estimation.subjects import TIME_TOLERANCE, Subjects

# An event at t0 has response log 0. This far below log t0 it is lower than any
# other response can be, and a fit that stays above it is the same for any depth.
ZERO_DEPTH = 30.0
# QuantReg is slow, so its blocks are small enough to report progress.
IRLS_BLOCK = 8
# Enough points to show a curve or a cloud, and few enough to draw at once.
MOST_POINTS = 5000


class Horizon:
    """The counted events at t0: their covariates, responses and weights."""

    def __init__(self, subjects: Subjects, censoring: CensoringModel, t0: float) -> None:
        self.subjects, self.censoring, self.t0 = subjects, censoring, t0
        self.events = censoring.risk_sets.locate(subjects.counted(t0))
        self.x = subjects.exog[self.events.rows]
        lost = t0 - subjects.time[self.events.rows]
        self.at_t0 = lost <= TIME_TOLERANCE * t0
        self.y = np.log(np.where(self.at_t0, t0 * np.exp(-ZERO_DEPTH), lost))
        self.weights = censoring.fitted_weights(self.events)

    @property
    def effective_events(self) -> float:
        """The number of equally weighted events that would be as precise."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))


def censoring_curves(h: Horizon) -> Iterator[tuple[Any, ...]]:
    """Yield each stratum's code, times and G, and its events' times and weights."""
    sets, time, counted = h.censoring.risk_sets, h.subjects.time, h.events.rows
    for rows in sets.strata:
        last = min(int(time[rows].searchsorted(h.t0, side="right")), len(time[rows]) - 1)
        shown = rows.start + np.unique(np.linspace(0, last, MOST_POINTS).astype(int))
        own = (counted >= rows.start) & (counted < rows.stop)
        curve = time[shown], h.censoring.survival(sets.locate(shown))
        yield h.subjects.strata[rows.start], *curve, time[counted[own]], h.weights[own]


class Replicates(NamedTuple):
    """The perturbed estimates of one cell, and how many of them are suspect."""

    params: Array
    n_unconverged: int
    n_zero: int


class Cell:
    """The fit at one horizon and one quantile."""

    def __init__(
        self, horizon: Horizon, rows: Rows, q: float, method: str, start: Array | None
    ) -> None:
        self.horizon, self.q = horizon, q
        self.regression = (
            ExactRegression(rows, q, start)
            if method == "exact"
            else IrlsRegression(rows, q)
        )
        self.params = self.regression.params

    def is_zero(self, params: Array) -> Array:
        """Say, for each row of params, whether the fit reaches an event at t0."""
        x = self.horizon.x[self.horizon.at_t0]
        if not len(x):
            return np.zeros(len(params), bool)
        limit = np.log(self.horizon.t0) - ZERO_DEPTH + 1
        return np.array([(x @ row).min() < limit for row in params])

    def losses(self) -> tuple[float, float]:
        """Return the loss of the fit, and that of the best constant.

        An event at t0 has infinite loss under every fit. Here it is placed at
        the lowest other response, or at the lowest of their fits if that is lower.
        """
        h, q = self.horizon, self.q
        fitted = h.x @ self.params
        lowest = min(h.y[~h.at_t0].min(), fitted[h.at_t0].min(initial=np.inf))
        y = np.where(h.at_t0, lowest, h.y)
        constant = weighted_quantile(y, q, h.weights)
        return check_loss(y - fitted, q, h.weights), check_loss(
            y - constant, q, h.weights
        )


@dataclass(frozen=True)
class _HorizonRefit:
    """Refit all the quantiles of one horizon, selecting its events once.

    The output is (B, quantiles, k + 1): the estimate, then whether it converged.
    """

    columns: Array | None
    regressions: Sequence[ExactRegression | IrlsRegression]

    def __call__(self, weights: Array) -> Array:
        if self.columns is not None:
            weights = weights.take(self.columns, axis=1)
        fits = [np.column_stack(each.refit(weights)) for each in self.regressions]
        return np.stack(fits, axis=1)


def replicate(grid: Sequence[Sequence[Cell]], plan: Plan) -> list[list[Replicates]]:
    """Perturb cells, listed by horizon, with shared draws and censoring weights."""
    first = grid[0][0]
    if not plan.n_perturb:
        none = Replicates(np.empty((0, len(first.params))), 0, 0)
        return [[none] * len(row) for row in grid]
    if isinstance(first.regression, IrlsRegression):
        plan = replace(plan, block_limit=IRLS_BLOCK)

    last = max((row[0].horizon for row in grid), key=lambda horizon: horizon.t0)
    refits = []
    for row in grid:
        own = row[0].horizon
        columns = None if own is last else last.events.rows.searchsorted(own.events.rows)
        refits.append(_HorizonRefit(columns, [cell.regression for cell in row]))
    outputs = perturb(last.subjects, last.censoring, last.events, refits, plan)
    return [
        [_replicates(cell, fits[:, j]) for j, cell in enumerate(row)]
        for row, fits in zip(grid, outputs, strict=True)
    ]


def _replicates(cell: Cell, fits: Array) -> Replicates:
    params, converged = fits[:, :-1].copy(), fits[:, -1]
    return Replicates(
        params, int(np.sum(converged == 0)), int(cell.is_zero(params).sum())
    )
