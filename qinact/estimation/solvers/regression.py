"""A weighted quantile regression, solved once and then for new weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import (
    Array,
    GroupSums,
    column_lengths,
    orthogonaliser,
    row_key,
    times_matrix,
)
from qinact.estimation.solvers import interior
from qinact.estimation.solvers.attempts import Points
from qinact.estimation.solvers.exact import Solver, solve_together
from qinact.estimation.solvers.irls import rough_start, solve_irls
from qinact.estimation.solvers.response import Response
from qinact.estimation.solvers.sparse_design import if_sparse

# Among equally good fits take the lowest, as the usual definition of a quantile
# does, by tilting the loss by this share of one row's weight.
TIE_BREAK = 1e-7
# A coefficient that moves the fit by less than this is rounding.
NEGLIGIBLE = 1e-11
# Merging equal rows costs a pass over each replicate's weights. It pays when
# it leaves at most this share of the rows.
WORTH_MERGING = 0.75
# Up to the first, pivots see every row. Past the second, they start from a sample's optimum.
FEW_ROWS, MANY_ROWS = 3_000, 50_000


class Rows:
    """The rows of a regression: equal ones merged, the columns made orthogonal.

    With ``overwrite``, the memory of x may be reused.
    A wide x is also kept ``sparse``, if it can be.
    """

    def __init__(
        self,
        x: Array,
        response: Response,
        weights: Array,
        *,
        always_merge: bool = False,
        overwrite: bool = False,
    ) -> None:
        self._sums: GroupSums | None = None
        self._merged: Array | None = None
        y = response.y
        most = len(x) - 1 if always_merge else WORTH_MERGING * len(x)
        if _count(y) <= most and _count(row_key(x, y)) <= most:
            order = np.lexsort([row_key(x), -y])
            values = np.column_stack(
                [x, y, *([] if response.bounds is None else response.bounds)]
            )
            is_new = np.r_[True, np.diff(values[order], axis=0).any(axis=1)]
            self._merged = np.empty(len(y), np.intp)
            self._merged[order] = np.cumsum(is_new) - 1
            self._sums = GroupSums(self._merged, int(is_new.sum()))
            x = x[order[is_new]]
            response = response.take(order[is_new])

        self.transform = orthogonaliser(x)
        self.y = response.y
        self.response = response
        self.negligible = NEGLIGIBLE * np.sqrt(len(x)) / column_lengths(x)
        self.sparse = if_sparse(x)
        self.x = times_matrix(x, self.transform, overwrite)
        self.weights = self.merge(weights)
        self._points: Points | None = None

    @property
    def points(self) -> Points:
        """What the exact solvers of these rows share."""
        if self._points is None:
            self._points = Points(self.x, self.y, self.weights)
        return self._points

    def merge(self, values: Array) -> Array:
        """Sum values, along the last axis, over equal rows."""
        return values if self._sums is None else self._sums(values)

    def expand(self, values: Array) -> Array:
        """Give each original row the value, along the last axis, of its merged row."""
        return values if self._merged is None else values.take(self._merged, axis=-1)

    def coefficients(self, params: Array, snap_to: Array | float) -> Array:
        """Return to the user's columns, removing rounding noise around a value."""
        return self.snap(np.einsum("...j,ij->...i", params, self.transform), snap_to)

    def snap(self, params: Array, snap_to: Array | float) -> Array:
        """Remove rounding noise around a value, from coefficients of the user's columns."""
        return np.where(np.abs(params - snap_to) < self.negligible, snap_to, params)


def _count(values: Array) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(values))))


class Optimum(NamedTuple):
    """An estimate, in the orthogonal columns."""

    params: Array
    anchor: Array
    is_below: Array
    basis: Array  # the rows that are only partly below the fit
    shares: Array


