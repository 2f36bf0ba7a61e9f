"""Newton's method for many weightings of one smooth, convex regression.

Each solves ``sum(w * mean(x @ params) * x) == target``, for an increasing ``mean``.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.solvers.sparse_design import Part, SparseDesign

MAX_STEPS = 300
# A Hessian is kept for as long as each step shrinks the gradient by this factor.
FAST = 0.1
# Rows are taken in chunks of about this many values, which stay in the cache.
CHUNK_ELEMENTS = 2**15
# Up to this many columns, all Hessians come from one product of matrices.
NARROW = 16
# The ridge on a fresh Hessian, as a share of the typical one: at first, and at least.
DAMPING = (0.03, 1e-9)


class Curve(Protocol):
    """The mean of some rows, as a function of their (B, rows) linear predictor."""

    def mean(self, linear: Array, rows: slice) -> Array:
        """Return the mean. It may overwrite ``linear``."""

    def slope(self, linear: Array, rows: slice) -> Array:
        """Return the derivative of the mean. It may overwrite ``linear``."""


class Newton:
    """x is (m, k) with columns of mean square about 1, and weights have mean about 1."""

    def __init__(self, x: Array, curve: Curve) -> None:
        self.x = x
        self.curve = curve

    def _chunks(self, size: int) -> Iterator[slice]:
        step = max(CHUNK_ELEMENTS // size, 128)
        return (slice(start, start + step) for start in range(0, len(self.x), step))

    def sums(self, params: Array, weights: Array) -> Array:
        """Return the (B, k) left side of the equation."""
        total = np.zeros(params.shape)
        for rows in self._chunks(len(params)):
            mean = self.curve.mean(params @ self.x[rows].T, rows)
            mean *= weights[:, rows]
            total += mean @ self.x[rows]
        return total

    def hessians(self, params: Array, weights: Array) -> Array:
        """Return the (B, k, k) derivatives of :meth:`sums`."""
        size, k = params.shape
        total = np.zeros((size, k, k))
        for rows in self._chunks(size):
            x = self.x[rows]
            slopes = self.curve.slope(params @ x.T, rows) * weights[:, rows]
            if k <= NARROW and size > k:
                pairs = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
                total += (slopes @ pairs).reshape(total.shape)
            else:
                for hessian, slope in zip(total, slopes, strict=True):
                    hessian += (x.T * slope) @ x
        return total

    def grams(self, weights: Array) -> Array:
        """Return the (B, k, k) Hessians of a narrow regression whose mean is linear."""
        k = self.x.shape[1]
        first, second = np.triu_indices(k)
        upper = np.zeros((len(weights), len(first)))
        for rows in self._chunks(len(first)):
            x = self.x[rows].T.copy()
            upper += weights[:, rows] @ (x[first] * x[second]).T
        total = np.empty((len(weights), k, k))
        total[:, first, second] = total[:, second, first] = upper
        return total

    def solve(
        self,
        weights: Array,
        target: Array,
        start: Array,
        hessian: Array,
        tolerance: float,
        gradient: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return each solution, and whether its gradient fell below the tolerance.

        ``hessian`` is a typical one. If the ``gradient`` at the start is given, the
        first step takes the typical Hessian on trust.
        """
        size, k = target.shape
        typical = np.trace(hessian) / len(hessian)
        at = np.broadcast_to(start, target.shape).copy()
        damping = np.full(size, DAMPING[0] * typical)
        curvature = np.tile(hessian + DAMPING[1] * typical * np.eye(k), (size, 1, 1))
        if gradient is None:
            gradient = self.sums(at, weights) - target
            curvature = self.hessians(at, weights) + damping[:, None, None] * np.eye(k)
        gradient, step = gradient.copy(), _solve(curvature, -gradient)
        best = np.linalg.norm(gradient, axis=1)
        done = best <= tolerance
        for _ in range(MAX_STEPS):
            if not len(ids := np.flatnonzero(~done)):
                break
            pending = weights if len(ids) == size else weights[ids]
            with np.errstate(all="ignore"):  # an overflow is an overshoot
                new = self.sums(at[ids] + step[ids], pending) - target[ids]
                norm = np.linalg.norm(new, axis=1)
                before, after = (
                    np.sum(g * step[ids], axis=1) for g in (gradient[ids], new)
                )
                # The loss is convex, so it has fallen if it is still falling.
                taken = (after <= 0) | (norm < best[ids] / 2)
                shorter = np.nan_to_num(before / (before - after)).clip(0.1, 0.8)
            step[ids[~taken]] *= shorter[~taken, None]
            damping[ids] *= np.where(taken, 0.1, 1 / shorter**2)
            np.maximum(damping, DAMPING[1] * typical, out=damping)

            ids = ids[taken]
            new = new[taken]
            norm = norm[taken]
            rate = norm / np.linalg.norm(gradient[ids], axis=1)
            at[ids] += step[ids]
            gradient[ids] = new
            best[ids] = np.minimum(best[ids], norm)
            done[ids] = norm <= tolerance
            if len(slow := ids[(rate > FAST) & ~done[ids]]):
                ridge = damping[slow, None, None] * np.eye(k)
                curvature[slow] = self.hessians(at[slow], weights[slow]) + ridge
            step[ids] = _solve(curvature[ids], -new)
        return at, done


class SparseNewton(Newton):
    """The same, where x is also ``part.x @ mapping``, and ``part.x`` is sparse."""

    def __init__(self, x: Array, curve: Curve, part: Part, mapping: Array) -> None:
        super().__init__(x, curve)
        self._part = part
        self._mapping = mapping

    def _linear(self, params: Array) -> Iterator[Array]:
        return (self._part.x @ mapped for mapped in params @ self._mapping.T)

    def sums(self, params: Array, weights: Array) -> Array:
        """See :class:`Newton`."""
        sums = [
            self._part.x_t @ (self.curve.mean(linear, slice(None)) * weighting)
            for linear, weighting in zip(self._linear(params), weights, strict=True)
        ]
        return np.asarray(np.array(sums) @ self._mapping)

    def hessians(self, params: Array, weights: Array) -> Array:
        """See :class:`Newton`."""
        total = np.empty((len(params), *self._mapping.shape))
        for out, linear, weighting in zip(
            total, self._linear(params), weights, strict=True
        ):
            slopes = self.curve.slope(linear, slice(None)) * weighting
            lower = (self._part.pairs @ slopes).reshape(out.shape)
            np.matmul(
                self._mapping.T @ (lower + np.tril(lower, -1).T), self._mapping, out=out
            )
        return total


def newton_on(
    x: Array, curve: Curve, rows: Array, design: SparseDesign | None, transform: Array
) -> Newton:
    """Prepare for x, which is these rows of the user's design times ``transform``."""
    if design is None:
        return Newton(x, curve)
    return SparseNewton(
        x, curve, design.part(rows), np.linalg.solve(design.transform, transform)
    )


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0])
