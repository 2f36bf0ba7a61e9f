"""Exact quantile regression on a wide, sparse design, such as a factor of many levels.

A pivot costs rows x columns, and a fit needs a few for each column. An interior-point
step on a sparse design costs about the same as one pivot, and a fit needs about 14.
As in the dense solver, rows far from the fit become one sum: first those far from the
anchor, then most of the rest once the steps have come close. Each answer is a vertex
that is checked against the optimality conditions of the whole problem.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qinact.common.linalg import Array
from qinact.estimation.solvers.attempts import CHECK_TOLERANCE, RESIDUAL_TOLERANCE, Points
from qinact.estimation.solvers.sparse_design import Part, SparseDesign

# The band is this many standard errors of a replicate's fit to each side of the anchor.
BAND = 5
WIDENING = 2
MAX_STEPS = 60
# The steps start this many typical residuals inside the boundary. Nearer, they are short.
START_MARGIN = 3
# Steps stop this share of the way to the boundary.
STEP_SHARE = 0.9995
# Once the mean duality gap is this share of a typical residual, a few rows are enough.
CLOSE_GAP = 0.02
CLOSE_ROWS_PER_COEFFICIENT = 16
# Below this gap, the rows that the fit passes through usually stand out.
SMALL_GAP = 1e-9

# The coefficients, and each row's share below the fit.
Found = tuple[Array, Array]


class SparseSolver:
    """Minimise the weighted check loss, for weights of mean about 1, near an anchor."""

    def __init__(
        self, design: SparseDesign, points: Points, q: float, anchor: Array
    ) -> None:
        self._design = design
        self._points = points
        self.q = q
        k = len(anchor)
        self._anchor = np.linalg.solve(design.transform, anchor)
        self._resid = points.y - design.x @ self._anchor
        below = int(np.sum(self._resid < -RESIDUAL_TOLERANCE))
        on = int(np.sum(np.abs(self._resid) <= RESIDUAL_TOLERANCE))
        # A fit's error at each row is in proportion to the row's length.
        order = np.argsort(self._resid / points.lengths)
        # Equally many rows from each side, since in a tail one side's lie far apart.
        self._order = order[np.argsort(np.abs(np.arange(len(order)) - below - on / 2))]
        spread = np.linalg.norm(points.weights) / points.unit
        self._size = int(2 * BAND * spread * np.sqrt(q * (1 - q) * k)) + 8 * k
        self._few = CLOSE_ROWS_PER_COEFFICIENT * k + on
        self._parts: dict[int, Part] = {}

    def solve(self, weights: Array, whole: bool = False) -> Found | None:
        """Return one weighting's optimum and each row's share below it, if it is found."""
        m = len(weights)
        size = m if whole else self._size
        while True:
            size = min(size, m)
            if size not in self._parts:
                self._parts[size] = self._design.part(np.sort(self._order[:size]))
            if (found := self._attempt(self._parts[size], weights)) is not None:
                return self._design.transform @ found[0], found[1]
            if size == m:
                return None
            size *= WIDENING

    def _attempt(self, part: Part, weights: Array) -> Found | None:
        x = self._design.x
        y = self._points.y
        rows = part.rows
        below = (self._resid < 0).astype(float)
        below[rows] = 0
        w = weights[rows]
        resid = self._resid[rows]
        typical = np.abs(resid).mean() + 1e-6
        target = x.T @ (weights * (self.q - below))
        problem = _Problem(part, y[rows], w, self._points.lengths[rows], target, typical)
        with np.errstate(all="ignore"):  # too narrow a band has no solution, and diverges
            margin = START_MARGIN * typical / np.sqrt(w)
            z = (np.hypot(resid, margin) + resid + margin) / 2
            v = z - resid
            # On all rows, a share q of each is a start that needs no good anchor.
            b = w * (self.q if len(w) == len(y) else v / (z + v))
            found = problem.descend(_Point(self._anchor, b, w - b, z, v), self._few)
        if found is None:
            return None
        params, below[rows] = found
        return _checked(params, below, y - x @ params)


def _checked(params: Array, below: Array, resid: Array) -> Found | None:
    """Return a fit, unless some row is not on the side that it was taken to be."""
    wrong = np.where(resid > 0, below > 0, below < 1)
    wrong &= np.abs(resid) > RESIDUAL_TOLERANCE
    return None if wrong.any() else (params, below)


class _Point(NamedTuple):
    """Of each row's weight, b is below the fit and s above it. Its residual is z - v."""

    params: Array
    b: Array
    s: Array
    z: Array
    v: Array

    def gap(self) -> float:
        """Return the mean of b * z and s * v, which are all 0 at the optimum."""
        return float(self.b @ self.z + self.s @ self.v) / (2 * len(self.b))


