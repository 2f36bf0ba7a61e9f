"""A weighted logistic, quasi-Poisson or least-squares regression."""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import Array, column_lengths, orthogonaliser
from qinact.estimation.solvers.links import Link
from qinact.estimation.solvers.newton import NARROW, newton_on
from qinact.estimation.solvers.sparse_design import if_sparse
from qinact.exceptions import NotEstimableError

# Tolerances on the gradient, in its own standard errors.
ESTIMATE_TOLERANCE = 1e-10
REPLICATE_TOLERANCE = 1e-4
# At a finite optimum, one more Newton step is rounding. Toward an infinite one it
# moves some subject's linear predictor by about 1, however many came before.
RUNAWAY_STEP = 0.05
# The loss is flat in a direction whose curvature is below this share of the typical one.
FLAT = 1e-13


class SeparationError(NotEstimableError):
    """The coefficients of these columns have no finite estimate."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(columns)
        self.columns = columns


class MeanRegression:
    """A regression of the mean of y, solved once and then for new weights."""

    def __init__(self, x: Array, y: Array, weights: Array, link: Link) -> None:
        self._transform = orthogonaliser(x)
        lengths = column_lengths(x)
        sparse = if_sparse(x)
        x = x @ self._transform
        self._newton = newton_on(x, link, np.arange(len(x)), sparse, self._transform)
        self._unit = weights.mean()
        weights = weights[None] / self._unit
        self._is_direct = link.is_linear and sparse is None and x.shape[1] <= NARROW
        average = float((weights @ y)[0]) / len(y)
        outcomes = y[:, None] * x
        noise = float(np.linalg.norm(weights * (y - average)))
        self._tolerance = REPLICATE_TOLERANCE * noise

        start = link.link(average) * x.mean(axis=0)
        typical = self._newton.hessians(start[None], weights)[0]
        (self._anchor,), _ = self._newton.solve(
            weights, weights @ outcomes, start, typical, ESTIMATE_TOLERANCE * noise
        )
        with np.errstate(all="ignore"):
            self._hessian = self._newton.hessians(self._anchor[None], weights)[0]
            fitted = link.mean(x @ self._anchor, slice(None))
            self._terms = np.hstack([outcomes, fitted[:, None] * x - outcomes])
            self.pull = self._terms[:, x.shape[1] :]  # each row's gradient
            values, vectors = np.linalg.eigh(self._hessian)
            step = vectors @ ((weights @ self.pull)[0] @ vectors / values)
        is_flat = values[0] < FLAT * np.trace(typical)
        if not link.is_linear and (is_flat or not np.abs(x @ step).max() < RUNAWAY_STEP):
            direction = vectors[:, 0] if is_flat else step
            parts = np.abs(self._transform @ direction) * lengths
            raise SeparationError(np.flatnonzero(parts > 0.1 * parts.max()).tolist())
        self.params = self._transform @ (self._anchor - step)

    def __call__(self, weights: Array) -> Array:
        """Return (B, k + 1): each weighting's estimate, then whether it converged."""
        target, gradient = np.hsplit(weights @ self._terms, 2)
        if self._is_direct:
            steps = np.linalg.solve(self._newton.grams(weights), gradient[:, :, None])
            params, converged = self._anchor - steps[:, :, 0], np.ones(len(weights))
        else:
            # Scaling these two spares a pass over the weights.
            hessian, tolerance = self._unit * self._hessian, self._unit * self._tolerance
            params, converged = self._newton.solve(
                weights, target, self._anchor, hessian, tolerance, gradient
            )
        return np.column_stack([params @ self._transform.T, converged])
