"""Linear algebra that is safe on badly scaled columns."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from qinact.exceptions import NotEstimableError

Array = NDArray[Any]

# A column is dependent when this share of its length, or less, is its own.
# Raw cubics in calendar year keep 1e-8; rounding leaves about 1e-15.
RANK_TOLERANCE = 1e-10
# The same for a correlation matrix, whose eigenvalues are squared lengths.
EIGENVALUE_TOLERANCE = 1e-10
# Cholesky's factor is much faster than QR on more rows than this, and as good while
# the correlations' eigenvalues stay above the second number.
QR_ROWS = 2048
WELL_CONDITIONED = 1e-4
PIECE_ELEMENTS = 2**15
# A matrix is worth keeping sparse with this many columns, and at most this share nonzero.
WIDE = 40
SPARSE_SHARE = 0.2
# Longer rows are summed one by one, since transposing them would miss the cache.
LONG_ROW = 2**14
# NumPy holds Python's lock for results of up to this size, however long they take.
LOCKED_SIZE = 500
# Shorter groups are summed by column, which avoids mispredicted branches.
SHORT_GROUP = 16


class DependentColumnsError(NotEstimableError):
    """Some columns are combinations of earlier ones."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(columns)
        self.columns = columns


class GroupSums:
    """Sums over fixed groups of positions, along the last axis.

    A sparse product, because unlike ``reduceat`` it releases the GIL.
    """

    def __init__(
        self,
        groups: Array,
        n_groups: int,
        members: Array | None = None,
        n: int | None = None,
        signs: Array | None = None,
    ) -> None:
        """Put each member, of n positions, in its group. By default all are members."""
        if members is None or n is None:
            members = np.arange(len(groups))
            n = len(groups)
        self._picks = None
        # Groups of one need no sums.
        if signs is None and np.bincount(groups, minlength=1).max() == 1:
            self._picks = np.full(n_groups, -1)
            self._picks[groups] = members
            self._empty = np.flatnonzero(self._picks < 0)
            return
        entries = np.ones(len(groups)) if signs is None else signs
        places = (groups.astype(np.int32), members.astype(np.int32))
        by_column = n / 2 < len(members) < SHORT_GROUP * n_groups
        kind = sparse.csc_array if by_column else sparse.csr_array
        self._matrix = kind((entries, places), shape=(n_groups, n))

    def __call__(self, values: Array, scales: Array | None = None) -> Array:
        """Return the sums, of ``values * scales`` if scales are given."""
        if self._picks is not None:
            is_flat = values.flags.c_contiguous  # take would first copy any other
            sums = (
                values.take(self._picks, axis=-1) if is_flat else values[..., self._picks]
            )
            sums = (
                sums.astype(float, copy=False)
                if scales is None
                else sums * scales[self._picks]
            )
            sums[..., self._empty] = 0
            return np.asarray(sums)
        matrix = self._matrix
        if scales is not None:  # scaling the matrix spares a copy of the values
            matrix = matrix.copy()
            by_row = matrix.format == "csr"
            matrix.data *= (
                scales[matrix.indices]
                if by_row
                else scales.repeat(np.diff(matrix.indptr))
            )
        if (
            values.ndim == 2
            and values.shape[1] > LONG_ROW
            and len(values) > 1
            and values.flags.c_contiguous
        ):
            sums = np.empty((len(values), matrix.shape[0]))
            for row, out in zip(values, sums, strict=True):
                out[:] = matrix @ row
            return sums
        return np.ascontiguousarray((matrix @ values.T).T)


class RunSums:
    """Weighted sums of (k, n) values within groups whose members lie in a few long runs."""

    def __init__(self, groups: Array, n_groups: int, values: Array) -> None:
        bounds = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
        self._runs = [(groups[a], slice(a, b)) for a, b in pairwise(bounds)]
        self._n_groups = n_groups
        self._values = values

    def __call__(self, weights: Array) -> Array:
        """Return the (B, groups, k) sums, for (B, n) weights."""
        sums = np.zeros((len(weights), self._n_groups, len(self._values)))
        for group, run in self._runs:
            sums[:, group] += weights[:, run] @ self._values[:, run].T
        return sums


def product(a: Array, b: Array) -> Array:
    """Return a @ b, and let other threads run: ``@`` does not if the result is small."""
    return np.asarray(np.dot(a, b) if len(a) * b.shape[1] <= LOCKED_SIZE else a @ b)