class _Problem(NamedTuple):
    """Some rows, of which the weight below the fit must meet ``b @ x == target``."""

    part: Part
    y: Array
    w: Array
    lengths: Array
    target: Array
    typical: float  # the size of a residual at the start

    def descend(self, at: _Point, few: int) -> Found | None:
        """Take steps until the optimum's vertex stands out. Try to end on ``few`` rows."""
        may_narrow = len(self.y) > 2 * few
        for _ in range(MAX_STEPS):
            gap = at.gap()
            if may_narrow and gap < CLOSE_GAP * self.typical:
                may_narrow = False
                if found := self._finish_on_nearest(at, few):
                    return found
            if gap < SMALL_GAP and (found := self._vertex(at)):
                return found
            if not 1e-17 < gap < 1e3 * self.typical:  # it has stalled, or diverged
                return None
            ahead = self._step(at, gap)
            if ahead is None:
                return None
            at = ahead
        return None

    def _finish_on_nearest(self, at: _Point, size: int) -> Found | None:
        """Go on with a few rows, and hold the others on their side."""
        part = self.part
        resid = at.z - at.v
        near = np.sort(np.argpartition(np.abs(resid) / self.lengths, size)[:size])
        below = (resid < 0).astype(float)
        below[near] = 0
        rows = part.take(near), self.y[near], self.w[near], self.lengths[near]
        narrow = _Problem(*rows, self.target - part.x_t @ (self.w * below), self.typical)
        start = _Point(at.params, *(values[near] for values in at[1:]))
        if (found := narrow.descend(start, size)) is None:
            return None
        params, below[near] = found
        return _checked(params, below, self.y - part.x @ params)

    def _factor(self, scales: Array) -> Array | None:
        k = len(self.target)
        gram = (self.part.pairs @ scales).reshape(k, k)
        gram.flat[:: k + 1] *= 1 + 1e-13
        factor, failed = lapack.dpotrf(gram.T, overwrite_a=True, clean=False)
        return None if failed else factor

    def _step(self, at: _Point, gap: float) -> _Point | None:
        """Take one of Mehrotra's steps."""
        part = self.part
        params, b, s, z, v = at
        zb, vs = z / b, v / s
        scales = 1 / (zb + vs)
        unmet = self.target - part.x_t @ b
        if (factor := self._factor(scales)) is None:
            return None
        push_z, push_v = -z, -v  # toward a gap of 0, and then toward the central path
        for is_final in (False, True):
            push = scales * (push_z - push_v)
            step = lapack.dpotrs(factor, unmet - part.x_t @ push)[0]
            db = scales * (part.x @ step) + push
            dz, dv = push_z - zb * db, push_v + vs * db
            primal = STEP_SHARE / max(STEP_SHARE, -(db / b).min(), (db / s).max())
            dual = STEP_SHARE / max(STEP_SHARE, -(dz / z).min(), -(dv / v).min())
            if not is_final:
                ahead = primal * (db @ z - db @ v) + dual * (b @ dz + s @ dv)
                ahead += primal * dual * (db @ dz - db @ dv)
                aim = gap * (1 + ahead / (2 * len(b) * gap)) ** 3
                push_z, push_v = (aim - db * dz) / b - z, (aim + db * dv) / s - v
        db *= primal
        return _Point(params + dual * step, b + db, s - db, z + dual * dz, v + dual * dv)

    def _vertex(self, at: _Point) -> Found | None:
        """Put the fit exactly through the rows that are on it, and share out their weight."""
        part = self.part
        w = self.w
        params = at.params
        k = len(self.target)
        scales = 1 / (at.z / at.b + at.v / at.s)
        on = np.flatnonzero(scales > min(1e2, 0.999 * np.partition(scales, -k)[-k]))
        x = part.x[on].toarray()
        y = self.y[on]
        below = (at.z < at.v).astype(float)
        below[on] = at.b[on] / w[on]
        unmet = self.target - part.x_t @ (w * below)
        if len(on) == k:
            factors, pivots, failed = lapack.dgetrf(x)
            if failed:
                return None
            params = lapack.dgetrs(factors, pivots, y)[0]
            extra = lapack.dgetrs(factors, pivots, unmet, trans=1)[0]
        else:  # ties put more rows on the fit, and each takes what it has room for
            room = w[on] * below[on] * (1 - below[on])
            by_room = self._factor(np.bincount(on, room, len(w)))
            evenly = self._factor(np.bincount(on, np.ones(len(on)), len(w)))
            if by_room is None or evenly is None:
                return None
            extra = room * (x @ lapack.dpotrs(by_room, unmet)[0])
            for _ in range(2):
                params = params + lapack.dpotrs(evenly, (y - x @ params) @ x)[0]
        load = w[on] * below[on] + extra
        below[on] = load / w[on]
        is_feasible = np.maximum(load - w[on], -load).max() <= CHECK_TOLERANCE
        is_balanced = np.abs(unmet - extra @ x).max() <= CHECK_TOLERANCE
        is_through = np.abs(y - x @ params).max() <= RESIDUAL_TOLERANCE
        is_optimal = is_feasible and is_balanced and is_through
        return (params, below.clip(0, 1)) if is_optimal else None
