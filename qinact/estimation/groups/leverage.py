"""The leverages of clusters on the means of groups, with no design.

These are the sums of ``estimation/leverage.py`` for a coefficient in each group. Every matrix of a
cluster is then diagonal, so one sparse (clusters, groups) array holds them all.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qinact.common.linalg import Array
from qinact.estimation.leverage import ALL_OF_IT, adjustments
from qinact.estimation.subjects import Subjects
from qinact.inference.freedom import FreedomOfGroups


class GroupLeverages:
    """Each cluster's share of each group's weight. Rows are weighted subjects."""

    def __init__(self, s: Subjects, rows: Array, weights: Array) -> None:
        assert s.cells is not None
        self._of_subjects = s.units, s.cells
        self._shape = shape = int(s.units.max()) + 1, int(s.cells.max()) + 1
        clusters, groups = s.units[rows], s.cells[rows]
        held = weights > 0
        places, which = np.unique(
            (clusters * shape[1] + groups)[held], return_inverse=True
        )
        self._places = np.divmod(places, shape[1])
        self._groups = self._places[1]
        totals, squares = (np.bincount(which, weights[held] ** power) for power in (1, 2))
        # A group with no events has no weight for a quantile.
        self.totals = np.maximum(self._by_group(totals), 1e-100)
        self._shares = totals / self.totals[self._groups]
        self._variances = squares / self.totals[self._groups]
        self._is_lone = self._shares >= ALL_OF_IT
        self._factors = adjustments(self._shares, are_clusters=True)

    def _by_group(self, values: Array) -> Array:
        return np.bincount(self._groups, values, self._shape[1])

    def _array(self, values: Array) -> Any:
        return sparse.csr_array((values, self._places), self._shape)

    def lone(self) -> tuple[Array, Array]:
        """Return the groups that lie in one cluster, as directions, and which share a cluster."""
        clusters, groups = (each[self._is_lone] for each in self._places)
        return np.eye(self._shape[1])[groups], np.unique(clusters, return_inverse=True)[1]

    def cr2(self, pulls: Array) -> Array:
        """Return a factor of the CR2 covariance, from each subject's pull on its own group."""
        influence = sparse.csr_array((pulls, self._of_subjects), self._shape)
        adjusted = influence + influence.multiply(self._array(self._factors - 1))
        values, vectors = np.linalg.eigh((adjusted.T @ adjusted).toarray())
        return np.asarray((vectors * np.sqrt(values.clip(0))).T)

    def inflation(self, as_if_even: bool = False) -> Array:
        """Return the root of what CR2 multiplies the plain covariance by, on average."""
        shares = self._shares
        if as_if_even:
            shares = 1 / np.bincount(self._groups)[self._groups]
        taken = self._by_group(np.where(self._is_lone, 0, shares**2))
        return np.diag(1 / np.sqrt(1 - taken))

    @cached_property
    def freedom(self) -> FreedomOfGroups:
        """The degrees of freedom of CR2, if the subjects were independent."""
        total = self._by_group(self._variances)[self._groups]
        # Through a group's mean, two of its clusters have the covariance a b' + b a'.
        a = self._factors * self._shares
        b = a * total / 2 - self._factors * self._variances
        from_fit = 2 * a * b
        whole = self._factors**2 * self._variances + from_fit

        def products(first: Array, second: Array) -> Array:
            return np.asarray((self._array(first).T @ self._array(second)).toarray())

        across = products(a, b)
        of_pairs = 2 * (products(a, a) * products(b, b) + across * across.T)
        squares = products(whole, whole) - products(from_fit, from_fit) + of_pairs
        return FreedomOfGroups(self._by_group(whole), squares)
