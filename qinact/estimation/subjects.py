"""The subjects, in the one order that every estimation step relies on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qinact.estimation.linalg import Array, row_key

EVENT, COMPETING, CENSORED = 0, 1, 2
# Times this close, relatively, are one time: 0.1 * 3 must tie with 0.3.
TIME_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Subjects:
    """Subjects of positive weight, sorted by stratum, time and outcome.

    Remaining ties are sorted by value, so neither the estimate nor the draws
    depend on the order of the user's rows.
    """

    rows: Array  # each subject's position in the user's sample
    time: Array
    outcome: Array  # EVENT, COMPETING or CENSORED
    exog: Array
    strata: Array
    weights: Array | None  # of mean 1
    clusters: Array | None  # numbered from 0
    censor_exog: Array | None

    @classmethod
    def arrange(
        cls,
        time: Array,
        outcome: Array,
        exog: Array,
        *,
        strata: Array | None = None,
        weights: Array | None = None,
        clusters: Array | None = None,
        censor_exog: Array | None = None,
    ) -> Subjects:
        """Sort the subjects. Strata and clusters are integer codes."""
        rows = np.argsort(time)
        if weights is not None:
            rows = rows[weights[rows] > 0]
            weights = weights / weights.max()  # so that the mean cannot overflow
            weights = weights / weights[rows].mean()
        if strata is None:
            strata = np.zeros(len(time), dtype=np.intp)

        time = time[rows]
        is_new = np.r_[True, np.diff(time) > TIME_TOLERANCE * time[1:]]
        rank = np.cumsum(is_new) - 1
        time = time[is_new][rank]

        tied = np.flatnonzero(~is_new | np.r_[~is_new[1:], False])
        among = rows[tied]
        keys = [a[among] for a in (clusters, weights) if a is not None]
        keys += [row_key(a[among]) for a in (censor_exog, exog) if a is not None]
        rows[tied] = among[np.lexsort([*keys, outcome[among], rank[tied]])]

        by_stratum = np.argsort(strata[rows], kind="stable")
        rows, time = rows[by_stratum], time[by_stratum]
        return cls(
            rows=rows,
            time=time,
            outcome=outcome[rows],
            exog=exog[rows],
            strata=strata[rows],
            weights=None if weights is None else weights[rows],
            clusters=None if clusters is None else _renumber(clusters[rows]),
            censor_exog=None if censor_exog is None else censor_exog[rows],
        )

    def __len__(self) -> int:
        return len(self.time)

    @property
    def sampling_weights(self) -> Array:
        """The weights, or ones if there are none."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def counted(self, t0: float) -> Array:
        """Return the positions of the events that enter a fit at t0."""
        by_t0 = self.time <= t0 * (1 + TIME_TOLERANCE)
        return np.flatnonzero((self.outcome == EVENT) & by_t0)

    def outer_sum(self, influence: Array) -> Array:
        """Sum the outer products of (n, k) influences, cluster by cluster."""
        if self.clusters is not None:
            sums = [np.bincount(self.clusters, column) for column in influence.T]
            influence = np.column_stack(sums)
        return np.asarray(influence.T @ influence)


def _renumber(codes: Array) -> Array:
    """Recode by first appearance, so that draws don't depend on labels."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
