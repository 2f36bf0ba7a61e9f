"""A wide design that is mostly zeros, such as a factor of many levels, kept sparse."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qinact.common.linalg import SPARSE_SHARE, WIDE, Array, orthogonaliser


class Part(NamedTuple):
    """Some rows, with the matrix that maps their weights to the lower triangle of X'DX."""

    rows: Array
    x: sparse.csr_array
    x_t: sparse.csc_array
    pairs: sparse.csc_array

    def take(self, positions: Array) -> Part:
        """Return fewer of them."""
        x = self.x[positions]
        return Part(self.rows[positions], x, x.T, self.pairs[:, positions])


class SparseDesign:
    """Holds ``x``, the user's columns times ``transform``, which keeps their zeros."""

    def __init__(self, x: Array) -> None:
        # Dense columns are made orthogonal to each other. Sparse ones are only scaled.
        is_dense = np.count_nonzero(x, axis=0) > len(x) / 2
        self.transform = np.diag(1 / np.abs(x).max(axis=0))
        if is_dense.any():
            self.transform[np.ix_(is_dense, is_dense)] = orthogonaliser(x[:, is_dense])
        self.x = sparse.csr_array(sparse.csr_array(x) @ sparse.csr_array(self.transform))
        self.x.sort_indices()

    def part(self, rows: Array) -> Part:
        """Return some of the rows."""
        x = self.x[rows]
        k = self.x.shape[1]
        sizes = np.diff(x.indptr)
        owner = np.repeat(np.arange(len(rows)), sizes)
        # Each entry pairs with itself and the earlier entries of its row.
        counts = np.arange(x.nnz) - x.indptr[owner] + 1
        first = np.repeat(np.arange(x.nnz), counts)
        second = first - (
            np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)
        )
        bounds = np.r_[0, np.cumsum(sizes * (sizes + 1) // 2)]
        entries = (
            x.data[first] * x.data[second],
            x.indices[first] * k + x.indices[second],
        )
        pairs = sparse.csc_array((*entries, bounds), shape=(k**2, len(rows)))
        return Part(rows, x, x.T, pairs)


def if_sparse(x: Array) -> SparseDesign | None:
    """Return the design in sparse form, if it is wide and sparse enough for that to pay."""
    suits = x.shape[1] >= WIDE and np.count_nonzero(x) <= SPARSE_SHARE * x.size
    return SparseDesign(x) if suits else None
