"""The scores that the replicates of figures by group are nearly linear in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qinact.common.linalg import Array, RunSums
from qinact.estimation import time_gaps
from qinact.estimation.cohort import Cohort
from qinact.estimation.controls import REACH, Bend, Control, Near, are_normal
from qinact.estimation.groups.figures import Figures, events_by_group
from qinact.estimation.quantiles import effective_size
from qinact.estimation.solvers.response import Quantiles, Response
from qinact.inference import monte_carlo
from qinact.inference.jumps import Jumps
from qinact.inference.monte_carlo import Spread


class _Quantile(NamedTuple):
    """One quantile of one group, on the log scale."""

    group: int
    column: int  # among the quantiles
    q: float
    rows: Array  # the group's events, in the cohort
    response: Response
    mass: Array  # of those events, as shares of the group's weight
    value: float
    score_sd: float  # roughly, as is the error
    error: float


class OfGroups(Control):
    """A score for each figure of each group, from that group's own subjects.

    Any ``expected`` figures have (measures, n) influences, and follow as further groups.
    """

    def __init__(
        self, cohort: Cohort, q: Sequence[float], expected: Array | None = None
    ) -> None:
        s = cohort.subjects
        assert s.cells is not None
        self._cohort = cohort
        self._quantiles = list(_quantiles(cohort, q))
        self._influence = _influence(cohort, q, self._quantiles)
        influences = (
            [self._influence] if expected is None else [self._influence, expected]
        )
        self._n_groups = int(s.cells.max()) + 1
        self._sums = [RunSums(s.cells, self._n_groups, each) for each in influences]
        self._at_1 = self._scores(np.ones((1, len(s))))
        self.covariance = np.array(
            [
                s.scheme.sparse_score_covariance(_by_group(each, s.cells, self._n_groups))
                for each in zip(*influences, strict=True)
            ]
        )
        self._variances = np.diagonal(self.covariance, axis1=1, axis2=2).T
        self.jumps = [jump for each in self._quantiles for jump in self._jumps(each)]
        self._bends: list[Bend] = []

    def _jumps(self, quantile: _Quantile) -> Iterator[Jumps]:
        place = quantile.group, quantile.column
        direction = np.zeros(self._variances.shape)
        Figures.of(direction).quantiles[place] = 1
        variance = Figures.of(self._variances).quantiles[place]
        return time_gaps.of_group(
            direction,
            quantile.response,
            quantile.mass,
            quantile.q,
            quantile.value,
            variance,
        )

    def add_bends(self, precision: float) -> None:
        """Predict how the events near each quantile bend its replicates, if all have enough.

        The subjects must be independent, and their times exact.
        """
        influences = Figures.of(self._influence.T).quantiles.T
        variances = Figures.of(self._variances).quantiles
        if len(self._quantiles) < self._n_groups * len(influences):
            return
        bends = []
        for each in self._quantiles:
            residuals = each.response.y - each.value
            near = np.flatnonzero(np.abs(residuals) < REACH * each.error)
            subjects = self._cohort.rows[each.rows]
            influence = influences[[each.column]]
            variance = variances[each.group, each.column].reshape(1, 1)
            is_tied = len(np.unique(residuals[near])) <= len(near) / 2
            if is_tied or not are_normal(influence[:, subjects], variance, precision):
                return
            events = Near(
                np.ones((len(near), 1)), each.mass[near], residuals[near], subjects[near]
            )
            hessian = np.array([[each.score_sd / each.error]])
            bends.append(Bend(events, hessian, influence, variance))
        self._bends = bends

    def _scores(self, xi: Array) -> Array:
        return np.concatenate([sums(xi) for sums in self._sums], axis=1)

    def __call__(self, xi: Array) -> Array:
        """See :class:`Control`. Any bends follow the scores, along the last axis."""
        scores = self._scores(xi) - self._at_1
        if not self._bends:
            return np.asarray(scores)
        bends = np.zeros(scores.shape)
        for each, bend in zip(self._quantiles, self._bends, strict=True):
            place = slice(None), each.group, [each.column]
            on_log_scale = bend(xi, Figures.of(scores).quantiles[place])
            Figures.of(bends).quantiles[place] = on_log_scale * np.exp(each.value)
        return np.concatenate([scores, bends], axis=-1)

    def steady(self, plain: Array, scores: Array) -> Spread:
        """See :class:`Control`."""
        if not self._bends:
            return monte_carlo.on_own_scores(plain, scores, self.covariance)
        # A bend has no slope on another group's score either, which steadies the contrasts.
        scores, bends = np.split(scores, 2, axis=-1)
        return Spread.stack(
            [
                monte_carlo.on_all_scores(
                    plain[..., j], scores[..., j], each, bends[..., j]
                )
                for j, each in enumerate(self.covariance)
            ]
        )


def _quantiles(cohort: Cohort, q: Sequence[float]) -> Iterator[_Quantile]:
    """Yield the quantiles of each group that has events."""
    weights = cohort.weighting.fitted
    totals = [weights[rows].sum() for rows in cohort.subjects.by_cell(cohort.rows)]
    for group, rows, response in events_by_group(cohort):
        mass = weights[rows] * cohort.event[rows] / totals[group]
        find = Quantiles(response)
        for column, share in enumerate(q):
            sd = np.sqrt(share * (1 - share) / effective_size(mass))
            around = np.clip([share - sd, share, share + sd], 1e-9, 1 - 1e-9)
            ((low, value, high),) = find(mass[None], around.tolist())
            figures = value, sd * mass.sum(), (high - low) / 2
            yield _Quantile(group, column, share, rows, response, mass, *figures)


def _influence(cohort: Cohort, q: Sequence[float], quantiles: list[_Quantile]) -> Array:
    """Return each subject's (measures, n) pull on its own group's figures, on some scale.

    A quantile's is smoothed by its rough standard error.
    """
    terms = np.zeros((Figures.count(q), len(cohort.rows)))
    named = Figures.of(terms.T)
    named.risk[:], named.mean[:] = cohort.event, cohort.lost
    for each in quantiles:
        below = each.response.smoothly_below(each.value, each.error)
        share = each.mass @ below / each.mass.sum()
        named.quantiles[each.rows, each.column] = cohort.event[each.rows] * (
            share - below
        )
    return influence_on_groups(cohort, terms)


def influence_on_groups(cohort: Cohort, terms: Array) -> Array:
    """Return each subject's pull on its own group's means of (k, m) terms, which it changes."""
    weights = cohort.weighting.fitted
    for rows in cohort.subjects.by_cell(cohort.rows):
        in_group, total = terms.take(rows, axis=1), weights[rows].sum()
        in_group -= (in_group @ weights[rows] / total)[:, None]
        terms[:, rows] = in_group / total
    return cohort.weighting.widened_influence(terms.T)


def _by_group(
    influences: Sequence[Array], groups: Array, n_groups: int
) -> sparse.csr_array:
    """Give each group a row for each of some influences, which is 0 for other groups' subjects."""
    n, size = len(groups), len(influences)
    rows = (groups[:, None] + n_groups * np.arange(size)).astype(np.int32).ravel()
    starts = np.arange(0, size * n + 1, size, dtype=np.int32)
    entries = np.column_stack(influences).ravel()
    return sparse.csc_array((entries, rows, starts), (size * n_groups, n)).tocsr()
