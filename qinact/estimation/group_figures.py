"""Model-free figures by group: risk, mean and quantiles of time lost, and incidence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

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


class _Events(NamedTuple):
    """One group's counted events."""

    group: int
    rows: Array  # of the cohort
    shares: Array
    quantiles: Quantiles


class GroupFigures:
    """Maps a block of a cohort's weights to each group's figures.

    The output is (B, groups, 2 + quantiles + POINTS): the risk, the mean, the quantiles,
    and the cumulative incidence at the group's ``times``.
    """

    def __init__(
        self, cohort: Cohort, groups: Array, n_groups: int, q: Sequence[float]
    ) -> None:
        s = cohort.subjects
        self._q = q
        self._window = cohort.t0 - s.start
        self._totals = [
            GroupSums(groups, n_groups, signs=values)
            for values in (np.ones(len(groups)), cohort.event, cohort.lost)
        ]
        ends = cohort.times
        if s.intervals is not None:
            ends = np.minimum(s.intervals[1, cohort.rows], cohort.t0)

        self._events: list[_Events] = []
        self.times = np.full((n_groups, POINTS), cohort.t0, float)
        events = np.flatnonzero(cohort.event)
        bins = np.zeros(len(groups), np.intp)
        for group in np.unique(groups[events]):
            rows = events[groups[events] == group]
            response, _ = log_time_lost(s, cohort.rows[rows], cohort.t0)
            self._events.append(
                _Events(group, rows, cohort.event[rows], Quantiles(response))
            )
            distinct = np.unique(ends[rows])
            kept = np.linspace(0, len(distinct) - 1, POINTS).round().astype(int)
            self.times[group] = distinct[kept]
            bins[rows] = group * POINTS + self.times[group].searchsorted(ends[rows])
        self._steps = GroupSums(
            bins[events], n_groups * POINTS, events, len(groups), cohort.event[events]
        )

    def __call__(self, weights: Array) -> Array:
        """Return the figures of each weighting."""
        total, events, lost = (sums(weights)[:, :, None] for sums in self._totals)
        quantiles = np.full((*total.shape[:2], len(self._q)), np.nan)
        for group, rows, shares, find in self._events:
            quantiles[:, group] = np.exp(
                find(weights.take(rows, axis=1) * shares, self._q)
            )
        # An event at t0 stands far below the others on the log scale. It loses nothing.
        quantiles[quantiles < 1e-11 * self._window] = 0
        incidence = self._steps(weights).reshape(*total.shape[:2], POINTS).cumsum(axis=2)
        return np.concatenate(
            [events / total, lost / total, quantiles, incidence / total], axis=2
        )
