"""How many degrees of freedom a sandwich has, for any contrast of a fit's coefficients.

Contrasts are the columns of a (k, m) array, in coordinates in which the fit's Hessian is the
identity. Each class returns reciprocals, since those add, and are 0 for a variance that is known.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array

# Contrasts are taken so many products of their entries at a time.
PIECE_ELEMENTS = 2**20
# A contrast whose sandwich has less than this mean, as a share of its length, has none at all.
NO_VARIANCE = 1e-12


class ExactFreedom(NamedTuple):
    """The first two moments of the sandwich, if the residuals were independent and normal.

    With Q the covariance between two clusters' scores, ``squares[a, b, c, d]`` sums
    Q[a, b] * Q[c, d] over all pairs of clusters. So nothing here is one subject's or cluster's.
    """

    mean: Array  # (k, k)
    squares: Array  # (k, k, k, k)

    def of_each(self, contrasts: Array) -> Array:
        """Return 1 over Bell and McCaffrey's degrees of freedom."""
        k, m = contrasts.shape
        squares = np.empty(m)
        step = max(PIECE_ELEMENTS // k**2, 1)
        for start in range(0, m, step):
            some = contrasts[:, start : start + step]
            pairs = (some[:, None] * some).reshape(k * k, -1)
            products = self.squares.reshape(k * k, -1) @ pairs
            squares[start : start + step] = np.sum(pairs * products, axis=0)
        means = np.sum(contrasts * (self.mean @ contrasts), axis=0)
        varies = means > NO_VARIANCE * np.sum(contrasts**2, axis=0)
        return np.asarray(squares / np.where(varies, means, np.inf) ** 2)

    def of_all(self, contrasts: Array) -> float:
        """Return 1 over those of the Wishart matrix that varies as much, as Tipton's test does."""
        contrasts, m = np.linalg.qr(contrasts)[0], contrasts.shape[1]
        mean = contrasts.T @ self.mean @ contrasts
        metric = contrasts @ np.linalg.pinv(mean, hermitian=True) @ contrasts.T
        variance = sum(
            np.einsum(f"{order},ab,cd", self.squares, metric, metric, optimize=True)
            for order in ("abcd", "adcb")
        )
        return float(variance / (m * (m + 1)))

    def times(self, factor: float) -> ExactFreedom:
        """Multiply every reciprocal."""
        return self._replace(squares=self.squares * factor)


class BoundedFreedom(NamedTuple):
    """Degrees of freedom that err low, where the exact moments would be too large to keep.

    The fourth root of the sandwich's variance is a norm, so the coefficients' own bound it, and
    exactly so for one of them. The clusters' leverages bound it too, in any coding.
    """

    mean: Array  # (k, k)
    parts: Array  # (k, k): maps a contrast to its weight on each coefficient, times that one's norm
    spread: Array  # (k, k): the sum of each cluster's variance times its leverage

    def of_each(self, contrasts: Array) -> Array:
        """See :class:`ExactFreedom`."""
        means, spreads = (
            np.sum(contrasts * (m @ contrasts), axis=0) for m in (self.mean, self.spread)
        )
        means = np.where(means > 0, means, np.inf)
        by_coefficients = np.abs(self.parts @ contrasts).sum(axis=0) ** 4 / means**2
        return np.asarray(np.minimum(by_coefficients, spreads / means))

    def of_all(self, contrasts: Array) -> float:
        """See :class:`ExactFreedom`."""
        return float(self.of_each(contrasts).mean())

    def times(self, factor: float) -> BoundedFreedom:
        """See :class:`ExactFreedom`."""
        return self._replace(parts=self.parts * factor**0.25, spread=self.spread * factor)


class FreedomOfGroups(NamedTuple):
    """:class:`ExactFreedom` for the means of groups, where every Q is diagonal."""

    mean: Array  # (k,)
    squares: Array  # (k, k)

    def of_each(self, contrasts: Array) -> Array:
        """See :class:`ExactFreedom`."""
        parts = contrasts**2
        means = self.mean @ parts
        varies = means > NO_VARIANCE * parts.sum(axis=0)
        squares = np.sum(parts * (self.squares @ parts), axis=0)
        return np.asarray(squares / np.where(varies, means, np.inf) ** 2)

    def of_all(self, contrasts: Array) -> float:
        """See :class:`ExactFreedom`."""
        contrasts = np.linalg.qr(contrasts)[0]
        mean = (contrasts.T * self.mean) @ contrasts
        metric = contrasts @ np.linalg.pinv(mean, hermitian=True) @ contrasts.T
        pairs = np.outer(np.diag(metric), np.diag(metric)) + metric**2
        return float(np.sum(pairs * self.squares) / (len(mean) * (len(mean) + 1)))

    def times(self, factor: float) -> FreedomOfGroups:
        """See :class:`ExactFreedom`."""
        return self._replace(squares=self.squares * factor)


Freedom = ExactFreedom | BoundedFreedom | FreedomOfGroups
