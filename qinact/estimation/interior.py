"""Exact quantile regression on a wide, sparse design, such as a factor of many levels.

A pivot costs rows x columns, and a fit needs a few for each column. An interior-point
step on a sparse design costs about the same as one pivot, and a fit needs about 15.
As in the dense solver, rows far from the anchor become one sum, and each answer is a
vertex that is checked against the optimality conditions of the whole problem.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from qinact.estimation.band import CHECK_TOLERANCE, RESIDUAL_TOLERANCE
from qinact.estimation.linalg import Array
from qinact.estimation.sparse_design import Part, SparseDesign

# The band is this many standard errors of a replicate's fit to each side of the anchor.
BAND = 4.2
WIDENING = 2
MAX_STEPS = 60
# Steps stop this share of the way to the boundary.
STEP_SHARE = 0.9995
# Below this mean duality gap, the rows that the fit passes through usually stand out.
SMALL_GAP = 1e-9


class SparseSolver:
    """Minimise the weighted check loss, for weights of mean about 1, near an anchor."""

    def __init__(self, design: SparseDesign, y: Array, q: float) -> None:
        self.y, self.q, self._design, self._k = y, q, design, design.x.shape[1]
        self.x, self._transform = design.x, design.transform

    def centre(self, anchor: Array, lengths: Array) -> None:
        """Set the anchor. A fit's error at each row is in proportion to its length."""
        self._anchor = np.linalg.solve(self._transform, anchor)
        self._resid = self.y - self.x @ self._anchor
        self._order = np.argsort(np.abs(self._resid) / lengths)
        m = len(self.y)
        self._size = (
            int(2 * BAND * np.sqrt(self.q * (1 - self.q) * m * self._k)) + 8 * self._k
        )
        self._parts: dict[int, Part] = {}

    def solve(self, weights: Array, whole: bool = False) -> tuple[Array, Array] | None:
        """Return one weighting's optimum and each row's share below it, if it is found."""
        size, m = len(self.y) if whole else self._size, len(self.y)
        while True:
            if (size := min(size, m)) not in self._parts:
                self._parts[size] = self._design.part(np.sort(self._order[:size]))
            if (found := self._attempt(self._parts[size], weights)) is not None:
                return self._transform @ found[0], found[1]
            if size == m:
                return None
            size *= WIDENING

    def _attempt(self, part: Part, weights: Array) -> tuple[Array, Array] | None:
        below = 1.0 * (self._resid < 0)
        below[part.rows] = 0
        target = self.x.T @ (weights * (self.q - below))
        with np.errstate(all="ignore"):  # too narrow a band has no solution, and diverges
            found = self._descend(part, weights[part.rows], target)
        if found is None:
            return None
        params, below[part.rows] = found
        resid = self.y - self.x @ params
        wrong = np.where(resid > 0, below > 0, below < 1) & (
            np.abs(resid) > RESIDUAL_TOLERANCE
        )
        return None if wrong.any() else (params, below)

    def _factor(self, part: Part, scales: Array) -> Array | None:
        gram = (part.pairs @ scales).reshape(self._k, self._k)
        gram.flat[:: self._k + 1] *= 1 + 1e-13
        factor, failed = lapack.dpotrf(gram.T, overwrite_a=True, clean=False)
        return None if failed else factor

    def _descend(self, part: Part, w: Array, target: Array) -> tuple[Array, Array] | None:
        """Take Mehrotra's steps. Of each weight, b is below the fit and s above it."""
        params, resid = self._anchor.copy(), self._resid[part.rows]
        is_whole = len(w) == len(self.y)
        scale = (2 if is_whole else 0.3) * np.abs(resid).mean() + 1e-6
        # The residual is z - v. At the optimum, b * z and s * v are both 0.
        z = (np.hypot(resid, scale) + resid) / 2 + scale / 2
        v = z - resid
        # On all rows, a share q of each is a start that needs no good anchor.
        b = w * (self.q if is_whole else v / (z + v))
        s = w - b
        for _ in range(MAX_STEPS):
            gap, zb, vs = (b @ z + s @ v) / (2 * len(b)), z / b, v / s
            scales, unmet = 1 / (zb + vs), target - part.x_t @ b
            if gap < SMALL_GAP and (
                found := self._vertex(part, w, target, b, scales, z - v, params)
            ):
                return found
            if (
                not 1e-17 < gap < 1e3 * scale
                or (factor := self._factor(part, scales)) is None
            ):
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
            b, s, z, v, params = (
                b + db,
                s - db,
                z + dual * dz,
                v + dual * dv,
                params + dual * step,
            )
        return None

    def _vertex(
        self,
        part: Part,
        w: Array,
        target: Array,
        b: Array,
        scales: Array,
        resid: Array,
        params: Array,
    ) -> tuple[Array, Array] | None:
        """Put the fit exactly through the rows that are on it, and share out their weight."""
        is_on = scales > min(1e2, 0.999 * np.partition(scales, -self._k)[-self._k])
        on = np.flatnonzero(is_on)
        x, y, below = part.x[on].toarray(), self.y[part.rows[on]], 1.0 * (resid < 0)
        below[on] = b[on] / w[on]
        unmet = target - part.x_t @ (w * below)
        if len(on) == self._k:
            factors, pivots, failed = lapack.dgetrf(x)
            if failed:
                return None
            params = lapack.dgetrs(factors, pivots, y)[0]
            extra = lapack.dgetrs(factors, pivots, unmet, trans=1)[0]
        else:  # ties put more rows on the fit, and each takes what it has room for
            room = w[on] * below[on] * (1 - below[on])
            factors = [
                self._factor(part, np.bincount(on, each, len(w)))
                for each in (room, np.ones(len(on)))
            ]
            if factors[0] is None or factors[1] is None:
                return None
            extra = room * (
                x @ linalg.cho_solve((factors[0], False), unmet, check_finite=False)
            )
            for _ in range(2):
                params = params + lapack.dpotrs(factors[1], (y - x @ params) @ x)[0]
        load = w[on] * below[on] + extra
        below[on] = load / w[on]
        is_feasible = np.maximum(load - w[on], -load).max() <= CHECK_TOLERANCE
        is_balanced = np.abs(unmet - extra @ x).max() <= CHECK_TOLERANCE
        is_through = np.abs(y - x @ params).max() <= RESIDUAL_TOLERANCE
        return (
            (params, below.clip(0, 1))
            if is_feasible and is_balanced and is_through
            else None
        )
