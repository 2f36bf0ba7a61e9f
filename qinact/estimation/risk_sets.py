"""Sums over the risk sets of censoring, within strata.

Every method works along the last axis, so one call serves a block of
replicates or a set of columns.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qinact.estimation.linalg import Array, GroupSums
from qinact.estimation.subjects import CENSORED, Subjects


class Events(NamedTuple):
    """Some subjects, and where each reads a curve just before its own time."""

    rows: Array
    slots: Array


class RiskSets:
    """The distinct censoring times of each stratum, and who is at risk at them.

    A *curve* has, for each stratum, a slot for its starting value and a slot
    after each of its censoring times.
    """

    def __init__(self, subjects: Subjects, ties: str) -> None:
        n = len(subjects)
        new_stratum = np.r_[True, np.diff(subjects.strata) != 0]
        new_time = new_stratum | np.r_[True, np.diff(subjects.time) != 0]
        stratum = np.cumsum(new_stratum) - 1
        first_tied = np.flatnonzero(new_time)[np.cumsum(new_time) - 1]

        self.censored = np.flatnonzero(subjects.outcome == CENSORED)
        opens = np.diff(first_tied[self.censored], prepend=-1) != 0
        self.time_of_censored = np.cumsum(opens) - 1
        first = self.censored[opens]
        self.times = subjects.time[first]
        # Events sort before the censorings they tie with, so the tie rule only
        # decides where the risk set starts.
        self.starts = first if ties == "events_first" else first_tied[first]

        bounds = np.r_[np.flatnonzero(new_stratum), n]
        self.ends = bounds[stratum[first] + 1]
        self.strata = [slice(a, b) for a, b in pairwise(bounds)]
        self._times_of = [slice(a, b) for a, b in pairwise(first.searchsorted(bounds))]
        self._before = _count_up_to(first + 1, n)[first_tied] + stratum
        self._while_at_risk = _count_up_to(self.starts, n) + stratum

        # A risk set is the subjects up to the next censoring time, and its risk set.
        stops = np.minimum(np.r_[self.starts[1:], n], self.ends)
        self._until_next = GroupSums.of_ranges(self.starts, stops, n)
        self._tied = GroupSums(self.censored, np.bincount(self.time_of_censored), n)
        self._slot_after = np.arange(len(first)) + stratum[first] + 1

    def locate(self, rows: Array) -> Events:
        """Prepare to read curves just before these subjects' times."""
        return Events(rows, self._before[rows])

    def at_risk(self, values: Array) -> Array:
        """Sum subjects' values over the risk set of each censoring time."""
        return self._from_the_end(self._until_next(values))

    def at_censoring(self, values: Array) -> Array:
        """Sum subjects' values over those censored at each censoring time."""
        return self._tied(values)

    def after(self, values: Array) -> Array:
        """Sum subjects' values over those seen strictly after each censoring time."""
        starts = self._before.searchsorted(self._slot_after)
        stops = self._before.searchsorted(self._slot_after, side="right")
        until_next = GroupSums.of_ranges(starts, stops, len(self._before))
        return self._from_the_end(until_next(values))

    def curve(self, steps: Array, combine: np.ufunc = np.add) -> Array:
        """Accumulate a step for each censoring time, afresh in each stratum."""
        out = np.empty((*steps.shape[:-1], len(self.times) + len(self.strata)))
        for s, times in enumerate(self._times_of):
            out[..., times.start + s] = combine.identity
            slots = slice(times.start + s + 1, times.stop + s + 1)
            combine.accumulate(steps[..., times], axis=-1, out=out[..., slots])
        return out

    def exposure(self, steps: Array) -> Array:
        """Sum, for each subject, the steps of the times at which it is at risk."""
        return self.curve(steps).take(self._while_at_risk, axis=-1)

    def residuals(self, values: Array, hazard: Array, risk: Array | float) -> Array:
        """Integrate a value a time against each subject's censoring martingale."""
        out = -risk * self.exposure(values * hazard)
        out[..., self.censored] += values[..., self.time_of_censored]
        return out

    def _from_the_end(self, sums: Array) -> Array:
        # Stratum by stratum: a difference of running totals would lose the small
        # risk sets to rounding.
        out = np.empty(sums.shape)
        for times in self._times_of:
            backwards = sums[..., times][..., ::-1]
            np.cumsum(backwards, axis=-1, out=out[..., times][..., ::-1])
        return out


def _count_up_to(positions: Array, n: int) -> Array:
    """Count, for each i below n, the positions that are at most i."""
    return np.cumsum(np.bincount(positions, minlength=n))[:n]
