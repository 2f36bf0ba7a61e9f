"""One attempt at some weightings' optima, from the rows near an anchor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array, product, row_lengths, smallest
from qinact.estimation.solvers.simplex import Problems, Vertices

# Ties make vertices degenerate, and pivots can then cycle. So the search sees
# responses moved by up to this much; the answer and its check use the true ones.
JITTER = 1e-11
# A residual this small is on the fit. Responses are logs, so it needs no unit.
RESIDUAL_TOLERANCE = 1e-9
# The check's slack on a basis row's load, in units of the mean weight.
CHECK_TOLERANCE = 1e-8
# The steps shrink because the gradient is a step function, and full ones bounce.
NEWTON_STEPS = (1.0, 0.8, 0.6, 0.4, 0.25)


class Points:
    """The rows of a regression, as its solvers at every quantile share them.

    x is (m, k) with orthogonal columns of mean square 1.
    """

    def __init__(self, x: Array, y: Array, weights: Array) -> None:
        self.x = x
        self.y = y
        self.weights = weights
        self.unit = float(weights.mean())
        self.jittered = np.random.default_rng(0).uniform(-JITTER, JITTER, len(y))
        self.jittered += y
        self.lengths = row_lengths(x)
        self.longest = float(self.lengths.max())


class Band(NamedTuple):
    """The rows that might change sides between an anchor and an optimum."""

    anchor: Array
    is_below: Array  # at the anchor, for every row
    newton: Array  # the inverse of the expected loss's Hessian there
    radius: float  # a fit this near the anchor leaves all other rows on their side
    rows: Array
    x: Array
    resid: Array

    def approach(self, weights: Array, gradient: Array) -> tuple[Array, Array]:
        """Take Newton steps. Return the moves, and the target of the band's rows."""
        work = weights * (self.resid < 0)
        target = gradient + product(work, self.x)
        move = gradient @ self.newton
        for length in NEWTON_STEPS:
            np.matmul(move, self.x.T, out=work)
            np.multiply(weights, work > self.resid, out=work)
            move += (target - product(work, self.x)) @ (length * self.newton)
        return move, target


class Optima(NamedTuple):
    """The vertices that passed the check."""

    solved: Array  # (B,) true for the weightings that the other fields describe
    params: Array
    anchors: Array  # the same vertices, for the jittered responses
    below: Array  # for each of the band's rows outside the basis
    basis: Array
    shares: Array  # each basis row's share below the fit


class Attempt:
    """Poses a small problem for each weighting, then checks what the pivots found.

    ``weights`` are those of the band's rows, in units of the mean weight. A problem has
    the ``n_rows`` rows nearest its Newton point, and holds the rest on their side.
    """

    def __init__(
        self, points: Points, band: Band, weights: Array, gradient: Array, n_rows: int
    ) -> None:
        self._points = points
        self._band = band
        self._weights = weights
        move, self._target = band.approach(weights, gradient)
        resid = move @ band.x.T
        np.subtract(band.resid, resid, out=resid)
        work = np.abs(resid)
        work *= 1 / points.lengths[band.rows]
        self._near = smallest(work, n_rows, in_order=False)
        self._flat = self._near + (np.arange(len(move)) * len(band.rows))[:, None]
        self._below = resid < 0
        self._below.put(self._flat, False)
        self.problems = Problems(
            band.x.take(self._near, axis=0),
            resid.take(self._flat),
            weights.take(self._flat),
            self._target - product(np.multiply(weights, self._below, out=work), band.x),
        )

    def check(self, vertices: Vertices) -> Optima:
        """Test the vertices against the optimality conditions of the whole problem."""
        points = self._points
        band = self._band
        below = self._below
        below.put(self._flat, vertices.below)
        each = np.arange(len(below))[:, None]
        # Sorted, so that the rounding of the answer doesn't depend on the path.
        basis = np.sort(self._near[each, vertices.basis], axis=1)
        rows = band.rows[basis]
        inverse, solved = _inverses(points.x[rows], vertices.found)
        params = np.einsum("bij,bj->bi", inverse, points.y[rows])
        unmet = self._target - product(self._weights * below, band.x)
        load = np.einsum("bij,bi->bj", inverse, unmet)
        capacity = self._weights[each, basis]
        solved &= (np.maximum(load - capacity, -load) <= CHECK_TOLERANCE).all(axis=1)
        self._check_sides(params, solved)
        anchors = np.einsum("bij,bj->bi", inverse, points.jittered[rows])
        fields = params, anchors, below, rows, load / capacity
        return Optima(solved, *(values[solved] for values in fields))

    def _check_sides(self, params: Array, solved: Array) -> None:
        """Unmark fits that have a row, in the band or not, on an unexpected side."""
        points = self._points
        band = self._band
        solved &= ~_misplaced(points.y[band.rows], params @ band.x.T, self._below).any(
            axis=1
        )
        reach = band.radius + RESIDUAL_TOLERANCE / 2 / points.longest
        beyond = row_lengths(params - band.anchor) > reach
        for i in np.flatnonzero(solved & beyond):
            wrong = _misplaced(points.y, points.x @ params[i], band.is_below)
            wrong[band.rows] = False
            solved[i] = not wrong.any()


def _inverses(matrices: Array, wanted: Array) -> tuple[Array, Array]:
    """Invert the wanted matrices, and say which were inverted. It changes them."""
    matrices[~wanted] = np.eye(matrices.shape[1])
    try:
        return np.linalg.inv(matrices), wanted.copy()
    except np.linalg.LinAlgError:
        return matrices, np.zeros(len(wanted), bool)


def _misplaced(y: Array, fitted: Array, below: Array) -> Array:
    above = fitted < y - RESIDUAL_TOLERANCE
    return np.asarray((above & below) | ((fitted > y + RESIDUAL_TOLERANCE) & ~below))
