"""The scores that replicates are nearly linear in, for each kind of fit.

A score here is exactly linear in the multipliers, so its covariance is known. How well it
follows the replicates sets how many of them are needed, and never what they estimate.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from qinact.common.linalg import Array, pieces, product, row_lengths, weighted_gram
from qinact.estimation import time_gaps
from qinact.estimation.quantiles import Cell
from qinact.estimation.solvers.response import Response
from qinact.estimation.weights.base import Weighting
from qinact.inference import monte_carlo
from qinact.inference.jumps import Jumps
from qinact.inference.monte_carlo import Spread

# The density at a fit is read from this many times m^(2/3) of its m rows.
NEAREST = 2.0
# Every row counts this much as well, in case a level has none that is near.
FAR_WEIGHT = 0.01
# A replicate seldom moves the fit by more standard errors than this.
REACH = 4.0
# Taking scores as normal lowers a standard error by about a tenth of the largest share of their
# variance that one subject holds. That share may be this many times the precision, up to a limit.
SHARE_PER_PRECISION, LARGEST_SHARE = 3, 0.03
SMOOTHING_STEPS = 3


class Control(ABC):
    """Maps (B, n) multipliers to perturbed scores, and steadies a covariance with those."""

    covariance: Array
    jumps: Sequence[Jumps] = ()  # which no score predicts

    @abstractmethod
    def __call__(self, xi: Array) -> Array:
        """Return each replicate's scores, of mean 0."""

    @abstractmethod
    def steady(self, plain: Array, scores: Array) -> Spread:
        """Return a better factor than that of the replicates, given that of their scores."""


class OfRegression(Control):
    """The perturbed sum of a regression's (m, k) estimating functions."""

    def __init__(self, weighting: Weighting, terms: Array) -> None:
        self._influence = weighting.widened_influence(terms)
        self._at_1 = self._influence.sum(axis=1)
        self.covariance = weighting.subjects.scheme.score_covariance(self._influence)

    def __call__(self, xi: Array) -> Array:
        """See :class:`Control`."""
        return np.asarray(product(xi, self._influence.T) - self._at_1)

    def steady(self, plain: Array, scores: Array) -> Spread:
        """See :class:`Control`."""
        return monte_carlo.on_all_scores(plain, scores, self.covariance)


class OfQuantile(OfRegression):
    """A quantile's estimating function, smoothed by each fitted value's standard error.

    In a large sample, it also predicts how the events near the fit bend each replicate.
    """

    def __init__(self, cell: Cell, precision: float) -> None:
        rows, q = cell.regression.rows, cell.q
        x, response = rows.x, rows.response
        fitted = x @ np.linalg.solve(rows.transform, cell.params)
        densities = _densities(response, fitted)
        hessian = weighted_gram(x, rows.weights * densities)
        meat = q * (1 - q) * weighted_gram(x, rows.merge(cell.horizon.weights**2))
        errors = _lengths(x, np.linalg.solve(hessian, _root(meat)))
        below = response.below(fitted)
        near = np.flatnonzero(response.distance(fitted) < REACH * errors)
        below[near] = response.take(near).smoothly_below(fitted[near], errors[near])
        terms = np.multiply(x.T, q - below, order="C")
        super().__init__(cell.horizon.weighting, rows.expand(terms).T)
        self.jumps = list(
            time_gaps.of_regression(cell, fitted, errors, hessian, self.covariance)
        )

        self._bend = None
        s = cell.horizon.subjects
        is_plain = s.are_independent and response.bounds is None
        is_plain &= len(x) == len(cell.horizon.rows)
        if is_plain and are_normal(self._influence, self.covariance, precision):
            subjects = cell.horizon.rows[near]
            events = Near(
                x[near], rows.weights[near], rows.y[near] - fitted[near], subjects
            )
            self._bend = Bend(events, hessian, self._influence, self.covariance)
        self._transform = rows.transform

    def __call__(self, xi: Array) -> Array:
        """See :class:`Control`. Any bends follow the scores."""
        scores = super().__call__(xi)
        if self._bend is None:
            return scores
        return np.hstack([scores, self._bend(xi, scores) @ self._transform.T])

    def steady(self, plain: Array, scores: Array) -> Spread:
        """See :class:`Control`."""
        if self._bend is None:
            return super().steady(plain, scores)
        scores, bends = np.split(scores, 2, axis=1)
        return monte_carlo.on_all_scores(plain, scores, self.covariance, bends)


def are_normal(influence: Array, covariance: Array, precision: float) -> bool:
    """Say whether no subject holds more than a sliver of any score's variance."""
    whitener = np.linalg.pinv(_root(covariance)).T
    share = _lengths(influence.T, whitener).max() ** 2
    return bool(share < min(SHARE_PER_PRECISION * precision, LARGEST_SHARE))


class Near(NamedTuple):
    """The events that lie near a fitted quantile."""

    x: Array
    weights: Array
    residuals: Array
    subjects: Array


class Bend:
    """A Newton step from a replicate's linear prediction, on the events that it may cross.

    The step's slope on normal scores is known by Stein's lemma, and is taken off.
    """

    def __init__(
        self, events: Near, hessian: Array, influence: Array, covariance: Array
    ) -> None:
        x, weights, self._residuals, self._subjects = events
        self._x = x
        self._weighted = x * weights[:, None]
        self._hessian = hessian
        for _ in range(SMOOTHING_STEPS):
            self._newton = np.linalg.inv(0.95 * self._hessian + 0.05 * hessian)
            errors = row_lengths(x @ self._newton @ _root(covariance))
            z = self._residuals / errors
            densities = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * errors)
            self._hessian = weighted_gram(x, weights * densities)
        self._chances = special.ndtr(-z)  # of lying below the prediction
        self._own_pulls = np.sum(
            x @ self._newton * influence[:, self._subjects].T, axis=1
        )

    def __call__(self, xi: Array, scores: Array) -> Array:
        """Return each replicate's (B, k) step, from its multipliers and its scores."""
        moves = scores @ self._newton
        xi = xi.take(self._subjects, axis=1)
        # Each event is set against the others' prediction, which is independent of its weight.
        predicted = moves @ self._x.T - (xi - 1) * self._own_pulls
        surprises = xi * (self._chances - (predicted > self._residuals))
        gradient = surprises @ self._weighted + moves @ self._hessian
        return np.asarray(gradient @ self._newton)


def _lengths(x: Array, matrix: Array) -> Array:
    """Return the length of each row of x @ matrix."""
    return np.concatenate([row_lengths(x[part] @ matrix) for part in pieces(x)])


def _densities(response: Response, fitted: Array) -> Array:
    """Return a rough density of each response at the fit."""
    m = len(fitted)
    rank = min(int(NEAREST * m ** (2 / 3)), m // 2)
    width = np.partition(response.distance(fitted), rank)[rank] + 1e-6
    near = response.below(fitted + width) - response.below(fitted - width)
    return np.asarray((near + FAR_WEIGHT * near.mean()) / (2 * width))


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values.clip(0)))
