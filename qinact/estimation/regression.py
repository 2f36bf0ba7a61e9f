"""A weighted quantile regression, solved once and then for new weights."""

from __future__ import annotations

import numpy as np

from qinact.estimation.irls import rough_start, solve_irls
from qinact.estimation.linalg import (
    Array,
    GroupSums,
    column_lengths,
    orthogonaliser,
    row_key,
)
from qinact.estimation.response import Response
from qinact.estimation.solver import Solver

# Among equally good fits take the lowest, as the usual definition of a quantile
# does, by tilting the loss by this share of one row's weight.
TIE_BREAK = 1e-7
# A coefficient that moves the fit by less than this is rounding.
NEGLIGIBLE = 1e-11
# Merging equal rows costs a pass over each replicate's weights. It pays when
# it leaves at most this share of the rows.
WORTH_MERGING = 0.75


class Rows:
    """The rows of a regression: equal ones merged, the columns made orthogonal."""

    def __init__(
        self, x: Array, response: Response, weights: Array, *, always_merge: bool = False
    ) -> None:
        self._sums: GroupSums | None = None
        self._merged: Array | None = None
        y, most = (
            response.y,
            (1 if always_merge else WORTH_MERGING) * len(x) - always_merge,
        )
        if len(np.unique(y)) <= most and len(np.unique(row_key(x, y))) <= most:
            order = np.lexsort([row_key(x), -y])
            values = np.column_stack(
                [x, y, *([] if response.bounds is None else response.bounds)]
            )
            is_new = np.r_[True, np.diff(values[order], axis=0).any(axis=1)]
            self._merged = np.empty(len(y), np.intp)
            self._merged[order] = np.cumsum(is_new) - 1
            self._sums = GroupSums(self._merged, int(is_new.sum()))
            x, response = x[order[is_new]], response.take(order[is_new])

        self.transform = orthogonaliser(x)
        self.x, self.y, self.response = x @ self.transform, response.y, response
        self.negligible = NEGLIGIBLE * np.sqrt(len(x)) / column_lengths(x)
        self.weights = self.merge(weights)

    def merge(self, values: Array) -> Array:
        """Sum values, along the last axis, over equal rows."""
        return values if self._sums is None else self._sums(values)

    def expand(self, values: Array) -> Array:
        """Give each original row the value, along the last axis, of its merged row."""
        return values if self._merged is None else values.take(self._merged, axis=-1)

    def coefficients(self, params: Array, snap_to: Array | float) -> Array:
        """Return to the user's columns, removing rounding noise around a value."""
        params = np.einsum("...j,ij->...i", params, self.transform)
        return np.where(np.abs(params - snap_to) < self.negligible, snap_to, params)


class ExactRegression:
    """The exact optimum, as a vertex of the linear program."""

    converged = True

    def __init__(self, rows: Rows, q: float, start: Array | None = None) -> None:
        self.rows, self.q = rows, q
        x, y, weights = rows.x, rows.y, rows.weights
        if start is None:
            start = rough_start(x, y, q, weights / weights.mean())
        else:
            start = np.linalg.solve(rows.transform, start)
        # Uneven shares, so that no flat direction escapes the tilt.
        shares = np.random.default_rng(1).uniform(0.5, 1.5, len(y)) / len(y)
        tilt = TIE_BREAK * weights.mean() * (shares @ x)
        fit = Solver(x, y, q, weights, start).solve(
            weights[None], tilt=tilt, with_below=True
        )
        assert fit.below is not None
        self.below = fit.below[0]
        self.params = rows.coefficients(fit.params[0], 0.0)
        self.solver = Solver(x, y, q, weights, fit.anchors[0])

    def refit(self, weights: Array) -> tuple[Array, Array]:
        """Return the optimum for each row of weights, and whether it converged."""
        params = self.solver.solve(self.rows.merge(weights)).params
        return self.rows.coefficients(params, self.params), np.ones(len(params), bool)

    def shares_below(self, weights: Array) -> Array:
        """Return each merged row's share below the optimum of each row of weights."""
        return np.asarray(
            self.solver.solve(self.rows.merge(weights), with_below=True).below
        )


class IrlsRegression:
    """``QuantReg`` alone, which stops near the optimum."""

    def __init__(self, rows: Rows, q: float) -> None:
        self.rows, self.q = rows, q
        self.params, self.converged = self._solve(rows.weights)

    def refit(self, weights: Array) -> tuple[Array, Array]:
        """Return the estimate for each row of weights, and whether it converged."""
        params, converged = zip(*map(self._solve, self.rows.merge(weights)), strict=True)
        return np.array(params), np.array(converged)

    def _solve(self, weights: Array) -> tuple[Array, bool]:
        rows = self.rows
        params, converged = solve_irls(rows.x, rows.y, self.q, weights / weights.mean())
        return rows.coefficients(params, 0.0), converged
