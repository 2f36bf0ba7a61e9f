"""Risk and time lost within groups, with no model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qinact.diagnostics import reliability
from qinact.doubts import warn_of
from qinact.estimation.at_risk import at_risk, round_times
from qinact.estimation.cohort import Cohort
from qinact.estimation.group_figures import FIRST_QUANTILE, POINTS, GroupFigures
from qinact.estimation.quantiles import effective_size
from qinact.estimation.replication import Plan, Task, perturb
from qinact.estimation.subjects import CENSORED
from qinact.exceptions import listing
from qinact.inputs.formula.groups import Groups
from qinact.linalg import Array
from qinact.records import GroupEstimate
from qinact.reporting.labels import label
from qinact.steps.weigh import Observed, describe_weights, observe, weigh_cohort
from qinact.study import Study


def describe_groups(
    study: Study,
    groups: Groups,
    horizons: list[float],
    quantiles: list[float],
    plan: Plan,
) -> list[GroupEstimate]:
    """Return the figures at each horizon. The design is a dummy for each group."""
    codes = study.subjects.exog().argmax(axis=1)
    empty = np.setdiff1d(np.arange(len(groups.values)), codes)
    if len(empty):
        raise ValueError(
            f"Everyone in {listing(np.array(study.about.exog_names)[empty])} has a weight of 0. "
            "Leave that group out with subset=."
        )
    parts = [
        _AtHorizon(study, observe(study, t0), codes, groups, quantiles) for t0 in horizons
    ]
    outputs = perturb([Task(part.cohort.weighting, part.figures) for part in parts], plan)
    follow_up = _follow_up(study, codes, len(groups.values))
    estimates = [
        part.record(output, plan, follow_up)
        for part, output in zip(parts, outputs, strict=True)
    ]
    warn_of(doubt for estimate in estimates for doubt in estimate.doubts)
    return estimates


class _AtHorizon:
    """The groups at one horizon. ``codes`` holds each subject's group."""

    def __init__(
        self,
        study: Study,
        observed: Observed,
        codes: Array,
        groups: Groups,
        quantiles: list[float],
    ) -> None:
        self._study = study
        self._observed = observed
        self._codes = codes
        self._groups = groups
        self._quantiles = quantiles
        self.cohort = weigh_cohort(study, observed)
        with_median = [*quantiles, 0.5]  # which the plot marks
        self.figures = GroupFigures(
            self.cohort, codes[self.cohort.rows], len(groups.values), with_median
        )

    def record(
        self, replicates: Array, plan: Plan, follow_up: list[Array]
    ) -> GroupEstimate:
        """Record the figures, with their replicates and the doubts about them."""
        cohort = self.cohort
        about = self._study.about
        weights = cohort.weighting.fitted
        (values,) = self.figures(weights[None])
        replicates = replicates.reshape(-1, *values.shape)
        size = FIRST_QUANTILE + len(self._quantiles)
        scheme = cohort.subjects.scheme
        curves = scheme.uncertainty(values[:, -POINTS:], replicates[:, :, -POINTS:])
        members = [
            self._codes[cohort.rows] == group for group in range(len(self._groups.values))
        ]
        weighted = describe_weights(
            self._study, self._observed, cohort.weighting, cohort.event > 0, plan
        )
        s = cohort.subjects
        risk_times = round_times(s.start, cohort.t0)
        sizes = np.bincount(self._codes, s.in_window(cohort.t0))
        estimate = GroupEstimate(
            **vars(weighted),
            groups=self._groups.values,
            reference=self._groups.reference,
            factors=self._groups.factors,
            levels=self._groups.levels,
            competing=np.bincount(self._codes, s.is_competing(cohort.t0)).astype(int),
            risk_times=risk_times,
            at_risk=at_risk(follow_up, risk_times),
            follow_up=follow_up,
            labels=about.exog_names,
            quantiles=[label(q) for q in self._quantiles],
            uncertainty=scheme.uncertainty(
                values[:, :size], replicates[:, :, :size].copy()
            ),
            medians=values[:, size],
            counts=_counts(cohort, sizes, members),
            effective_sizes=np.array([effective_size(weights[rows]) for rows in members]),
            curve_times=self.figures.times,
            incidence=curves.pointwise(),
            in_steps=not about.resolution,
        )
        doubts = reliability.group_doubts(cohort, members, estimate, about)
        return replace(estimate, doubts=[*estimate.doubts, *doubts])


def _follow_up(study: Study, codes: Array, n_groups: int) -> list[Array]:
    """Return each group's entries and exits. Each is sorted, so no subject keeps its pair."""
    s = study.subjects
    entry = np.full(len(s), -np.inf) if s.entry is None else s.entry
    times = np.array([entry, s.time * (1 + s.tolerance)])
    return [np.sort(times[:, codes == group]) for group in range(n_groups)]


def _counts(cohort: Cohort, sizes: Array, members: list[Array]) -> Array:
    """Return each group's subjects, events, number followed at t0, and largest weight."""
    s = cohort.subjects
    may_be_event_free = (s.outcome == CENSORED) | (s.share_by(cohort.t0) < 1)
    is_followed = (may_be_event_free & (s.time >= s.before(cohort.t0)))[cohort.rows]
    weights = cohort.weighting.fitted
    counts = [
        [
            size,
            np.sum(cohort.event[rows] > 0),
            is_followed[rows].sum(),
            weights[rows].max(),
        ]
        for size, rows in zip(sizes, members, strict=True)
    ]
    return np.array(counts, float)
