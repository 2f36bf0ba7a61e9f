"""Exact quantile regressions of the same rows, each held to its own value of one contrast."""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.solvers.attempts import Points
from qinact.estimation.solvers.exact import WIDENING, solve_highs
from qinact.estimation.solvers.simplex import pivot

# Pivots first see this many times the root of rows times columns: those nearest to the start.
FIRST_ROWS = 2


def constrained_fits(
    points: Points, q: float, starts: Array, free: Array
) -> tuple[Array, Array]:
    """Move each of (B, k) fits to its optimum, along (k, f) free directions.

    Return the (B, k) optima, and each row's (B, m) share below them.
    """
    x, weights = points.x, points.weights / points.unit
    params = starts.copy()
    below = (points.jittered < params @ x.T).astype(float)
    pending = np.arange(len(params) if free.shape[1] else 0)
    n_rows = int(FIRST_ROWS * np.sqrt(x.size))
    while len(pending):
        n_rows = min(n_rows, len(x))
        is_done, params[pending], below[pending] = _attempt(
            points, q, params[pending], free, n_rows
        )
        pending = pending[~is_done]
        if n_rows == len(x):
            break
        n_rows *= WIDENING
    for i in pending:
        move, below[i] = solve_highs(x @ free, points.y - x @ params[i], q, weights)
        params[i] += free @ move
    return params, below


def _attempt(
    points: Points, q: float, params: Array, free: Array, n_rows: int
) -> tuple[Array, Array, Array]:
    """Pivot on the nearest rows. A fit is done if none of the others has changed sides."""
    x, weights = points.x, points.weights / points.unit
    each = np.arange(len(params))[:, None]
    resid = points.jittered - params @ x.T
    below = (resid < 0).astype(float)
    rows = np.argpartition(np.abs(resid) / points.lengths, n_rows - 1)[:, :n_rows]
    near, resid = x[rows] @ free, resid[each, rows]
    below[each, rows] = 0
    target = (weights * (q - below)) @ x @ free
    found, basis, is_below = pivot(near, resid, weights[rows], target)

    corners = np.where(found[:, None, None], near[each, basis], np.eye(free.shape[1]))
    moves = np.linalg.solve(corners, (resid[each, basis] * found[:, None])[..., None])
    params = params + (free @ moves)[..., 0]
    has_crossed = (points.jittered < params @ x.T) != below
    has_crossed[each, rows] = False

    unmet = target - ((weights[rows] * is_below)[:, None] @ near)[:, 0]
    loads = np.linalg.solve(corners.swapaxes(1, 2), unmet[..., None])[..., 0]
    below[each, rows] = is_below
    below[each, rows[each, basis]] = loads / weights[rows[each, basis]]
    return found & ~has_crossed.any(axis=1), params, below
