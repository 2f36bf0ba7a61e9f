"""Simplex pivots for a batch of small quantile regressions.

Each problem asks for the share b of each row that lies below the fit: 1 where
the residual is negative, 0 where it is positive, and between the two on the k
basis rows, such that ``sum(w * b * x) == target``. With ``target = q * sum(w * x)``
these are the optimality conditions of the q-th regression quantile.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array, smallest

# A basis row may exceed its bounds by this much weight; the mean weight is 1.
LOAD_TOLERANCE = 1e-11
# About 3 pivots a coefficient are usual. The cap makes termination certain.
PIVOTS_PER_COEFFICIENT = 50
# A row at which the fit rises this slowly would make the basis singular.
LEAST_RISE = 1e-11


class Problems(NamedTuple):
    """B problems of N rows each, from any starting point."""

    x: Array  # (B, N, k)
    resid: Array  # (B, N)
    weights: Array  # (B, N)
    target: Array  # (B, k)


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


def pivot_together(groups: Sequence[Problems]) -> list[Vertices]:
    """Solve groups of problems in one batch, since a pivot costs little more for many."""
    if len(groups) == 1:
        return [pivot(*groups[0])]
    found = pivot(*(np.concatenate(parts) for parts in zip(*groups, strict=True)))
    stops = np.cumsum([len(group.x) for group in groups])
    return [
        Vertices(*(values[stop - len(group.x) : stop] for values in found))
        for group, stop in zip(groups, stops, strict=True)
    ]


def pivot(x: Array, resid: Array, weights: Array, target: Array) -> Vertices:
    """Solve a batch of :class:`Problems`.

    The first k pivots build a basis. A problem that is unbounded or reaches the cap is not found.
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
            # Dropping costs a copy, so do it in bulk.
            if np.count_nonzero(moving) < 0.75 * len(moving):
                batch = batch.keep(moving)
                moving = moving[moving]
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

    The fit rises at each row at the rate ``rise``. Each row that it crosses takes
    ``weights * abs(rise)`` off the rate of descent. Few steps pass a quarter of the
    rows, so to save time they end there.
    """
    size, n_rows = resid.shape
    each = np.arange(size)
    ahead = smallest(resid / rise, min(n_rows, max(n_rows // 4, 8)), in_order=True)
    flat = ahead + (each * n_rows)[:, None]
    braking = np.abs(weights.take(flat) * rise.take(flat)).cumsum(axis=1)
    stopped = braking >= np.maximum(descent, LOAD_TOLERANCE)[:, None]
    stopped[:, -1] = True
    entering = ahead[each, stopped.argmax(axis=1)]
    gap = resid[each, entering]
    rate = rise[each, entering]
    return entering, (np.where(gap < 0, -rate, rate) > LEAST_RISE) & (gap < np.inf)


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