def pieces(x: Array) -> Iterator[slice]:
    """Split the rows of a matrix into pieces that stay in the cache."""
    step = max(PIECE_ELEMENTS // max(x.shape[1], 1), 1024)
    return (slice(start, start + step) for start in range(0, len(x), step))


def times_matrix(x: Array, matrix: Array, overwrite: bool) -> Array:
    """Return x @ matrix, in the memory of x if that is allowed and it is no wider."""
    if not overwrite:
        return np.asarray(x @ matrix)
    out = x.reshape(-1)[: len(x) * matrix.shape[1]].reshape(len(x), -1)
    for rows in pieces(x):
        out[rows] = x[rows] @ matrix
    return out


def weighted_gram(x: Array, weights: Array) -> Array:
    """Return x' diag(weights) x, without a weighted copy of x."""
    total = np.zeros((x.shape[1], x.shape[1]))
    for rows in pieces(x):
        total += (x[rows].T * weights[rows]) @ x[rows]
    return total


def column_lengths(x: Array) -> Array:
    """Return each column's Euclidean length, or 1 for a column of zeros."""
    lengths = np.sqrt(np.einsum("ij,ij->j", x, x))
    return np.where(lengths > 0, lengths, 1.0)


def row_lengths(x: Array) -> Array:
    """Return each row's Euclidean length, never quite 0."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", x, x)) + 1e-100)


def smallest(values: Array, count: int, *, in_order: bool) -> Array:
    """Return the positions of each row's smallest values. Negative ones come last.

    It overwrites the values. Each one's last bits are replaced by its position, so that
    a plain sort can stand in for ``argsort``, which is several times slower.
    """
    size = values.shape[1]
    keys = values.view(np.uint64)
    low = np.uint64(2 ** size.bit_length() - 1)
    keys &= ~low
    keys |= np.arange(size, dtype=np.uint64)
    if in_order:
        keys.sort(axis=1)
    elif count < size:
        keys.partition(count - 1, axis=1)
    return (keys[:, :count] & low).view(np.int64)


def centre_within(x: Array, strata: Array) -> Array:
    """Centre (n, p) columns within strata, which a baseline absorbs. It changes x."""
    sizes = np.bincount(strata)
    if len(sizes) == 1:
        x -= np.ones(len(x)) @ x / len(x)
        return x
    means = (GroupSums(strata, len(sizes))(x.T) / np.maximum(sizes, 1)).T.copy()
    for rows in pieces(x):
        x[rows] -= means[strata[rows]]
    return x


def triangle(x: Array) -> Array:
    """Return R of x = QR, up to the signs of its rows."""
    if len(x) > QR_ROWS:
        gram = x.T @ x
        scale = np.sqrt(np.diag(gram))
        nonzero = np.flatnonzero(scale)  # a centred intercept is 0
        unit = gram[np.ix_(nonzero, nonzero)] / np.outer(scale[nonzero], scale[nonzero])
        if (
            np.isfinite(unit).all()
            and (np.linalg.eigvalsh(unit) > WELL_CONDITIONED).all()
        ):
            gram[np.ix_(nonzero, nonzero)] = np.linalg.cholesky(unit).T * scale[nonzero]
            return np.asarray(gram)
        size = max(QR_ROWS, 8 * x.shape[1])  # in pieces that stay in the cache
        x = np.vstack(
            [np.linalg.qr(x[i : i + size], "r") for i in range(0, len(x), size)]
        )
    return np.asarray(np.linalg.qr(x, mode="r"))


def residuals(y: Array, x: Array) -> Array:
    """Return what least squares on x, of any rank, leaves of y."""
    x = np.delete(x, dependent_columns(x), axis=1)
    x = x @ orthogonaliser(x)
    for _ in range(2):  # once leaves the rounding of badly scaled columns
        y = y - x @ (x.T @ y) / len(x)
    return y


def constant_columns(x: Array) -> list[int]:
    """List the columns that hold one value other than 0."""
    candidates = np.flatnonzero((x[:50] == x[0]).all(axis=0) & (x[0] != 0))
    return [int(j) for j in candidates if (x[:, j] == x[0, j]).all()]


def dependent_columns(x: Array, lengths: Array | None = None) -> list[int]:
    """List the columns that earlier ones span.

    If x holds residuals, ``lengths`` gives the lengths of the original columns.
    """
    unit = triangle(x) / (column_lengths(x) if lengths is None else lengths)
    span = np.empty(unit.shape[::-1])
    rank = 0
    dependent = []
    for j, column in enumerate(unit.T):
        for _ in range(2):  # one pass of Gram-Schmidt leaves too much rounding
            column = column - (span[:rank] @ column) @ span[:rank]
        left = np.linalg.norm(column)
        if left > RANK_TOLERANCE:
            span[rank] = column / left
            rank = rank + 1
        else:
            dependent.append(j)
    return dependent


def redundancy(x: Array) -> tuple[Array, Array]:
    """Mark the columns that earlier ones do not span, and write the others in terms of those."""
    used = np.ones(x.shape[1], bool)
    used[dependent_columns(x)] = False
    if used.all():
        return used, np.empty((len(used), 0))
    return used, np.linalg.lstsq(x[:, used], x[:, ~used], rcond=None)[0]


def orthogonaliser(x: Array, n_rows: int | None = None) -> Array:
    """Return the upper triangular T that makes x @ T orthogonal, of mean square 1.

    With ``n_rows``, x is a triangular factor of a matrix with that many rows.
    """
    r = triangle(x)
    if dependent := dependent_columns(r):
        raise DependentColumnsError(dependent)
    inverse = linalg.solve_triangular(r, np.eye(len(r)))
    return np.asarray(inverse * np.sign(np.diag(r)) * np.sqrt(n_rows or len(x)))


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
