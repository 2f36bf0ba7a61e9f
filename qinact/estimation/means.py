"""Risk and mean time lost, over everyone whose state at t0 is known."""

from __future__ import annotations

import numpy as np

from qinact.estimation.linalg import Array, column_lengths, orthogonaliser
from qinact.estimation.newton import newton_on
from qinact.estimation.sparse_design import if_sparse
from qinact.estimation.subjects import CENSORED, EVENT
from qinact.estimation.weights.base import Observation

# Tolerances on the gradient, in its own standard errors.
ESTIMATE_TOLERANCE = 1e-10
REPLICATE_TOLERANCE = 1e-4
# At a finite optimum, one more Newton step is rounding. Toward an infinite one it
# moves some subject's linear predictor by about 1, however many came before.
RUNAWAY_STEP = 0.05


class SeparationError(ValueError):
    """The coefficients of these columns have no finite estimate."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(columns)
        self.columns = columns


class Cohort:
    """Those with an event of any cause by t0, and those still followed at t0."""

    def __init__(self, observation: Observation, t0: float) -> None:
        s = self.subjects = observation.subjects
        known = (s.outcome != CENSORED) | (s.time >= s.before(t0))
        known &= s.in_window(t0)
        self.t0, self.rows = t0, np.flatnonzero(known)
        rows, time, shares = self.rows, s.time[self.rows], None
        # 1 for a counted event, or its chance if its interval lies across t0.
        self.event = 1.0 * (s.outcome[rows] == EVENT) * s.share_by(t0)[rows]
        self.times = np.minimum(time, t0)
        if s.intervals is not None:
            lower, upper = s.intervals[:, rows]
            shares = (upper - np.maximum(lower, s.start)) / (upper - lower)
            self.event, time = (
                self.event / shares,
                s.intervals[:, rows].clip(s.start, t0).mean(0),
            )
            # The part of an interval that is before t0 is weighted at its own middle.
            across = np.flatnonzero((self.event > 0) & (self.event < 1))
            chances = (
                observation.log_chance(rows[across], t[across])
                for t in (self.times, time)
            )
            self.event[across] *= np.exp(np.subtract(*chances))
        self.lost = np.where(time < s.before(t0), self.event * (t0 - time), 0)
        self.x = s.exog(rows)
        self.weighting = observation.weighting(rows, self.times, shares)


class Logit:
    """The logistic curve."""

    @staticmethod
    def link(mean: float) -> float:
        """Return the linear predictor of a mean."""
        return float(np.log(mean / (1 - mean)))

    def mean(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        odds = np.exp(np.negative(linear, out=linear), out=linear)
        odds += 1
        return np.reciprocal(odds, out=odds)

    def slope(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        tail = np.exp(-np.abs(linear))
        return np.asarray(tail / (1 + tail) ** 2)


class Log:
    """The exponential curve."""

    link = staticmethod(np.log)

    def mean(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        return np.exp(linear, out=linear)

    slope = mean


class MeanRegression:
    """A weighted logistic or quasi-Poisson regression, solved once and then for new weights."""

    def __init__(self, x: Array, y: Array, weights: Array, curve: Logit | Log) -> None:
        self._transform, spread = orthogonaliser(x), column_lengths(x)
        sparse, x, self._unit = if_sparse(x), x @ self._transform, weights.mean()
        self._newton = newton_on(x, curve, np.arange(len(x)), sparse, self._transform)
        weights = weights[None] / self._unit
        average = float((weights @ y)[0]) / len(y)
        self._outcomes = y[:, None] * x
        noise = float(np.linalg.norm(weights * (y - average)))
        self._tolerance, target = REPLICATE_TOLERANCE * noise, weights @ self._outcomes

        start = curve.link(average) * x.mean(axis=0)
        typical = self._newton.hessians(start[None], weights)[0]
        (self._anchor,), _ = self._newton.solve(
            weights, target, start, typical, ESTIMATE_TOLERANCE * noise
        )
        with np.errstate(all="ignore"):
            self._hessian = self._newton.hessians(self._anchor[None], weights)[0]
            self._pull = (
                curve.mean(x @ self._anchor, slice(None))[:, None] * x - self._outcomes
            )
            values, vectors = np.linalg.eigh(self._hessian)
            step = vectors @ ((weights @ self._pull)[0] @ vectors / values)
        is_flat = values[0] < 1e-13 * np.trace(typical)
        if is_flat or not np.abs(x @ step).max() < RUNAWAY_STEP:
            parts = (
                np.abs(self._transform @ (vectors[:, 0] if is_flat else step)) * spread
            )
            raise SeparationError(np.flatnonzero(parts > 0.1 * parts.max()).tolist())
        self.params = self._transform @ (self._anchor - step)

    def __call__(self, weights: Array) -> Array:
        """Return (B, k + 1): each weighting's estimate, then whether it converged."""
        weights = weights / self._unit
        params, converged = self._newton.solve(
            weights,
            weights @ self._outcomes,
            self._anchor,
            self._hessian,
            self._tolerance,
            weights @ self._pull,
        )
        return np.column_stack([params @ self._transform.T, converged])
