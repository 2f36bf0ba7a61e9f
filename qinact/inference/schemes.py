"""Replication schemes: how subjects are reweighted, and what the replicates then say."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from qinact.common.linalg import Array, GroupSums
from qinact.inference.uncertainty import Uncertainty


def streams(seed: int, n_replicates: int) -> Array:
    """Give each replicate its own generator state, so that blocks don't matter."""
    return np.asarray(np.random.PCG64(seed).random_raw((n_replicates, 4)))


class _Spare(threading.local):
    """Each thread's generator. Making one is slow, and holds Python's lock."""

    def __init__(self) -> None:
        self.generator = np.random.Generator(np.random.SFC64(0))


_spare = _Spare()


def generators(states: Array) -> Iterator[np.random.Generator]:
    """Yield one generator, set to each replicate's state in turn."""
    generator = _spare.generator
    state: Any = {"bit_generator": "SFC64", "has_uint32": 0, "uinteger": 0}
    for words in states:
        state["state"] = {"state": words}
        generator.bit_generator.state = state
        yield generator


class Scheme(ABC):
    """One account of how a sample could have come out otherwise."""

    df = np.inf  # the degrees of freedom of its covariances

    @abstractmethod
    def multipliers(self, states: Array, out: Array | None = None) -> Array:
        """Return (B, n) multipliers of mean 1, for replicates with these streams."""

    @abstractmethod
    def widened(self, xi: Array, factors: Array) -> Array:
        """Spread multipliers by about these factors, keeping them positive and of mean 1."""

    @abstractmethod
    def uncertainty(self, estimates: Array, replicates: Array) -> Uncertainty:
        """Summarise replicates, of which there may be none, along their first axis."""

    @abstractmethod
    def score_covariance(self, influence: Array) -> Array:
        """Return the exact covariance of ``influence @ multipliers``, for (k, n) influences."""

    @abstractmethod
    def sparse_score_covariance(self, influence: sparse.csr_array) -> Array:
        """Do as :meth:`score_covariance`, for influences that are mostly 0."""

    @abstractmethod
    def variances(self, sums: Array, squares: Array, size: int) -> Array:
        """Return variances, from the sums of replicates' errors and of their squares."""


def totals_of(influence: sparse.csr_array, units: Array, size: int) -> sparse.csr_array:
    """Sum the columns of a sparse matrix within units."""
    places = np.arange(len(units)), units
    return influence @ sparse.csr_array((np.ones(len(units)), places), (len(units), size))


class Perturbation(Scheme):
    """Unit exponential multipliers: one for each subject, or one for each cluster."""

    def __init__(self, n_subjects: int, clusters: Array | None = None) -> None:
        self._clusters = clusters
        self._n_units = n_subjects if clusters is None else int(clusters.max()) + 1

    def multipliers(self, states: Array, out: Array | None = None) -> Array:
        """See :class:`Scheme`."""
        xi = out
        if xi is None or self._clusters is not None:
            xi = np.empty((len(states), self._n_units))
        for row, generator in zip(xi, generators(states), strict=True):
            generator.standard_exponential(out=row)
        if self._clusters is None:
            return xi
        return xi.take(self._clusters, axis=1, out=out, mode="clip")

    def widened(self, xi: Array, factors: Array) -> Array:
        """See :class:`Scheme`."""
        return np.asarray(xi**factors / special.gamma(1 + factors))

    @staticmethod
    def uncertainty(estimates: Array, replicates: Array) -> Uncertainty:
        """See :class:`Scheme`. The covariance is that of the replicates."""
        # First about one of them, so that equal replicates give exactly 0.
        factor = replicates - replicates[:1]
        if len(factor):
            factor -= factor.mean(axis=0)
            factor /= np.sqrt(len(factor) - 1)
        return Uncertainty(estimates, factor, draws=replicates)

    def score_covariance(self, influence: Array) -> Array:
        """See :class:`Scheme`."""
        if self._clusters is not None:
            influence = self._cluster_sums(influence)
        return np.asarray(influence @ influence.T)

    def sparse_score_covariance(self, influence: sparse.csr_array) -> Array:
        """See :class:`Scheme`."""
        if self._clusters is not None:
            influence = totals_of(influence, self._clusters, self._n_units)
        return np.asarray((influence @ influence.T).toarray())

    def variances(self, sums: Array, squares: Array, size: int) -> Array:
        """See :class:`Scheme`."""
        return np.asarray((squares - sums**2 / size).clip(0) / (size - 1))

    @cached_property
    def _cluster_sums(self) -> GroupSums:
        assert self._clusters is not None
        return GroupSums(self._clusters, self._n_units)
