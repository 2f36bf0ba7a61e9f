"""Quantile regression on the counted events: its cells, and their replicates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.replication import Task
from qinact.estimation.solvers.interval_regression import IntervalRegression
from qinact.estimation.solvers.regression import (
    ExactRegression,
    IrlsRegression,
    Rows,
    optima,
    refit_together,
)
from qinact.estimation.solvers.response import Quantiles, Response
from qinact.estimation.subjects import Subjects
from qinact.estimation.weights.base import Observation

# An event at t0 has response log 0. This far below log t0 it is lower than any
# other response can be, and a fit that stays above it is the same for any depth.
ZERO_DEPTH = 30.0
# Quantiles share pivots in groups of at most this many, which workers can then divide.
CELLS_PER_TASK = 5

Regression = ExactRegression | IntervalRegression | IrlsRegression


class Horizon:
    """The counted events at t0: their covariates, responses and weights."""

    def __init__(self, observation: Observation, t0: float) -> None:
        s = self.subjects = observation.subjects
        self.observation = observation
        self.t0 = t0
        self.rows = rows = s.counted(t0)
        self.response, time = log_time_lost(s, rows, t0)
        self.at_t0 = time >= s.before(t0)
        shares = None if s.intervals is None else s.share_by(t0)[rows]
        self.weighting = observation.weighting(rows, np.minimum(time, t0), shares)
        self.weights = self.weighting.fitted

    @property
    def x(self) -> Array:
        """A new copy of the events' rows of the design. Keeping one would cost memory."""
        return self.subjects.exog(self.rows)

    def constants(self, quantiles: Sequence[float]) -> Array:
        """Return the best fit without covariates, at each quantile."""
        return np.asarray(Quantiles(self.response)(self.weights[None], quantiles)[0])

    def fitted(self, params: Array) -> Array:
        """Return the events' fitted values."""
        return np.asarray((self.subjects.design @ params)[self.subjects.rows[self.rows]])


def log_time_lost(s: Subjects, rows: Array, t0: float) -> tuple[Response, Array]:
    """Return some events' responses, and their times or the middles of their intervals."""

    def log_lost(time: Array) -> Array:
        return np.log(np.where(time >= s.before(t0), t0 * np.exp(-ZERO_DEPTH), t0 - time))

    if s.intervals is None:
        return Response(log_lost(s.time[rows])), s.time[rows]
    ends = np.clip(s.intervals[::-1, rows], s.start, t0)
    return Response(log_lost(ends.mean(axis=0)), log_lost(ends)), ends.mean(axis=0)


def effective_size(weights: Array) -> float:
    """Return the number of equally weighted subjects that would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0.0


def exact_regressions(
    rows: Rows, quantiles: Sequence[float], start: Array | None = None
) -> list[ExactRegression | IntervalRegression]:
    """Find the optimum at each quantile, for exact responses or for intervals."""
    if rows.response.bounds is not None:
        return [IntervalRegression(rows, q) for q in quantiles]
    found = optima(rows, quantiles, start)
    return [
        ExactRegression(rows, q, optimum)
        for q, optimum in zip(quantiles, found, strict=True)
    ]


def regressions(
    rows: Rows, quantiles: Sequence[float], method: str, start: Array | None
) -> Sequence[Regression]:
    """Fit each quantile by the user's method. QuantReg cannot fit intervals."""
    if method == "irls" and rows.response.bounds is None:
        return [IrlsRegression(rows, q) for q in quantiles]
    return exact_regressions(rows, quantiles, start)


class Replicates(NamedTuple):
    """The perturbed estimates of one cell, and how many of them are suspect."""

    params: Array
    n_unconverged: int
    n_zero: int


class Cell:
    """The fit at one horizon and one quantile."""

    def __init__(self, horizon: Horizon, regression: Regression) -> None:
        self.horizon = horizon
        self.regression = regression
        self.q = regression.q
        self.params = regression.params

    def replicates(self, fits: Array) -> Replicates:
        """Read this cell's (B, k + 1) output."""
        params, converged = fits[:, :-1], fits[:, -1]
        return Replicates(
            params, int(np.sum(converged == 0)), int(self.is_zero(params).sum())
        )

    def is_zero(self, params: Array) -> Array:
        """Say, for each row of params, whether the fit reaches an event at t0."""
        x = self.horizon.subjects.exog(self.horizon.rows[self.horizon.at_t0])
        if not len(x):
            return np.zeros(len(params), bool)
        limit = np.log(self.horizon.t0) - ZERO_DEPTH + 1
        return np.array([(x @ row).min() < limit for row in params])

    def thin_events(self, fitted: Array) -> float:
        """Return the effective number of events on the scarcer side of the fit."""
        h = self.horizon
        below = h.response.below(fitted)
        sides = []
        for share, side in [(self.q, below), (1 - self.q, 1 - below)]:
            side = side * h.weights if side.any() else h.weights
            sides.append(share * h.weights.sum() * side.sum() / (side @ h.weights))
        return float(min(sides))

    def losses(self, fitted: Array, constant: float) -> tuple[float, float]:
        """Return the loss of the fit, and that of the best constant.

        An event at t0 has infinite loss under every fit. Here it is placed at
        the lowest other response, or at the lowest of their fits if that is lower.
        """
        h = self.horizon
        q = self.q
        response = self.horizon.response
        if h.at_t0.any():
            lowest = min(response.y[~h.at_t0].min(), fitted[h.at_t0].min())
            response = response._replace(y=np.where(h.at_t0, lowest, response.y))
            constant = constant if response.bounds is not None else max(constant, lowest)
        return response.loss(fitted, q, h.weights), response.loss(constant, q, h.weights)


@dataclass(frozen=True)
class _Refit:
    """Maps a block of weights to (B, cells, k + 1): estimates, and whether they converged."""

    regressions: Sequence[Regression]
    positions: Array | None  # of their rows, if the weights are a later horizon's

    def __call__(self, weights: Array) -> Array:
        if self.positions is not None:
            weights = weights.take(self.positions, axis=1)
        exact = [each for each in self.regressions if isinstance(each, ExactRegression)]
        if exact and exact[0].rows.sparse is None:
            converged = np.ones(len(weights), bool)
            fits = [(params, converged) for params in refit_together(exact, weights)]
        else:
            fits = [each.refit(weights) for each in self.regressions]
        return np.stack([np.column_stack(fit) for fit in fits], axis=1)


def tasks_of(grid: Sequence[Sequence[Cell]]) -> tuple[list[Task], list[tuple[int, int]]]:
    """Return the tasks that refit cells, listed by horizon, and each cell's task and place."""
    first = grid[0][0]
    latest = max(
        (row[0].horizon for row in grid), key=lambda horizon: horizon.t0
    ).weighting
    tasks: list[Task] = []
    places = []
    for row in grid:
        weighting = row[0].horizon.weighting
        positions = None
        # QuantReg's answer would change with the weights' last digits.
        if weighting is not latest and isinstance(first.regression, ExactRegression):
            positions = weighting.positions_in(latest)
        if positions is not None:
            weighting = latest
        for share in np.array_split(np.arange(len(row)), ceil(len(row) / CELLS_PER_TASK)):
            places += [(len(tasks), j) for j in range(len(share))]
            tasks.append(
                Task(weighting, _Refit([row[j].regression for j in share], positions))
            )
    return tasks, places
