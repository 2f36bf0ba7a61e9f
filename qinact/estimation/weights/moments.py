"""The functions of the covariates whose sums balanced weights keep right."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from qinact.common.linalg import (
    SPARSE_SHARE,
    WIDE,
    Array,
    dependent_columns,
    orthogonaliser,
    times_matrix,
    triangle,
    weighted_gram,
)
from qinact.estimation.subjects import Subjects

# A sparse column is dependent when this share of its squared length, or less, is its own.
SQUARED_TOLERANCE = 1e-9
# Dense rows are gathered this many at a time, so that they stay in the cache.
PIECE = 1024
# The grades of moments. Each holds only what those before it do not span.
DESIGN, COARSE, FINE = range(3)

# Rows of moments: an array or, for a factor of many levels, a sparse array.
Matrix = Any


class Moments:
    """Each subject's independent functions g, of which the first is 1.

    They span the design and its refinements, which are coarse or fine. ``mass`` is the
    weight in the cohort.
    """

    def __init__(
        self,
        s: Subjects,
        mass: Array,
        coarse: Sequence[Array] = (),
        fine: Sequence[Array] = (),
    ) -> None:
        refinements = [*coarse, *fine]
        share = mass / mass.sum()
        is_sparse = _sparse_columns(s.design)
        dense = np.flatnonzero(~is_sparse)
        columns = np.ones((1 + len(dense) + len(refinements), len(s)))
        for column, j in zip(columns[1:], dense, strict=False):
            column[:] = s.design[:, j].take(s.rows)
        for column, values in zip(columns[1 + len(dense) :], refinements, strict=True):
            column[:] = values
        self._matrix: Matrix
        self._matrix, kept = _orthonormal(np.ascontiguousarray(columns.T), share)
        grades = np.repeat(
            [DESIGN, COARSE, FINE], [1 + len(dense), len(coarse), len(fine)]
        )[kept]

        if is_sparse.any():
            dummies = sparse.csr_array(s.design)[s.rows][:, np.flatnonzero(is_sparse)]
            self._matrix, grades = _with_sparse(self._matrix, grades, dummies, share)
        self.size = len(grades)
        self.totals = self._matrix.T @ mass
        # Over the cohort, theta' (each) theta is the variance of theta'g, of its part
        # that the design does not explain, and of the part that only fine refinements do.
        squares = gram(self._matrix, share)
        self.variance = _unexplained(squares, np.arange(self.size) > 0)
        self.refined_variance = _unexplained(squares, grades > DESIGN)
        self.fine_variance = _unexplained(squares, grades == FINE)

    def __getitem__(self, rows: Array) -> Matrix:
        if sparse.issparse(self._matrix):
            return self._matrix[rows]
        return self._matrix.take(rows, axis=0)

    @cached_property
    def squared_norms(self) -> Array:
        """Each subject's sum of squares."""
        if sparse.issparse(self._matrix):
            return np.asarray(self._matrix.power(2).sum(axis=1)).ravel()
        return np.asarray(np.einsum("ij,ij->i", self._matrix, self._matrix))

    @cached_property
    def _single(self) -> Matrix:
        return self._matrix.astype(np.float32)

    def sums(self, rows: Array, weights: Array, values: Array) -> Array:
        """Sum ``weights * g * values`` over some rows: (n, B) values give (moments, B).

        This is most of a replicate's work, so the products are in single precision.
        Their rounding is about a millionth of the spread between replicates.
        """
        weights = weights.astype(np.float32)
        if sparse.issparse(self._matrix):
            scaled = _scaled(self._single[rows], weights)
            return np.asarray(scaled.T @ values.take(rows, axis=0), float)
        total = np.zeros((self.size, values.shape[1]))
        for start in range(0, len(rows), PIECE):
            piece = slice(start, start + PIECE)
            g = self._single.take(rows[piece], axis=0)
            g *= weights[piece, None]
            total += g.T @ values.take(rows[piece], axis=0)
        return total


def gram(g: Matrix, weights: Array) -> Array:
    """Return the weighted sum of the rows' outer products."""
    if sparse.issparse(g):
        return np.asarray((g.T @ _scaled(g, weights)).toarray())
    return weighted_gram(g, weights)


def squared_lengths(g: Matrix, metric: Array) -> Array:
    """Return ``row @ metric @ row`` for each row."""
    lengths = np.empty(g.shape[0])
    for start in range(0, len(lengths), PIECE):
        piece = g[start : start + PIECE]
        dense = piece.toarray() if sparse.issparse(piece) else piece
        lengths[start : start + PIECE] = np.einsum("ij,ij->i", piece @ metric, dense)
    return lengths


def _scaled(g: sparse.csr_array, weights: Array) -> sparse.csr_array:
    data = g.data * weights.repeat(np.diff(g.indptr))
    return sparse.csr_array((data, g.indices, g.indptr), shape=g.shape)


def _sparse_columns(design: Array) -> Array:
    """Mark the columns that are mostly zeros, if there are enough to keep apart."""
    if design.shape[1] < WIDE:
        return np.zeros(design.shape[1], bool)
    is_sparse = np.count_nonzero(design, axis=0) <= SPARSE_SHARE * len(design)
    return np.asarray(is_sparse & (is_sparse.sum() >= WIDE / 2))


def _orthonormal(x: Array, share: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of x, in its memory, and the columns that add to it."""
    factor = triangle(x * np.sqrt(share)[:, None])
    kept = np.delete(np.arange(x.shape[1]), dependent_columns(factor))
    transform = np.zeros((x.shape[1], len(kept)))
    transform[kept] = orthogonaliser(factor[:, kept], n_rows=1)
    return times_matrix(x, transform, overwrite=True), kept


def _with_sparse(
    dense: Array, grades: Array, dummies: sparse.csr_array, share: Array
) -> tuple[Matrix, Array]:
    """Join the design's sparse columns to a dense basis, and drop what is then dependent."""
    lengths = np.sqrt(dummies.power(2).T @ share)
    dummies.data /= np.where(lengths > 0, lengths, 1)[dummies.indices]
    joined = sparse.csr_array(sparse.hstack([sparse.csr_array(dense), dummies], "csr"))
    squares = gram(joined, share)
    kept = np.flatnonzero(grades == DESIGN)
    for added in (
        np.arange(dense.shape[1], joined.shape[1]),
        np.flatnonzero(grades == COARSE),
        np.flatnonzero(grades == FINE),
    ):
        both = np.r_[kept, added]
        is_added = np.arange(len(both)) >= len(kept)
        left = _unexplained(squares[np.ix_(both, both)], is_added)[
            len(kept) :, len(kept) :
        ]
        if len(added):
            factor, order = linalg.qr(left, mode="r", pivoting=True)
            is_new = np.abs(np.diag(factor)) > SQUARED_TOLERANCE
            kept = np.r_[kept, added[np.sort(order[is_new])]]
    return joined[:, kept], np.r_[grades, np.full(dummies.shape[1], DESIGN)][kept]


def _unexplained(squares: Array, chosen: Array) -> Array:
    """Return the products of the chosen columns' residuals on the others, and 0 elsewhere."""
    shared = squares[np.ix_(~chosen, chosen)]
    explained = shared.T @ np.linalg.solve(squares[np.ix_(~chosen, ~chosen)], shared)
    left = np.zeros(squares.shape)
    left[np.ix_(chosen, chosen)] = squares[np.ix_(chosen, chosen)] - explained
    return left
