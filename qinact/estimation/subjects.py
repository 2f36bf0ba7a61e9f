"""The subjects, in the one order that every estimation step relies on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array, centre_within, residuals, row_key
from qinact.inference.schemes import Perturbation, Scheme
from qinact.inference.survey_bootstrap import SurveyBootstrap

EVENT, COMPETING, CENSORED = 0, 1, 2
# Times this close, relatively, are one time: 0.1 * 3 must tie with 0.3.
TIME_TOLERANCE = 1e-10


class Spells(NamedTuple):
    """The stretches over which a subject's censoring covariates stay the same.

    Each subject's are together and in order of time. The first holds from entry,
    whatever its ``begin`` says, and the last until the subject's time.
    """

    subject: Array
    begin: Array
    exog: Array


@dataclass(frozen=True)
class Subjects:
    """Subjects of positive weight, sorted by stratum, time and outcome.

    Remaining ties are sorted by value, so neither the estimate nor the draws
    depend on the order of the user's rows.
    """

    rows: Array  # each subject's position in the user's sample
    time: Array
    outcome: Array  # EVENT, COMPETING or CENSORED
    design: Array  # in the user's order, since a sorted copy would double the memory
    strata: Array  # numbered from 0
    weights: Array | None  # of mean 1
    clusters: Array | None  # numbered from 0
    censor_exog: Array | None
    entry: Array | None = None  # -inf for those there at the start
    spells: Spells | None = None
    intervals: Array | None = None  # (2, n) limits of each time, if it was rounded
    start: float = 0.0
    tolerance: float = TIME_TOLERANCE
    survey_strata: Array | None = None  # positions in psu_counts
    psu_counts: Array | None = None  # in each stratum of the whole survey
    # Each subject's group, where the figures are by group. A dummy for each would be too
    # large, so the design is then a column of ones.
    cells: Array | None = None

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
        entry: Array | None = None,
        spells: Spells | None = None,
        start: float = 0.0,
        tolerance: float = TIME_TOLERANCE,
        survey_strata: Array | None = None,
        psu_counts: Array | None = None,
        tiebreak: Array | None = None,
        cells: Array | None = None,
    ) -> Subjects:
        """Sort the subjects. Strata and clusters are integer codes."""
        rows = np.argsort(time)
        if weights is not None:
            rows = rows[weights[rows] > 0]
            weights = weights / weights.max()  # so that the mean cannot overflow
            weights = weights / weights[rows].mean()

        time = time[rows]
        is_new = np.r_[True, np.diff(time) > TIME_TOLERANCE * time[1:]]
        rank = np.cumsum(is_new) - 1
        distinct = time[is_new]
        time = distinct[rank]

        tied = np.flatnonzero(~is_new | np.r_[~is_new[1:], False])
        among = rows[tied]
        keys = [] if spells is None else [among]  # which follows the sorted IDs
        columns = tiebreak, survey_strata, entry, clusters, weights
        keys += [a[among] for a in columns if a is not None]
        keys += [row_key(a[among]) for a in (censor_exog, exog) if a is not None]
        rows[tied] = among[np.lexsort([*keys, outcome[among], rank[tied]])]

        if strata is not None:
            by_stratum = np.argsort(strata[rows], kind="stable")
            rows = rows[by_stratum]
            time = time[by_stratum]
        if spells is not None:
            spells = _sort_spells(spells, rows, len(outcome))
            spells = spells._replace(begin=_tie_with(spells.begin, distinct, tolerance))
        return cls(
            rows=rows,
            time=time,
            outcome=outcome[rows],
            design=exog,
            strata=np.zeros(len(rows), np.intp) if strata is None else strata[rows],
            weights=None if weights is None else weights[rows],
            clusters=None if clusters is None else _renumber(clusters[rows]),
            censor_exog=None if censor_exog is None else censor_exog[rows],
            entry=None if entry is None else _tie_with(entry[rows], distinct, tolerance),
            spells=spells,
            start=start,
            tolerance=tolerance,
            survey_strata=None if survey_strata is None else survey_strata[rows],
            psu_counts=psu_counts,
            cells=None if cells is None else cells[rows],
        )

    def __len__(self) -> int:
        return len(self.time)

    def exog(self, which: Array | slice = slice(None)) -> Array:
        """Return some subjects' rows of the design."""
        return self.design.take(self.rows[which], axis=0)

    def beyond_design(self, values: Array, which: Array) -> Array:
        """Return what a constant and the design leave of some subjects' (m, p) values."""
        if self.cells is not None:
            return centre_within(values.copy(), self.cells[which])
        return residuals(values, np.column_stack([np.ones(len(which)), self.exog(which)]))

    @property
    def sampling_weights(self) -> Array:
        """The weights, or ones if there are none."""
        return np.broadcast_to(1.0, len(self)) if self.weights is None else self.weights

    def before(self, t0: float) -> float:
        """Return the limit below which a time is before t0, and not tied with it."""
        return t0 * (1 - self.tolerance)

    def share_by(self, t0: float) -> Array:
        """Return the chance that each time is after the start and by t0."""
        if self.intervals is None:
            return np.asarray(self.time <= t0 * (1 + self.tolerance))
        lower, upper = self.intervals
        inside = np.minimum(upper, t0) - np.maximum(lower, self.start)
        return np.where(lower < self.before(t0), inside / (upper - lower), 0)

    def counted(self, t0: float) -> Array:
        """Return the positions of the events that enter a fit at t0."""
        return np.flatnonzero((self.outcome == EVENT) & (self.share_by(t0) > 0))

    def is_competing(self, t0: float) -> Array:
        """Mark those who have a competing event in the window."""
        return np.asarray((self.outcome == COMPETING) & (self.share_by(t0) > 0))

    def late(self, t0: float) -> Array:
        """Return the positions of those who enter after the start and before t0."""
        if self.entry is None:
            return np.empty(0, np.intp)
        return np.flatnonzero((self.entry > -np.inf) & (self.entry < self.before(t0)))

    def in_window(self, t0: float) -> Array:
        """Mark those who come under observation before t0."""
        if self.entry is None:
            return np.ones(len(self), bool)
        return np.asarray(self.entry < self.before(t0))

    def share_after_start(self, rows: Array) -> Array | None:
        """Return how much of some rounded times' intervals lies after the start."""
        if self.intervals is None:
            return None
        lower, upper = self.intervals[:, rows]
        return np.asarray((upper - np.maximum(lower, self.start)) / (upper - lower))

    def is_known(self, t0: float) -> Array:
        """Mark those in the window whose state at t0 is known."""
        is_seen = (self.outcome != CENSORED) | (self.time >= self.before(t0))
        return np.asarray(is_seen & self.in_window(t0))

    def stratum_rows(self) -> list[Array]:
        """Return the positions of each stratum's subjects, in order."""
        order = np.argsort(self.strata, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.strata[order])) + 1)

    def by_cell(self, which: Array | slice = slice(None)) -> list[Array]:
        """Return, for each group, the positions of its members among some subjects."""
        assert self.cells is not None
        cells = self.cells[which]
        sizes = np.bincount(cells, minlength=self.cells.max() + 1)
        return np.split(np.argsort(cells, kind="stable"), np.cumsum(sizes)[:-1])

    def short_strata(self, t0: float) -> Array:
        """Return the strata whose follow-up ends before t0, in a censoring."""
        order = np.argsort(self.strata, kind="stable")
        bounds = np.flatnonzero(np.diff(self.strata[order], prepend=-1, append=-1))
        ends_early = np.maximum.reduceat(self.time[order], bounds[:-1]) < self.before(t0)
        last = order[bounds[1:] - 1]
        return np.asarray(
            self.strata[last[ends_early & (self.outcome[last] == CENSORED)]]
        )

    @property
    def is_survey(self) -> bool:
        """Whether they were sampled in strata and PSUs."""
        return self.psu_counts is not None

    @property
    def are_independent(self) -> bool:
        """Whether they are in no clusters, and no survey."""
        return self.clusters is None and not self.is_survey

    @property
    def are_clustered(self) -> bool:
        """Whether some of them share a cluster or a PSU."""
        return self.clusters is not None and self.clusters.max() + 1 < len(self)

    @cached_property
    def scheme(self) -> Scheme:
        """How replicates reweight these subjects."""
        if self.survey_strata is None or self.psu_counts is None:
            return Perturbation(len(self), self.clusters)
        return SurveyBootstrap(self.psu_counts, self.survey_strata, self.units)

    @property
    def units(self) -> Array:
        """Each subject's cluster or PSU. Without any, each subject is its own."""
        return np.arange(len(self)) if self.clusters is None else self.clusters


def _renumber(codes: Array) -> Array:
    """Recode by first appearance, so that draws don't depend on labels."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _sort_spells(spells: Spells, rows: Array, n: int) -> Spells:
    position = np.full(n, -1)
    position[rows] = np.arange(len(rows))
    subject = position[spells.subject]
    order = np.argsort(subject, kind="stable")[np.sum(subject < 0) :]
    return Spells(subject[order], spells.begin[order], spells.exog[order])


def _tie_with(values: Array, times: Array, tolerance: float) -> Array:
    """Give values that differ by rounding alone, from a time or each other, one value."""
    distinct, which = np.unique(values, return_inverse=True)
    is_new = np.r_[True, np.diff(distinct) > TIME_TOLERANCE * distinct[1:]]
    distinct = distinct[is_new][np.cumsum(is_new) - 1]
    near = times[
        np.minimum(times.searchsorted(distinct * (1 - tolerance)), len(times) - 1)
    ]
    return np.where(np.abs(near - distinct) <= tolerance * near, near, distinct)[which]