def optima(rows: Rows, quantiles: Sequence[float], start: Array | None) -> list[Optimum]:
    """Find the estimate at each quantile. With few rows, one batch of pivots finds all."""
    x = rows.x
    y = rows.y
    weights = rows.weights
    is_small = len(y) <= FEW_ROWS and rows.sparse is None
    if len(quantiles) > 1 and not is_small:
        return [optima(rows, [q], start)[0] for q in quantiles]
    q = quantiles[len(quantiles) // 2]
    if start is None:
        start = rough_start(x, y, q, weights / weights.mean())
    else:
        start = np.linalg.solve(rows.transform, start)
    points = rows.points
    if rows.sparse is not None:  # its optimum spares the pivots below a long walk
        sparse = interior.SparseSolver(rows.sparse, points, q, rows.transform @ start)
        near = sparse.solve(weights * _uneven(len(y), 1e-3) / points.unit, whole=True)
        start = start if near is None else np.linalg.solve(rows.transform, near[0])
    elif len(y) > MANY_ROWS:  # a rough start would leave too many rows in doubt
        some = slice(None, None, round(len(y) ** (1 / 3) / 3))
        sample = Points(np.ascontiguousarray(x[some]), y[some], weights[some])
        start = Solver(sample, q, start).approach()
    # Uneven shares, so that no flat direction escapes the tilt.
    tilt = TIE_BREAK * points.unit * (_uneven(len(y), 0.5) @ x) / len(y)
    params, anchors, below = Solver(points, q, start).estimate(quantiles, tilt, is_small)
    assert below is not None
    partly = [np.flatnonzero((shares != 0) & (shares != 1)) for shares in below]
    return [
        Optimum(params[j], anchors[j], below[j] == 1, basis, below[j, basis])
        for j, basis in enumerate(partly)
    ]


class ExactRegression:
    """The exact optimum, as a vertex of the linear program."""

    converged = True

    def __init__(self, rows: Rows, q: float, found: Optimum | None = None) -> None:
        self.rows = rows
        self.q = q
        self._found = found = found or optima(rows, [q], None)[0]
        self.anchor = found.anchor
        self.params = rows.coefficients(found.params, 0.0)
        self._solver: Solver | None = None
        self._sparse: interior.SparseSolver | None = None
        if rows.sparse is not None:
            self._sparse = interior.SparseSolver(rows.sparse, rows.points, q, self.params)

    @property
    def below(self) -> Array:
        """Each merged row's share below the estimate."""
        below = self._found.is_below.astype(float)
        below[self._found.basis] = self._found.shares
        return below

    @property
    def solver(self) -> Solver:
        """The solver of replicates, anchored at the estimate. A score test never needs it."""
        if self._solver is None:
            self._solver = Solver(self.rows.points, self.q, self.anchor)
        return self._solver

    def _solve(self, weights: Array, with_below: bool) -> tuple[Array, Array | None]:
        if self._sparse is None:
            fits = self.solver.solve(weights, with_below=with_below)
            return self.rows.coefficients(fits.params, self.params), fits.below
        params = []
        below = []
        for weighting in weights:
            if (found := self._sparse.solve(weighting / self.rows.points.unit)) is None:
                fits = self.solver.solve(weighting[None], with_below=True)
                found = (
                    self.rows.transform @ fits.params[0],
                    np.ravel(np.asarray(fits.below)),
                )
            params.append(found[0])
            if with_below:
                below.append(found[1])
        return self.rows.snap(np.array(params), self.params), np.array(below)

    def refit(self, weights: Array) -> tuple[Array, Array]:
        """Return the optimum for each row of weights, and whether it converged."""
        params, _ = self._solve(self.rows.merge(weights), False)
        return params, np.ones(len(weights), bool)

    def anchors(self, merged: Array) -> Array:
        """Return the optima of merged weights, in the orthogonal columns."""
        if self._sparse is None:
            return self.solver.solve(merged).anchors
        return np.linalg.solve(self.rows.transform, self._solve(merged, False)[0].T).T

    def shares_below(self, weights: Array) -> Array:
        """Return each merged row's share below the optimum of each row of weights."""
        return np.asarray(self._solve(self.rows.merge(weights), True)[1])


def refit_together(regressions: Sequence[ExactRegression], weights: Array) -> list[Array]:
    """Return the optima of several quantiles of the same dense rows, for each row of weights."""
    rows = regressions[0].rows
    fits = solve_together([each.solver for each in regressions], rows.merge(weights))
    return [
        rows.coefficients(solved.params, each.params)
        for each, solved in zip(regressions, fits, strict=True)
    ]


def _uneven(size: int, spread: float) -> Array:
    return np.random.default_rng(1).uniform(1 - spread, 1 + spread, size)


class IrlsRegression:
    """``QuantReg`` alone, which stops near the optimum."""

    def __init__(self, rows: Rows, q: float) -> None:
        self.rows = rows
        self.q = q
        self.params, self.converged = self._solve(rows.weights)

    def refit(self, weights: Array) -> tuple[Array, Array]:
        """Return the estimate for each row of weights, and whether it converged."""
        params, converged = zip(*map(self._solve, self.rows.merge(weights)), strict=True)
        return np.array(params), np.array(converged)

    def _solve(self, weights: Array) -> tuple[Array, bool]:
        rows = self.rows
        params, converged = solve_irls(rows.x, rows.y, self.q, weights / weights.mean())
        return rows.coefficients(params, 0.0), converged
