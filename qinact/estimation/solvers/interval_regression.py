"""Quantile regression on responses that are uniform over intervals.

Averaged over an interval, the check loss is smooth, so Newton's method finds its
optimum. As in the exact solver, rows far from the fit become one sum.
"""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import Array, row_lengths
from qinact.estimation.solvers.irls import rough_start
from qinact.estimation.solvers.newton import Newton, newton_on
from qinact.estimation.solvers.regression import ExactRegression, Rows

# With fewer intervals than this across the fit, for each coefficient, the loss is
# nearly polyhedral. Newton's method then starts from the midpoints' exact optimum.
FEW_CROSSED = 6
# Tolerances on the gradient, in the standard errors that it would have if each merged
# row were one subject.
ESTIMATE_TOLERANCE = 1e-9
REPLICATE_TOLERANCE = 1e-4


class _Share:
    """The share of each interval that lies below a fit."""

    def __init__(self, bounds: Array) -> None:
        self._bounds = bounds
        self._lower = np.exp(bounds[0])
        self._scale = 1 / (np.exp(bounds[1]) - self._lower)

    def mean(self, linear: Array, rows: slice) -> Array:
        share = np.exp(np.minimum(linear, self._bounds[1, rows], out=linear), out=linear)
        share -= self._lower[rows]
        share *= self._scale[rows]
        return share.clip(0, 1, out=share)

    def slope(self, linear: Array, rows: slice) -> Array:
        lower, upper = self._bounds[:, rows]
        inside = (lower <= linear) & (linear < upper)
        return np.asarray(inside * np.exp(np.minimum(linear, upper)) * self._scale[rows])


class IntervalRegression:
    """The optimum of the check loss, averaged over each response's interval."""

    def __init__(self, rows: Rows, q: float) -> None:
        self.rows = rows
        self.q = q
        x = rows.x
        response = rows.response
        assert response.bounds is not None
        self._bounds = response.bounds
        self._unit = rows.weights.mean()
        weights = rows.weights[None] / self._unit
        self._noise = float(np.linalg.norm(weights) * np.sqrt(q * (1 - q)))

        start = rough_start(x, response.y, q, weights[0])
        distance = response.distance(x @ start)
        self._midpoints = None
        if np.sum(distance == 0) < FEW_CROSSED * x.shape[1]:
            self._midpoints = ExactRegression(rows, q)
            start = self._midpoints.anchor
        whole = self._newton(x, np.arange(len(x)))
        tolerance = ESTIMATE_TOLERANCE * self._noise
        (self._anchor,), (self.converged,) = whole.solve(
            weights, q * weights @ x, start, self._rough_hessian(start), tolerance
        )
        self.params = rows.coefficients(self._anchor, 0.0)
        self.below = response.below(x @ self._anchor)
        self._pull = (self.below - q)[:, None] * x
        self._distance = response.distance(x @ self._anchor) / row_lengths(x)
        self._hessian = self._rough_hessian(self._anchor)
        if self._midpoints is None:
            exact = whole.hessians(self._anchor[None], weights)[0]
            self._hessian = 0.99 * exact + 0.01 * self._hessian

    def _newton(self, x: Array, rows: Array) -> Newton:
        curve = _Share(self._bounds[:, rows])
        return newton_on(x, curve, rows, self.rows.sparse, self.rows.transform)

    def _rough_hessian(self, params: Array) -> Array:
        spread = np.median(np.abs(self.rows.y - self.rows.x @ params))
        spread += np.median(np.minimum(self._bounds[1] - self._bounds[0], 1))
        return np.asarray(len(self.rows.x) / (4 * spread) * np.eye(len(params)))

    def refit(self, weights: Array) -> tuple[Array, Array]:
        """Return the optimum for each row of weights, and whether it converged."""
        weights = self.rows.merge(weights)
        gradient = weights @ self._pull / self._unit
        if self._midpoints is None:
            start = np.tile(self._anchor, (len(weights), 1))
            moves = np.linalg.solve(self._hessian, gradient.T).T
        else:
            start = self._midpoints.anchors(weights)
            moves = start - self._anchor
        radius = 1.2 * np.quantile(np.linalg.norm(moves, axis=1), 0.95)
        params = start.copy()
        converged = np.zeros(len(weights), bool)
        pending = np.arange(len(weights))
        for limit in (radius, 2 * radius, np.inf):
            params[pending], converged[pending] = self._solve_near(
                limit, weights, pending, gradient[pending], start[pending]
            )
            # Within the limit, every row outside the band has kept its side.
            far = np.linalg.norm(params - self._anchor, axis=1) > limit
            if not len(pending := pending[(far | ~converged)[pending]]):
                break
        return self.rows.coefficients(params, self.params), converged

    def shares_below(self, weights: Array) -> Array:
        """Return each merged row's share below the optimum of each row of weights."""
        params = np.linalg.solve(self.rows.transform, self.refit(weights)[0].T)
        return self.rows.response.below(params.T @ self.rows.x.T)

    def _solve_near(
        self, radius: float, weights: Array, ids: Array, gradient: Array, start: Array
    ) -> tuple[Array, Array]:
        band = np.flatnonzero(self._distance <= radius)
        x = self.rows.x[band]
        weights = (weights if len(ids) == len(weights) else weights[ids]).take(
            band, axis=1
        )
        weights /= self._unit
        return self._newton(x, band).solve(
            weights,
            weights @ (self.below[band, None] * x) - gradient,
            start,
            self._hessian,
            REPLICATE_TOLERANCE * self._noise,
            gradient if self._midpoints is None else None,
        )
