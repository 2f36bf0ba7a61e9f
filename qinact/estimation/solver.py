"""Exact quantile regression for many weightings of the same rows.

Every weighting has its optimum near one *anchor*, so most rows keep their side:

1. the rows that might not, the *band*, are kept; the rest become one sum;
2. Newton steps on the band come close to each optimum;
3. simplex pivots on the few rows nearest that point find a vertex;
4. the vertex is checked against the optimality conditions of the whole problem.

A weighting that fails the check is solved again on more rows, and at last by HiGHS.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from qinact.estimation.linalg import Array, row_lengths
from qinact.estimation.simplex import pivot

# Ties make vertices degenerate, and pivots can then cycle. So the search sees
# responses moved by up to this much; the answer and its check use the true ones.
JITTER = 1e-11
# A residual this small is on the fit. Responses are logs, so it needs no unit.
RESIDUAL_TOLERANCE = 1e-9
# The check's slack on a basis row's load, in units of the mean weight.
CHECK_TOLERANCE = 1e-8
# The steps shrink because the gradient is a step function, and full ones bounce.
NEWTON_STEPS = (1.0, 1.0, 0.8, 0.6, 0.4, 0.25)
ROWS_PER_COEFFICIENT = 8
WIDENING = 3
BATCH_ELEMENTS = 2**19
# The gradient is summed over this many values at a time, which stay in the cache.
CHUNK_ELEMENTS = 2**15


class Solutions(NamedTuple):
    """The optima of B weightings."""

    params: Array  # (B, k)
    anchors: Array  # (B, k) the same vertices, for the jittered responses
    below: Array | None  # (B, m) each row's share below the fit, if asked for


class _Band(NamedTuple):
    rows: Array
    x: Array
    resid: Array
    radius: float  # a fit this near the anchor leaves all other rows on their side


class Solver:
    """Minimise ``sum(w * check_loss(y - x @ params))`` for weights like ``typical``.

    x is (m, k) with orthogonal columns of mean square 1. The anchor sets the speed,
    never the answer.
    """

    def __init__(
        self, x: Array, y: Array, q: float, typical: Array, anchor: Array
    ) -> None:
        self.x, self.y, self.q, self.anchor = x, y, q, anchor
        self._unit = float(typical.mean())
        self._jittered = np.random.default_rng(0).uniform(-JITTER, JITTER, len(y))
        self._jittered += y
        self._resid = self._jittered - x @ anchor
        # By Cauchy-Schwarz, a row keeps its side until the fit moves this far.
        self._length = row_lengths(x)
        self._distance = np.abs(self._resid) / self._length
        self._slack = RESIDUAL_TOLERANCE / 2 / self._length.max()
        self._nearest = np.empty(0, np.intp)
        self._newton = np.linalg.inv(self._curvature(typical))

    def solve(
        self, weights: Array, *, tilt: Array | float = 0.0, with_below: bool = False
    ) -> Solutions:
        """Solve for (B, m) weights. ``tilt @ params`` is added to the loss."""
        (m, k), size = self.x.shape, len(weights)
        below = np.tile(1.0 * (self._resid < 0), (size, 1)) if with_below else None
        out = Solutions(np.empty((size, k)), np.empty((size, k)), below)
        gradient = (self._gradient(weights) - tilt) / self._unit
        first_steps = np.linalg.norm(gradient @ self._newton, axis=1)
        radius = 1.1 * np.sort(first_steps)[int(0.95 * size)]

        pending = np.arange(size)
        n_rows = min(ROWS_PER_COEFFICIENT * (k + 1), m)
        while len(pending):
            band = self._band(max(int(np.sum(self._distance < radius)), 3 * n_rows))
            step = max(1, BATCH_ELEMENTS // max(n_rows * k, len(band.rows)))
            batches = np.split(pending, range(step, len(pending), step))
            pending = np.concatenate(
                [self._attempt(b, weights, gradient, band, n_rows, out) for b in batches]
            )
            if n_rows == m:
                break
            n_rows, radius = min(WIDENING * n_rows, m), 1.5 * radius

        for i in pending:
            params, shares = solve_highs(self.x, self.y, self.q, weights[i] / self._unit)
            out.params[i] = out.anchors[i] = params
            if below is not None:
                below[i] = shares
        return out

    def approach(self, weights: Array) -> Array:
        """Return a point near one weighting's optimum, by Newton steps on all rows."""
        weights, band = (
            weights / self._unit,
            _Band(np.empty(0), self.x, self._resid, np.inf),
        )
        resid = self._approach(band, weights, self.q * weights @ self.x)[0]
        return np.asarray(self.anchor + (self._resid - resid) @ self.x / len(self.x))

    def _curvature(self, weights: Array) -> Array:
        """Estimate the Hessian of the expected loss from the rows near the anchor."""
        m, k = self.x.shape
        spread = 8 * np.sqrt(self.q * (1 - self.q) * m * k)
        rows = self._near(min(int(spread) + 2 * k, (m + k + 2) // 2, m))
        width = 2 * max(self._distance[rows[-1]], 1e-16) * self._length[rows]
        x = self.x[rows]
        hessian = (x.T * (weights[rows] / self._unit / width)) @ x
        return hessian + (0.02 * np.trace(hessian) / k + 1e-12) * np.eye(k)

    def _gradient(self, weights: Array) -> Array:
        """Return each weighting's descent at the anchor, without a signed copy of x."""
        total, step = (
            np.zeros((len(weights), self.x.shape[1])),
            CHUNK_ELEMENTS // self.x.shape[1],
        )
        for start in range(0, len(self.x), step):
            rows = slice(start, start + step)
            total += weights[:, rows] @ (
                (self.q - (self._resid[rows] < 0))[:, None] * self.x[rows]
            )
        return total

    def _near(self, size: int) -> Array:
        """Return that many rows, nearest first. Few are ever needed, so few are sorted."""
        if len(nearest := self._nearest) < min(size, len(self.y)):
            nearest = np.argpartition(self._distance, min(4 * size, len(self.y) - 1))[
                : 4 * size + 1
            ]
            self._nearest = nearest = nearest[np.argsort(self._distance[nearest])]
        return nearest[:size]

    def _band(self, size: int) -> _Band:
        near = self._near(size + 1)
        radius = self._distance[near[size]] if len(near) > size else np.inf
        rows = np.sort(near[:size])
        return _Band(rows, self.x[rows], self._resid[rows], radius)

    def _attempt(
        self,
        ids: Array,
        weights: Array,
        gradient: Array,
        band: _Band,
        n_rows: int,
        out: Solutions,
    ) -> Array:
        """Solve some weightings on n_rows rows each. Return those that failed."""
        w = weights.take(ids[:, None] * weights.shape[1] + band.rows) / self._unit
        target = gradient[ids] + (w * (band.resid < 0)) @ band.x
        resid = self._approach(band, w, target)
        found, basis, below = self._find_vertices(band, resid, w, target, n_rows)
        if not found.all():
            w, target, basis, below = (a[found] for a in (w, target, basis, below))

        rows = band.rows[basis]
        try:
            inverse = np.linalg.inv(self.x[rows])
        except np.linalg.LinAlgError:
            return ids
        params = np.einsum("bij,bj->bi", inverse, self.y[rows])
        load = np.einsum("bij,bi->bj", inverse, target - (w * below) @ band.x)
        capacity = np.take_along_axis(w, basis, axis=1)
        optimal = (np.maximum(load - capacity, -load) <= CHECK_TOLERANCE).all(axis=1)
        optimal &= self._sides_hold(band, params, below)

        solved = ids[found][optimal]
        out.params[solved] = params[optimal]
        anchors = np.einsum("bij,bj->bi", inverse, self._jittered[rows])
        out.anchors[solved] = anchors[optimal]
        if out.below is not None:
            out.below[solved[:, None], band.rows] = below[optimal]
            out.below[solved[:, None], rows[optimal]] = (load / capacity)[optimal]
        found[found] = optimal
        return ids[~found]

    def _approach(self, band: _Band, weights: Array, target: Array) -> Array:
        """Take Newton steps from the anchor, and return the band's residuals."""
        shift = np.zeros(target.shape)
        work = np.zeros(weights.shape)
        for length in NEWTON_STEPS:
            np.multiply(weights, work > band.resid, out=work)
            shift += length * (target - work @ band.x) @ self._newton
            np.matmul(shift, band.x.T, out=work)
        return np.subtract(band.resid, work, out=work)

    def _find_vertices(
        self, band: _Band, resid: Array, weights: Array, target: Array, n_rows: int
    ) -> tuple[Array, Array, Array]:
        """Pivot on each weighting's nearest rows, holding the rest on their side."""
        distance = np.abs(resid) / self._length[band.rows]
        near = np.argpartition(distance, n_rows - 1, axis=1)[:, :n_rows]
        flat = near + (np.arange(len(near)) * len(band.rows))[:, None]
        below = resid < 0
        below.put(flat, False)
        vertices = pivot(
            band.x.take(near, axis=0),
            resid.take(flat),
            weights.take(flat),
            target - (weights * below) @ band.x,
        )
        below.put(flat, vertices.below)
        # Sorted, so that the rounding of the answer doesn't depend on the path.
        basis = np.sort(np.take_along_axis(near, vertices.basis, axis=1), axis=1)
        return vertices.found, basis, below

    def _sides_hold(self, band: _Band, params: Array, below: Array) -> Array:
        """Check that every row, in the band or not, is on the side assumed for it."""
        resid = self.y[band.rows] - params @ band.x.T
        holds = np.asarray(~_misplaced(resid, below).any(axis=1))
        beyond = np.linalg.norm(params - self.anchor, axis=1) > band.radius + self._slack
        for i in np.flatnonzero(holds & beyond):
            wrong = _misplaced(self.y - self.x @ params[i], self._resid < 0)
            wrong[band.rows] = False
            holds[i] = not wrong.any()
        return holds


def _misplaced(resid: Array, below: Array) -> Array:
    above = resid > RESIDUAL_TOLERANCE
    return np.asarray((above & below) | ((resid < -RESIDUAL_TOLERANCE) & ~below))


def solve_highs(x: Array, y: Array, q: float, weights: Array) -> tuple[Array, Array]:
    """Solve one problem with HiGHS. Return the optimum and each row's share below."""
    result = linprog(
        y,
        A_eq=x.T,
        b_eq=q * weights @ x,
        bounds=np.column_stack([np.zeros(len(y)), weights]),
        method="highs-ds",
        options={
            "primal_feasibility_tolerance": RESIDUAL_TOLERANCE,
            "dual_feasibility_tolerance": RESIDUAL_TOLERANCE,
        },
    )
    if not result.success:
        raise ValueError(
            f"No exact optimum was found ({result.message}). The weights run from "
            f"{weights.min():.3g} to {weights.max():.3g}; if that range is extreme, "
            "choose an earlier t0 or a simpler censoring model."
        )
    return result.eqlin.marginals, result.x / weights
