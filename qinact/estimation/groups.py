"""Model-free figures by group: risk, mean and quantiles of time lost, and incidence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qinact.estimation.fitting import log_time_lost
from qinact.estimation.linalg import Array, GroupSums
from qinact.estimation.means import Cohort
from qinact.estimation.response import Quantiles

# Enough points to draw a curve of incidence.
POINTS = 240


class GroupFigures:
    """Maps a block of a cohort's weights to each group's figures.

    The output is (B, groups, 2 + quantiles + POINTS): the risk, the mean, the quantiles,
    and the cumulative incidence at the group's ``times``.
    """

    def __init__(
        self, cohort: Cohort, groups: Array, n_groups: int, q: Sequence[float]
    ) -> None:
        s, t0, self._q = cohort.subjects, cohort.t0, q
        self._totals = [
            GroupSums(groups, n_groups, signs=values)
            for values in (np.ones(len(groups)), cohort.event, cohort.lost)
        ]
        self._window, self._events = t0 - s.start, []
        self.times = np.full((n_groups, POINTS), t0, float)
        events = np.flatnonzero(cohort.event)
        ends = (
            cohort.times
            if s.intervals is None
            else np.minimum(s.intervals[1, cohort.rows], t0)
        )
        bins = np.zeros(len(groups), np.intp)
        for group in np.unique(groups[events]):
            own = events[groups[events] == group]
            response, _ = log_time_lost(s, cohort.rows[own], t0)
            self._events.append((group, own, cohort.event[own], Quantiles(response)))
            distinct = np.unique(ends[own])
            self.times[group] = distinct[
                np.linspace(0, len(distinct) - 1, POINTS).round().astype(int)
            ]
            bins[own] = group * POINTS + self.times[group].searchsorted(ends[own])
        self._steps = GroupSums(
            bins[events], n_groups * POINTS, events, len(groups), cohort.event[events]
        )

    def __call__(self, weights: Array) -> Array:
        """Return the figures of each weighting."""
        total, events, lost = (sums(weights)[:, :, None] for sums in self._totals)
        quantiles = np.full((*total.shape[:2], len(self._q)), np.nan)
        for group, own, shares, find in self._events:
            quantiles[:, group] = np.exp(
                find(weights.take(own, axis=1) * shares, self._q)
            )
        # An event at t0 stands far below the others on the log scale. It loses nothing.
        quantiles[quantiles < 1e-11 * self._window] = 0
        incidence = self._steps(weights).reshape(*total.shape[:2], POINTS).cumsum(axis=2)
        return np.concatenate(
            [events / total, lost / total, quantiles, incidence / total], axis=2
        )
