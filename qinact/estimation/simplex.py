"""Simplex pivots for a batch of small quantile regressions.

Each problem asks for the share b of each row that lies below the fit: 1 where
the residual is negative, 0 where it is positive, and between the two on the k
basis rows, such that ``sum(w * b * x) == target``. With ``target = q * sum(w * x)``
these are the optimality conditions of the q-th regression quantile.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from qinact.estimation.linalg import Array

# A basis row may exceed its bounds by this much weight; the mean weight is 1.
LOAD_TOLERANCE = 1e-11
# About 3 pivots a coefficient are usual. The cap makes termination certain.
PIVOTS_PER_COEFFICIENT = 50


class Vertices(NamedTuple):
    """Where the pivots ended. Only the rows marked ``found`` mean anything."""

    found: Array  # (B,)
    basis: Array  # (B, k) positions of the rows that the fit passes through
    below: Array  # (B, N) True for the other rows that lie below it


@dataclass
class _Batch:
    """The problems that are still being pivoted."""

    ids: Array
    x: Array
    resid: Array  # infinite on basis rows, so that no line search meets them
    weights: Array
    target: Array
    basis: Array
    capacity: Array  # the weights of the basis rows
    edges: Array  # (B, k, k); edge j lifts the fit at basis row j and no other

    def keep(self, mask: Array) -> _Batch:
        return _Batch(*(getattr(self, field.name)[mask] for field in fields(self)))


def pivot(x: Array, resid: Array, weights: Array, target: Array) -> Vertices:
    """Solve B problems: x is (B, N, k), resid and weights (B, N), target (B, k).

    The start is any point, given by its residuals. The first k pivots build a
    basis from it. A problem that is unbounded or reaches the cap is not found.
    """
    size, _, k = x.shape
    out = Vertices(
        np.zeros(size, bool), np.zeros((size, k), np.intp), np.zeros(resid.shape, bool)
    )
    batch = _Batch(
        ids=np.arange(size),
        x=x,
        resid=resid.copy(),
        weights=weights,
        target=target,
        basis=out.basis.copy(),
        capacity=np.zeros((size, k)),
        edges=np.tile(np.eye(k), (size, 1, 1)),
    )
    moving = np.ones(size, bool)
    with np.errstate(all="ignore"):  # problems that have stopped compute nonsense
        for step in range(PIVOTS_PER_COEFFICIENT * (k + 1)):
            leaving, sign, excess = _choose_edge(batch, step if step < k else None)
            if step >= k:
                done = moving & (excess <= LOAD_TOLERANCE)
                ids = batch.ids[done]
                out.found[ids] = True
                out.basis[ids] = batch.basis[done]
                out.below[ids] = batch.resid[done] < 0
                moving &= ~done
            if not moving.any():
                break
            moving &= _move(batch, leaving, sign, excess, leaves_row=step >= k)
            if moving.mean() < 0.75:  # dropping costs a copy, so do it in bulk
                batch, moving = batch.keep(moving), moving[moving]
    return out


def _choose_edge(batch: _Batch, forced: int | None) -> tuple[Array, Array, Array]:
    """Return the steepest edge, its direction, and the loss's rate of descent."""
    below = batch.weights * (batch.resid < 0)
    unmet = batch.target - (below[:, None, :] @ batch.x)[:, 0]
    load = (batch.edges @ unmet[:, :, None])[:, :, 0]
    excess = np.maximum(load - batch.capacity, -load)
    if forced is None:
        length = np.sqrt(np.einsum("bjk,bjk->bj", batch.edges, batch.edges))
        leaving = ((excess - LOAD_TOLERANCE) / length).argmax(axis=1)
    else:
        leaving = np.full(len(load), forced)
    each = np.arange(len(load))
    return leaving, np.where(load[each, leaving] < 0, -1.0, 1.0), excess[each, leaving]


def line_search(
    resid: Array, rise: Array, weights: Array, descent: Array
) -> tuple[Array, Array]:
    """Return the row at which the loss stops falling, and whether there is one.

    The fit rises at each row at the rate ``rise``. Each row that it crosses
    takes ``weights * abs(rise)`` off the rate of descent.
    """
    size, n_rows = resid.shape
    each = np.arange(size)
    nearness = rise / resid  # 1 / distance; negative for the rows left behind
    order = np.argsort(-nearness, axis=1)
    braking = (weights * np.abs(rise)).take(order + (each * n_rows)[:, None])
    stopped = braking.cumsum(axis=1) >= np.maximum(descent, LOAD_TOLERANCE)[:, None]
    entering = order[each, stopped.argmax(axis=1)]
    return entering, stopped[:, -1] & (nearness[each, entering] > 0)


def _move(
    batch: _Batch, leaving: Array, sign: Array, descent: Array, leaves_row: bool
) -> Array:
    """Follow an edge to its lowest point and swap the basis. False if unbounded."""
    each = np.arange(len(leaving))
    edge = batch.edges[each, leaving]
    rise = (batch.x @ (edge * sign[:, None])[:, :, None])[:, :, 0]
    entering, bounded = line_search(batch.resid, rise, batch.weights, descent)

    distance = batch.resid[each, entering] / rise[each, entering]
    batch.resid -= distance[:, None] * rise
    if leaves_row:  # even a step of zero must leave the row on a definite side
        left = batch.basis[each, leaving]
        batch.resid[each, left] = -sign * np.maximum(distance, 1e-200)
    batch.resid[each, entering] = np.inf
    batch.basis[each, leaving] = entering
    batch.capacity[each, leaving] = batch.weights[each, entering]

    lift = (batch.edges @ batch.x[each, entering][:, :, None])[:, :, 0]
    edge /= lift[each, leaving][:, None]
    batch.edges -= np.einsum("bj,bk->bjk", lift, edge)
    batch.edges[each, leaving] = edge
    return bounded
