"""Risk and time lost within groups, with no model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qinact.diagnostics import population, reliability
from qinact.doubts import warn_of
from qinact.estimation.at_risk import at_risk, round_times
from qinact.estimation.cohort import Cohort
from qinact.estimation.expected import Expected
from qinact.estimation.group_figures import FIRST_QUANTILE, POINTS, GroupFigures
from qinact.estimation.quantiles import effective_size
from qinact.estimation.replication import Plan, Task, perturb
from qinact.estimation.subjects import CENSORED
from qinact.exceptions import listing
from qinact.inputs.formula.groups import Groups
from qinact.inputs.population.matching import Population
from qinact.inputs.status import ALL_CAUSES
from qinact.linalg import Array
from qinact.records import GroupEstimate
from qinact.reporting.labels import label
from qinact.steps.weigh import describe_weights, observe, weigh_cohort
from qinact.study import Study


class Wanted(NamedTuple):
    """What is to be described. Subjects' values are in the sample's order."""

    groups: Groups
    horizons: list[float]
    quantiles: list[float]
    causes: list[Any]  # empty unless the figures are split by cause
    cause_codes: Array
    population: Population | None


def describe_groups(study: Study, wanted: Wanted, plan: Plan) -> list[GroupEstimate]:
    """Return each horizon's figures, followed by those of its causes.

    The design is a dummy for each group.
    """
    n_groups = len(wanted.groups.values)
    codes = study.subjects.exog().argmax(axis=1)
    empty = np.setdiff1d(np.arange(n_groups), codes)
    if len(empty):
        raise ValueError(
            f"Everyone in {listing(np.array(study.about.exog_names)[empty])} has a weight of 0. "
            "Leave that group out with subset=."
        )
    parts = [_AtHorizon(study, t0, codes, wanted) for t0 in wanted.horizons]
    outputs = iter(perturb([task for part in parts for task in part.tasks], plan))
    follow_up = _follow_up(study, codes, n_groups)
    estimates = []
    for part in parts:
        estimates += part.records([next(outputs) for _ in part.tasks], plan, follow_up)
    warn_of(doubt for estimate in estimates for doubt in estimate.doubts)
    return estimates


class _AtHorizon:
    """The groups at one horizon. ``codes`` holds each subject's group."""

    def __init__(self, study: Study, t0: float, codes: Array, wanted: Wanted) -> None:
        self._study = study
        self._observed = observe(study, t0)
        self._codes = codes
        self._wanted = wanted
        cohort = weigh_cohort(study, self._observed)
        rows = cohort.subjects.rows
        causes = wanted.cause_codes[rows]
        self._cohorts = [cohort]
        self._cohorts += [cohort.of_cause(causes == j) for j in range(len(wanted.causes))]
        with_median = [*wanted.quantiles, 0.5]  # which the plot marks
        self._figures = GroupFigures(
            self._cohorts, codes[cohort.rows], len(wanted.groups.values), with_median
        )
        self.tasks = [Task(cohort.weighting, self._figures)]
        self._expected = None
        self._drifts = []
        if wanted.population is not None:
            population.check_weights(
                self._observed.observation, len(wanted.groups.values)
            )
            lives, years, _ = wanted.population
            self._expected = Expected(
                self._observed.observation,
                lives.take(rows),
                years,
                codes,
                t0,
                wanted.quantiles,
            )
            self._drifts = population.drifts(cohort, self._expected, codes)
            self.tasks += [Task(drift.weighting, drift) for drift in self._drifts]
            self.tasks.append(Task(self._expected.weighting, self._expected))

    def records(
        self, outputs: list[Array], plan: Plan, follow_up: list[Array]
    ) -> list[GroupEstimate]:
        """Record the figures, with the replicates of each task and the doubts about them."""
        cohort = self._cohorts[0]
        about = self._study.about
        groups, causes = self._wanted.groups, self._wanted.causes
        s = cohort.subjects
        weights = cohort.weighting.fitted
        members = [self._codes[cohort.rows] == j for j in range(len(groups.values))]
        (values,) = self._figures(weights[None])
        replicates = outputs[0].reshape(-1, *values.shape)
        own = [
            self._own(j, values[j], replicates[:, j], members) for j in range(len(values))
        ]
        weighted = describe_weights(
            self._study, self._observed, cohort.weighting, cohort.event > 0, plan
        )
        risk_times = round_times(s.start, cohort.t0)
        total = GroupEstimate(
            **vars(weighted),
            **own[0],
            cause=ALL_CAUSES if causes else None,
            is_one_cause=False,
            groups=groups.values,
            reference=groups.reference,
            factors=groups.factors,
            levels=groups.levels,
            competing=np.bincount(self._codes, s.is_competing(cohort.t0)).astype(int),
            risk_times=risk_times,
            at_risk=at_risk(follow_up, risk_times),
            follow_up=None,
            labels=about.exog_names,
            quantiles=[label(q) for q in self._wanted.quantiles],
            effective_sizes=np.array([effective_size(weights[rows]) for rows in members]),
            in_steps=not about.resolution,
            expected=None,
            expected_curves=None,
        )
        by_cause = []
        for cause, of_cause, fields in zip(
            causes, self._cohorts[1:], own[1:], strict=True
        ):
            record = replace(total, **fields, cause=cause, is_one_cause=True)
            found = reliability.cause_doubts(of_cause, members, record, about)
            by_cause.append(replace(record, doubts=list(found)))
        doubts = [*total.doubts, *reliability.group_doubts(cohort, members, total, about)]
        if (expected := self._expected) is not None:
            doubts += population.outside(expected, cohort.t0)
            drawn = outputs[-1].reshape(-1, *expected.values.shape)
            total = replace(
                total,
                expected=s.scheme.uncertainty(expected.values, drawn),
                expected_curves=expected.curves,
            )
        checked = zip(self._drifts, outputs[1:-1], strict=True)
        doubts += [d for drift, drawn in checked for d in drift.doubts(drawn, total)][:1]
        return [replace(total, follow_up=follow_up, doubts=doubts), *by_cause]

    def _own(
        self, j: int, values: Array, replicates: Array, members: list[Array]
    ) -> dict[str, Any]:
        """Return the fields of a record that depend on which events count."""
        cohort = self._cohorts[j]
        s = cohort.subjects
        size = FIRST_QUANTILE + len(self._wanted.quantiles)
        curves = s.scheme.uncertainty(values[:, -POINTS:], replicates[:, :, -POINTS:])
        sizes = np.bincount(self._codes, s.in_window(cohort.t0))
        return {
            "uncertainty": s.scheme.uncertainty(
                values[:, :size], replicates[:, :, :size].copy()
            ),
            "medians": values[:, size],
            "counts": _counts(cohort, sizes, members),
            "curve_times": self._figures.times[j],
            "incidence": curves.pointwise(),
        }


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
