"""Model-free figures by group: risk, mean and quantiles of time lost, and incidence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qinact.common.linalg import Array, GroupSums
from qinact.estimation.cohort import Cohort
from qinact.estimation.quantiles import log_time_lost
from qinact.estimation.replication import WithSums
from qinact.estimation.solvers.response import Quantiles, Response
from qinact.estimation.subjects import COMPETING

# Enough points to draw a curve of incidence.
POINTS = 240
# A curve that must show no subject's time has this many even steps.
EVEN_STEPS = 50


class Figures(NamedTuple):
    """The measures that are estimated. Only this class knows their order along a last axis."""

    risk: Any
    mean: Any
    quantiles: Any  # these keep the last axis

    @classmethod
    def of(cls, values: Any) -> Figures:
        """Name the parts of an array, as views of it, or those of an ``Uncertainty``."""
        return cls(values[..., 0], values[..., 1], values[..., 2:])

    @staticmethod
    def count(q: Sequence[float] | Array) -> int:
        """Return the length of the last axis, with these quantiles."""
        return 2 + len(q)

    def joined(self) -> Array:
        """Undo :meth:`of`, for arrays."""
        averages = np.stack([self.risk, self.mean], axis=-1)
        return np.concatenate([averages, self.quantiles], axis=-1)

    def listed(self) -> list[Any]:
        """Return an item for each measure, if the quantiles are a list."""
        return [self.risk, self.mean, *self.quantiles]


class GroupFigures:
    """Each group's figures and incidence, for cohorts that differ in their events.

    ``values`` is (cohorts, groups, measures), as in :class:`Figures`.
    ``curves`` has the cumulative incidence at each group's ``times``.
    """

    def __init__(self, cohorts: Sequence[Cohort], q: Sequence[float]) -> None:
        self._weighting = cohorts[0].weighting
        cells = cohorts[0].subjects.cells
        assert cells is not None
        groups, n_groups = cells[cohorts[0].rows], int(cells.max()) + 1
        self._totals = GroupSums(groups, n_groups, signs=np.ones(len(groups)))
        self._outcomes = [_Outcome(cohort, groups, n_groups, q) for cohort in cohorts]
        self.times = [outcome.times for outcome in self._outcomes]
        weights = self._weighting.fitted[None]
        total = self._totals(weights)[:, :, None]
        self.values = np.vstack([each.figures(weights, total) for each in self._outcomes])
        self.curves = np.vstack([each.curves(weights, total) for each in self._outcomes])

    def __call__(self, weights: Array) -> WithSums:
        """Return each weighting's figures. Of the curves' errors, sum them and their squares."""
        total = self._totals(weights)[:, :, None]
        sums = np.empty((2, *self.curves.shape))
        for j, outcome in enumerate(self._outcomes):
            errors = outcome.curves(weights, total)
            errors -= self.curves[j]
            sums[:, j] = errors.sum(axis=0), np.einsum("bgp,bgp->gp", errors, errors)
        figures = [outcome.figures(weights, total) for outcome in self._outcomes]
        return WithSums(np.stack(figures, axis=1), sums)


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
        for group, rows, response in events_by_group(cohort):
            self._quantiles[group] = Quantiles(
                response, rows, cohort.event[rows], len(groups)
            )
            distinct = np.unique(ends[rows])
            kept = np.linspace(0, len(distinct) - 1, POINTS).round().astype(int)
            self.times[group] = distinct[kept]
            bins[rows] = group * POINTS + self.times[group].searchsorted(ends[rows])
        self._steps = GroupSums(
            bins[events], n_groups * POINTS, events, len(groups), cohort.event[events]
        )

    def figures(self, weights: Array, total: Array) -> Array:
        risk, mean = (sums(weights) / total[:, :, 0] for sums in self._sums)
        quantiles = np.full((*total.shape[:2], len(self._q)), np.nan)
        for group, find in self._quantiles.items():
            quantiles[:, group] = np.exp(find(weights, self._q))
        # An event at t0 stands far below the others on the log scale. It loses nothing.
        quantiles[quantiles < 1e-11 * self._window] = 0
        return Figures(risk, mean, quantiles).joined()

    def curves(self, weights: Array, total: Array) -> Array:
        incidence = self._steps(weights).reshape(*total.shape[:2], POINTS).cumsum(axis=2)
        incidence /= total
        return incidence


def competing_curves(cohort: Cohort, members: list[Array]) -> Array | None:
    """Return each group's incidence of competing events, at even steps from the start to t0."""
    s, weights = cohort.subjects, cohort.weighting.fitted
    if not np.any(s.outcome == COMPETING):
        return None
    shares = (s.is_competing(cohort.t0) * s.share_by(cohort.t0))[cohort.rows]
    edges = np.linspace(s.start, cohort.t0, EVEN_STEPS + 1)
    steps = [
        np.histogram(cohort.times[rows], edges, weights=weights[rows] * shares[rows])[0]
        / weights[rows].sum()
        for rows in members
    ]
    return np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0)])


def events_by_group(cohort: Cohort) -> Iterator[tuple[int, Array, Response]]:
    """Yield each group that has events, with their positions in the cohort and their responses."""
    s = cohort.subjects
    events = np.flatnonzero(cohort.event)
    for group, members in enumerate(s.by_cell(cohort.rows[events])):
        if len(rows := events[members]):
            yield group, rows, log_time_lost(s, cohort.rows[rows], cohort.t0)[0]
