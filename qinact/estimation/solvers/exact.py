"""Exact quantile regression for many weightings of the same rows.

Every weighting has its optimum near one *anchor*, so most rows keep their side:

1. the rows that might not, the *band*, are kept; the rest become one sum;
2. Newton steps on the band come close to each optimum;
3. simplex pivots on the few rows nearest that point find a vertex;
4. the vertex is checked against the optimality conditions of the whole problem.

Steps 2 to 4 are in ``band`` and ``simplex``. A weighting that fails the check is solved
again on more rows, and at last by HiGHS.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array, pieces, product, row_lengths
from qinact.estimation.solvers.attempts import (
    RESIDUAL_TOLERANCE,
    Attempt,
    Band,
    Optima,
    Points,
)
from qinact.estimation.solvers.simplex import pivot_together
from qinact.exceptions import NotEstimableError

ROWS_PER_COEFFICIENT = 8
WIDENING = 3
BATCH_ELEMENTS = 2**19


class Solutions(NamedTuple):
    """The optima of B weightings."""

    params: Array  # (B, k)
    anchors: Array  # (B, k) the same vertices, for the jittered responses
    below: Array | None  # (B, m) each row's share below the fit, if asked for


class Solver:
    """Minimise ``sum(w * check_loss(y - x @ params))``, for weights like the points' own.

    The anchor sets the speed, never the answer.
    """

    def __init__(self, points: Points, q: float, anchor: Array) -> None:
        self.points = points
        self.q = q
        self.anchor = anchor
        resid = points.jittered - points.x @ anchor
        self.is_below = resid < 0
        # By Cauchy-Schwarz, a row keeps its side until the fit moves this far.
        self._distance = np.abs(resid, out=resid)
        self._distance /= points.lengths
        self.newton = np.linalg.inv(self._curvature())

    def solve(self, weights: Array, *, with_below: bool = False) -> Solutions:
        """Solve for (B, m) weights."""
        return solve_together([self], weights, with_below)[0]

    def estimate(self, quantiles: Sequence[float], tilt: Array, whole: bool) -> Solutions:
        """Solve for the points' own weights, at each quantile.

        ``tilt @ params`` is added to the loss. With ``whole``, the pivots see every row.
        """
        points = self.points
        q = np.array(quantiles)
        gradient = _gradients([self], points.weights[None])[0] - tilt / points.unit
        gradient = gradient + np.outer(
            q - self.q, points.weights @ points.x / points.unit
        )
        weights = np.broadcast_to(points.weights, (len(q), len(points.y)))
        search = _Search(self, weights, gradient, q, with_below=True)
        return _run([search], len(points.y) if whole else _first_rows(points))[0]

    def approach(self) -> Array:
        """Return a point near the optimum, by Newton steps on all rows."""
        weights = self.points.weights[None]
        move, _ = self.band(np.inf, 0).approach(
            weights / self.points.unit, _gradients([self], weights)[0]
        )
        return np.asarray(self.anchor + move[0])

    def band(self, radius: float, least: int) -> Band:
        """Return the rows within a radius of the anchor, and at least so many."""
        if len(rows := np.flatnonzero(self._distance <= radius)) < least:
            rows, radius = self._nearest(least)
        x = self.points.x.take(rows, axis=0)
        resid = self.points.jittered[rows] - x @ self.anchor
        radius = radius if len(rows) < len(self._distance) else np.inf
        return Band(self.anchor, self.is_below, self.newton, radius, rows, x, resid)

    def _nearest(self, size: int) -> tuple[Array, float]:
        last = min(size, len(self._distance)) - 1
        radius = float(np.partition(self._distance, last)[last])
        return np.flatnonzero(self._distance <= radius), radius

    def _curvature(self) -> Array:
        """Estimate the Hessian of the expected loss from the rows near the anchor."""
        points = self.points
        m, k = self.points.x.shape
        spread = 8 * np.sqrt(self.q * (1 - self.q) * m * k)
        rows, radius = self._nearest(min(int(spread) + 2 * k, (m + k + 2) // 2))
        x = points.x.take(rows, axis=0)
        width = 2 * max(radius, 1e-16) * points.lengths[rows]
        hessian = (x.T * (points.weights[rows] / points.unit / width)) @ x
        return np.asarray(hessian + (0.02 * np.trace(hessian) / k + 1e-12) * np.eye(k))


def solve_together(
    solvers: Sequence[Solver], weights: Array, with_below: bool = False
) -> list[Solutions]:
    """Solve for (B, m) weights with several solvers of the same points, which share pivots."""
    searches = [
        _Search(solver, weights, gradient, np.full(len(weights), solver.q), with_below)
        for solver, gradient in zip(solvers, _gradients(solvers, weights), strict=True)
    ]
    return _run(searches, _first_rows(solvers[0].points))


def _first_rows(points: Points) -> int:
    return min(ROWS_PER_COEFFICIENT * (points.x.shape[1] + 1), len(points.y))


def _gradients(solvers: Sequence[Solver], weights: Array) -> Array:
    """Return the (solvers, B, k) descents at the anchors, in units of the mean weight."""
    x = solvers[0].points.x
    unit = solvers[0].points.unit
    total = np.zeros((len(weights), len(solvers) * x.shape[1]))
    for rows in pieces(x):
        pull = np.array([solver.q - solver.is_below[rows] for solver in solvers])
        signed = np.multiply(pull[:, None], x[rows].T, order="C")
        total += product(weights[:, rows], signed.reshape(total.shape[1], -1).T)
    return total.reshape(len(weights), len(solvers), -1).swapaxes(0, 1) / unit


class _Search:
    """One solver's work on a block of weightings."""

    def __init__(
        self, solver: Solver, weights: Array, gradient: Array, q: Array, with_below: bool
    ) -> None:
        self._solver = solver
        self._weights = weights
        self._gradient = gradient
        self._q = q
        below = (
            np.tile(solver.is_below.astype(float), (len(q), 1)) if with_below else None
        )
        self._out = Solutions(np.empty(gradient.shape), np.empty(gradient.shape), below)
        self.points = solver.points
        self.pending = np.ones(len(q), bool)
        first_steps = np.sort(row_lengths(gradient @ solver.newton))
        self._radius = 1.1 * first_steps[int(0.95 * len(q))]

    def attempts(self, n_rows: int) -> Iterator[_Posed]:
        """Pose what is pending, on a wider band each time that this is called."""
        if not len(pending := np.flatnonzero(self.pending)):
            return
        band = self._solver.band(self._radius, 3 * n_rows)
        self._radius *= 1.5
        width = max(n_rows * band.x.shape[1], len(band.rows))
        step = max(1, BATCH_ELEMENTS // width)
        for start in range(0, len(pending), step):
            ids = pending[start : start + step]
            if ids[-1] - ids[0] < len(ids):  # a slice is several times faster
                weights = self._weights[ids[0] : ids[-1] + 1].take(band.rows, axis=1)
            else:
                weights = self._weights[ids[:, None], band.rows]
            weights *= 1 / self.points.unit
            attempt = Attempt(self.points, band, weights, self._gradient[ids], n_rows)
            yield _Posed(self, ids, band.rows, attempt, len(ids) * width)

    def accept(self, ids: Array, band_rows: Array, optima: Optima) -> None:
        """Record the optima that an attempt found."""
        out = self._out
        solved = ids[optima.solved]
        self.pending[solved] = False
        out.params[solved] = optima.params
        out.anchors[solved] = optima.anchors
        if out.below is not None:
            out.below[solved[:, None], band_rows] = optima.below
            out.below[solved[:, None], optima.basis] = optima.shares

    def finish(self) -> Solutions:
        """Give what is still pending to HiGHS."""
        points = self.points
        out = self._out
        for i in np.flatnonzero(self.pending):
            weights = self._weights[i] / points.unit
            params, shares = solve_highs(points.x, points.y, self._q[i], weights)
            out.params[i] = out.anchors[i] = params
            if out.below is not None:
                out.below[i] = shares
        return out


class _Posed(NamedTuple):
    search: _Search
    ids: Array
    band_rows: Array
    attempt: Attempt
    n_elements: int


def _run(searches: Sequence[_Search], n_rows: int) -> list[Solutions]:
    m = len(searches[0].points.y)
    while any(search.pending.any() for search in searches):
        for batch in _batches(p for search in searches for p in search.attempts(n_rows)):
            found = pivot_together([posed.attempt.problems for posed in batch])
            for (search, ids, rows, attempt, _), vertices in zip(
                batch, found, strict=True
            ):
                search.accept(ids, rows, attempt.check(vertices))
        if n_rows == m:
            break
        n_rows = min(WIDENING * n_rows, m)
    return [search.finish() for search in searches]


def _batches(attempts: Iterable[_Posed]) -> Iterator[list[_Posed]]:
    batch: list[_Posed] = []
    for posed in attempts:
        batch.append(posed)
        if sum(each.n_elements for each in batch) + posed.n_elements > BATCH_ELEMENTS:
            yield batch
            batch = []
    if batch:
        yield batch


def solve_highs(x: Array, y: Array, q: float, weights: Array) -> tuple[Array, Array]:
    """Solve one problem with HiGHS. Return the optimum and each row's share below."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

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
        raise NotEstimableError(
            f"No exact optimum was found ({result.message}). The weights run from "
            f"{weights.min():.3g} to {weights.max():.3g}; if that range is extreme, "
            "choose an earlier t0 or a simpler censoring model."
        )
    return result.eqlin.marginals, result.x / weights
