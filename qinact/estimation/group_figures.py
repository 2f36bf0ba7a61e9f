"""Model-free figures by group: risk, mean and quantiles of time lost, and incidence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qinact.estimation.cohort import Cohort
from qinact.estimation.quantiles import log_time_lost
from qinact.estimation.solvers.response import Quantiles
from qinact.linalg import Array, GroupSums

# Enough points to draw a curve of incidence.
POINTS = 240
# Where a group's figures stand, along the last axis.
RISK_COLUMN = 0
MEAN_COLUMN = 1
FIRST_QUANTILE = 2


class GroupFigures:
    """Maps a block of weights to each group's figures, for cohorts that differ in their events.

    The output is (B, cohorts, groups, 2 + quantiles + POINTS): the risk, the mean, the
    quantiles, and the cumulative incidence at the group's ``times``.
    """

    def __init__(
        self, cohorts: Sequence[Cohort], groups: Array, n_groups: int, q: Sequence[float]
    ) -> None:
        self._totals = GroupSums(groups, n_groups, signs=np.ones(len(groups)))
        self._outcomes = [_Outcome(cohort, groups, n_groups, q) for cohort in cohorts]
        self.times = [outcome.times for outcome in self._outcomes]

    def __call__(self, weights: Array) -> Array:
        """Return the figures of each weighting."""
        total = self._totals(weights)[:, :, None]
        return np.stack([outcome(weights, total) for outcome in self._outcomes], axis=1)


class _Outcome:
    """The figures of one cohort's events. Their cost does not depend on the other subjects."""

    def __init__(
        self, cohort: Cohort, groups: Array, n_groups: int, q: Sequence[float]
    ) -> None:
        s = cohort.subjects
        self._q = q
        self._window = cohort.t0 - s.start
        events = np.flatnonzero(cohort.event)
        self._sums = [
            GroupSums(groups[events], n_groups, events, len(groups), values[events])
            for values in (cohort.event, cohort.lost)
        ]
        ends = cohort.times
        if s.intervals is not None:
            ends = np.minimum(s.intervals[1, cohort.rows], cohort.t0)

        self._quantiles: dict[int, Quantiles] = {}  # of each group that has an event
        self.times = np.full((n_groups, POINTS), cohort.t0, float)
        bins = np.zeros(len(groups), np.intp)
        for group in np.unique(groups[events]):
            rows = events[groups[events] == group]
            response, _ = log_time_lost(s, cohort.rows[rows], cohort.t0)
            self._quantiles[group] = Quantiles(response, rows, cohort.event[rows])
            distinct = np.unique(ends[rows])
            kept = np.linspace(0, len(distinct) - 1, POINTS).round().astype(int)
            self.times[group] = distinct[kept]
            bins[rows] = group * POINTS + self.times[group].searchsorted(ends[rows])
        self._steps = GroupSums(
            bins[events], n_groups * POINTS, events, len(groups), cohort.event[events]
        )

    def __call__(self, weights: Array, total: Array) -> Array:
        events, lost = (sums(weights)[:, :, None] for sums in self._sums)
        quantiles = np.full((*total.shape[:2], len(self._q)), np.nan)
        for group, find in self._quantiles.items():
            quantiles[:, group] = np.exp(find(weights, self._q))
        # An event at t0 stands far below the others on the log scale. It loses nothing.
        quantiles[quantiles < 1e-11 * self._window] = 0
        incidence = self._steps(weights).reshape(*total.shape[:2], POINTS).cumsum(axis=2)
        return np.concatenate(
            [events / total, lost / total, quantiles, incidence / total], axis=2
        )
