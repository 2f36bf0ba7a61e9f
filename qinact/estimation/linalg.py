"""Linear algebra that is safe on badly scaled columns."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

Array = NDArray[Any]

# A column is dependent when this share of its length, or less, is its own.
# Raw cubics in calendar year keep 1e-8; rounding leaves about 1e-15.
RANK_TOLERANCE = 1e-10
# The same for a correlation matrix, whose eigenvalues are squared lengths.
EIGENVALUE_TOLERANCE = 1e-10
# Longer rows are summed one by one, since transposing them would miss the cache.
LONG_ROW = 2**14
# Shorter groups are summed by column, which avoids mispredicted branches.
SHORT_GROUP = 16


class DependentColumnsError(ValueError):
    """Some columns are combinations of earlier ones."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(columns)
        self.columns = columns


class GroupSums:
    """Sums over fixed groups of positions, along the last axis.

    A sparse product, because unlike ``reduceat`` it releases the GIL.
    """

    def __init__(self, members: Array, sizes: Array, n: int) -> None:
        bounds = np.r_[0, np.cumsum(sizes)].astype(np.int32)
        entries = (np.ones(len(members)), members.astype(np.int32), bounds)
        self._matrix = sparse.csr_array(entries, shape=(len(sizes), n))
        if n / 2 < len(members) < SHORT_GROUP * len(sizes):
            self._matrix = self._matrix.tocsc()

    @classmethod
    def of_ranges(cls, starts: Array, stops: Array, n: int) -> GroupSums:
        """Group the positions from each start up to its stop."""
        sizes = stops - starts
        shifts = np.repeat(stops - np.cumsum(sizes), sizes)
        return cls(np.arange(len(shifts)) + shifts, sizes, n)

    def __call__(self, values: Array) -> Array:
        """Return the sums."""
        if values.ndim == 2 and values.shape[1] > LONG_ROW and len(values) > 1:
            sums = np.empty((len(values), self._matrix.shape[0]))
            for row, out in zip(values, sums, strict=True):
                out[:] = self._matrix @ row
            return sums
        return np.ascontiguousarray((self._matrix @ values.T).T)


def column_lengths(x: Array) -> Array:
    """Return each column's Euclidean length, or 1 for a column of zeros."""
    lengths = np.sqrt(np.einsum("ij,ij->j", x, x))
    return np.where(lengths > 0, lengths, 1.0)


def triangle(x: Array) -> Array:
    """Return R of x = QR."""
    return np.asarray(np.linalg.qr(x, mode="r"))


def dependent_columns(x: Array, lengths: Array | None = None) -> list[int]:
    """List the columns that earlier ones span.

    If x holds residuals, ``lengths`` gives the lengths of the original columns.
    """
    unit = triangle(x) / (column_lengths(x) if lengths is None else lengths)
    span = np.empty((len(unit), 0))
    dependent = []
    for j, column in enumerate(unit.T):
        for _ in range(2):  # one pass of Gram-Schmidt leaves too much rounding
            column = column - span @ (span.T @ column)
        own = np.linalg.norm(column)
        if own > RANK_TOLERANCE:
            span = np.column_stack([span, column / own])
        else:
            dependent.append(j)
    return dependent


def orthogonaliser(x: Array) -> Array:
    """Return the upper triangular T that makes x @ T orthogonal, of mean square 1."""
    r = triangle(x)
    if dependent := dependent_columns(r):
        raise DependentColumnsError(dependent)
    inverse = linalg.solve_triangular(r, np.eye(len(r)))
    return np.asarray(inverse * np.sign(np.diag(r)) * np.sqrt(len(x)))


def quadratic_form(score: Array, covariance: Array) -> tuple[float, int]:
    """Return score' covariance^-1 score, and the rank of the covariance."""
    variance = np.diag(covariance)
    varies = variance > EIGENVALUE_TOLERANCE**2 * variance.max(initial=0)
    sd = np.sqrt(variance[varies])
    correlation = covariance[np.ix_(varies, varies)] / np.outer(sd, sd)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > EIGENVALUE_TOLERANCE
    parts = (score[varies] / sd) @ vectors[:, kept]
    return float(np.sum(parts**2 / values[kept])), int(kept.sum())


def row_key(*blocks: Array) -> Array:
    """Return a number a row: equal for equal rows, almost surely not for others."""
    key = np.zeros(len(blocks[0]))
    columns = (c for block in blocks for c in np.atleast_2d(block.T))
    # Column by column, because BLAS may round equal rows differently.
    for j, column in enumerate(columns):
        key += column * np.exp(1 / (j + 1.5))
    return key
