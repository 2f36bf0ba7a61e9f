"""Risk and time lost within groups, with no model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from qinact.common.doubts import Doubt, recording, tell
from qinact.common.linalg import Array
from qinact.diagnostics import clusters, excess, reliability
from qinact.estimation.cohort import Cohort
from qinact.estimation.groups import curve_variances, sizes
from qinact.estimation.groups.at_risk import at_risk, round_times
from qinact.estimation.groups.expected import Expected
from qinact.estimation.groups.figures import (
    POINTS,
    Figures,
    GroupFigures,
    competing_curves,
)
from qinact.estimation.groups.scores import OfGroups
from qinact.estimation.replication import (
    BLOCK_ELEMENTS,
    DEFAULT_SIZE,
    SMALLEST_BLOCK,
    Plan,
    Run,
    Task,
)
from qinact.estimation.subjects import CENSORED, Subjects
from qinact.exceptions import listing
from qinact.inference.uncertainty import Uncertainty
from qinact.inputs.formula.groups import Groups
from qinact.inputs.population.matching import Population
from qinact.inputs.status import ALL_CAUSES
from qinact.records import GroupEstimate, extended, measure_names
from qinact.records.measures import observed_measures
from qinact.reporting.value_labels import label
from qinact.steps import correct
from qinact.steps.replicate import Errors, Target, first_size, replicate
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


@recording()
def describe_groups(study: Study, wanted: Wanted, plan: Plan) -> list[GroupEstimate]:
    """Return each horizon's figures, followed by those of its causes."""
    s = study.subjects
    labels = wanted.groups.labels
    assert s.cells is not None
    if len(empty := np.setdiff1d(np.arange(len(labels)), s.cells)):
        raise ValueError(
            f"Everyone in {listing(np.array(labels)[empty])} has a weight of 0. "
            "Leave that group out with subset=."
        )
    tasks: list[Task] = []
    parts = [_AtHorizon(study, t0, wanted, plan, tasks) for t0 in wanted.horizons]
    targets = [target for part in parts for target in part.targets()]
    # A block also holds each of its replicates' curves. It costs a step for each group, and no
    # pass over a design, so with few groups it need not be large.
    limit = min(
        plan.block_limit,
        BLOCK_ELEMENTS // (len(labels) * POINTS),
        max(BLOCK_ELEMENTS // len(s), len(labels), SMALLEST_BLOCK),
    )
    # No control steadies the curves. So to a precision they need the default number of
    # replicates, unless their variances are known without any.
    least = 0 if all(part.has_known_variances for part in parts) else DEFAULT_SIZE
    run, errors, doubts = replicate(
        tasks, targets, replace(plan, block_limit=limit), least
    )
    follow_up = _follow_up(s)
    remaining = iter(errors)
    estimates = []
    for part in parts:
        horizon_errors = list(islice(remaining, 1 + len(wanted.causes)))
        estimates += part.records(run, horizon_errors, follow_up)
    estimates[0] = replace(estimates[0], doubts=[*estimates[0].doubts, *doubts])
    tell(doubt for estimate in estimates for doubt in estimate.doubts)
    return estimates


class _AtHorizon:
    """The groups at one horizon. It adds its own to the list of ``tasks``."""

    def __init__(
        self, study: Study, t0: float, wanted: Wanted, plan: Plan, tasks: list[Task]
    ) -> None:
        self._study = study
        self._observed = observe(study, t0)
        self._wanted = wanted
        self._plan = plan
        self._size = Figures.count(wanted.quantiles)
        cohort = weigh_cohort(study, self._observed)
        s = cohort.subjects
        assert s.cells is not None
        self._codes = s.cells
        causes = wanted.cause_codes[s.rows]
        self.has_known_variances = curve_variances.are_known(cohort, study.about.ties)
        self._cohorts = [cohort]
        self._cohorts += [cohort.of_cause(causes == j) for j in range(len(wanted.causes))]
        with_median = [*wanted.quantiles, 0.5]  # which the plot marks
        self._figures = GroupFigures(self._cohorts, with_median)

        added = [Task(cohort.weighting, self._figures)]
        self._expected = None
        self._drifts = []
        self._table_doubts = []
        if wanted.population is not None:
            observation = self._observed.observation
            excess.check_weights(observation, len(wanted.groups.values))
            lives, years, _, table = wanted.population
            self._expected = Expected(
                observation, lives.take(s.rows), years, s.cells, t0, wanted.quantiles
            )
            self._table_doubts = excess.table_doubts(self._expected, table, t0)
            self._drifts = excess.drifts(cohort, self._expected, s.cells)
            added += [Task(drift.weighting, drift) for drift in self._drifts]
            added.append(Task(self._expected.weighting, self._expected))
        # The position of each refit's output.
        self._place = {task.refit: j for j, task in enumerate(added, len(tasks))}
        tasks += added

    def targets(self) -> list[Target]:
        """Return the figures of all events, and then those of each cause."""
        targets = list(map(self._observed_target, range(len(self._cohorts))))
        if self._expected is not None:
            targets[0] = self._with_expected(targets[0], self._expected)
        return targets

    def _observed_target(self, j: int) -> Target:
        cohort, values = self._cohorts[j], self._figures.values

        def replicates(outputs: Sequence[Array]) -> Array:
            drawn = outputs[self._place[self._figures]].reshape(-1, *values.shape)
            return drawn[:, j, :, : self._size].copy()

        return Target(
            values[j, :, : self._size],
            replicates,
            lambda: self._control(cohort),
            lambda: self._names(j, has_expected=False),
            self._with_contrasts,
        )

    def _control(self, cohort: Cohort, expected: Array | None = None) -> OfGroups:
        control = OfGroups(cohort, self._wanted.quantiles, expected)
        plan = self._plan
        # Bends pay only where they may end a run before the default number of replicates.
        is_large = first_size(plan, len(cohort.subjects)) < DEFAULT_SIZE
        if plan.precision is not None and self.has_known_variances and is_large:
            control.add_bends(plan.precision)
        return control

    def _with_contrasts(self, figures: Array) -> Array:
        """Follow the groups with their differences from the reference, for a precision to hold."""
        reference = self._wanted.groups.reference
        others = np.delete(figures, reference, axis=-2)
        return np.concatenate([figures, others - figures[..., [reference], :]], axis=-2)

    def _with_expected(self, observed: Target, expected: Expected) -> Target:
        """Add the expected figures, as further groups, so that an excess is steadied too."""

        def replicates(outputs: Sequence[Array]) -> Array:
            drawn = outputs[self._place[expected]].reshape(-1, *expected.values.shape)
            return np.concatenate([observed.replicates(outputs), drawn], axis=1)

        def shown(figures: Array) -> Array:
            seen, foreseen = np.split(figures, 2, axis=-2)
            gap = Figures.of(seen - foreseen)
            excesses = np.stack([gap.risk, gap.mean], axis=-1)
            return self._with_contrasts(
                np.concatenate([seen, foreseen, excesses], axis=-1)
            )

        return Target(
            np.vstack([observed.estimates, expected.values]),
            replicates,
            lambda: self._control(self._cohorts[0], expected.influence()),
            lambda: self._names(0, has_expected=True),
            shown,
        )

    def _names(self, j: int, has_expected: bool) -> list[str]:
        wanted = self._wanted
        measures = measure_names(list(map(label, wanted.quantiles)), has_expected)
        cause = f", cause {wanted.causes[j - 1]}" if j else ""
        others = list(wanted.groups.labels)
        reference = others.pop(wanted.groups.reference)
        contrasts = [f"{group} against {reference}" for group in others]
        return [
            f"{measure} in {group}{cause} at t0={self._observed.t0:g}"
            for group in [*wanted.groups.labels, *contrasts]
            for measure in measures
        ]

    def records(
        self, run: Run, errors: list[Errors], follow_up: list[Array]
    ) -> list[GroupEstimate]:
        """Record the figures, with the errors of each target and the doubts about them."""
        cohort = self._cohorts[0]
        about = self._study.about
        groups, causes = self._wanted.groups, self._wanted.causes
        s = cohort.subjects
        members = s.by_cell(cohort.rows)
        by_outcome = [
            self._of_outcome(j, run, each, members) for j, each in enumerate(errors)
        ]
        weighted = describe_weights(
            self._study, self._observed, cohort.weighting, cohort.event > 0, self._plan
        )
        risk_times = round_times(s.start, cohort.t0)
        total = extended(
            weighted,
            GroupEstimate,
            **by_outcome[0],
            cause=ALL_CAUSES if causes else None,
            is_one_cause=False,
            groups=groups.values,
            reference=groups.reference,
            factors=groups.factors,
            levels=groups.levels,
            competing=np.bincount(self._codes, s.is_competing(cohort.t0)).astype(int),
            competing_curves=competing_curves(cohort, members),
            risk_times=risk_times,
            at_risk=at_risk(follow_up, risk_times),
            follow_up=None,
            labels=groups.labels,
            quantiles=[label(q) for q in self._wanted.quantiles],
            in_steps=not about.resolution,
            expected=None,
            expected_sandwiches=None,
            expected_curves=None,
        )
        by_cause = []
        for cause, of_cause, fields in zip(
            causes, self._cohorts[1:], by_outcome[1:], strict=True
        ):
            record = replace(total, **fields, cause=cause, is_one_cause=True)
            found = reliability.cause_doubts(of_cause, members, record, about)
            by_cause.append(_as_asked(replace(record, doubts=list(found))))
        doubts = [*total.doubts, *reliability.group_doubts(cohort, members, total, about)]
        if (expected := self._expected) is not None:
            doubts += self._table_doubts
            total = replace(
                total,
                expected=errors[0].uncertainty[len(members) :],
                expected_curves=expected.curves,
            )
            if run.size and total.small_sample is not False:
                sandwiches = correct.of_expected(expected, bool(total.small_sample))
                total = replace(total, expected_sandwiches=sandwiches)
            if run.size:
                doubts += islice(self._drift_doubts(run, expected, total), 1)
        return [_as_asked(replace(total, follow_up=follow_up, doubts=doubts)), *by_cause]

    def _drift_doubts(
        self, run: Run, expected: Expected, total: GroupEstimate
    ) -> Iterator[Doubt]:
        risks = Figures.of(run.outputs[self._place[expected]]).risk
        for drift in self._drifts:
            yield from drift.doubts(run.outputs[self._place[drift]] - risks, total)

    def _of_outcome(
        self, j: int, run: Run, errors: Errors, members: list[Array]
    ) -> dict[str, Any]:
        """Return the fields of a record that depend on which events count."""
        cohort = self._cohorts[j]
        s = cohort.subjects
        curves = self._figures.curves[j]
        variances = np.full(curves.shape, np.nan)
        if self._plan.precision is not None and run.size < DEFAULT_SIZE:
            variances = curve_variances.of_groups(cohort, self._figures.times[j])
        elif run.size:
            sums, squares = np.asarray(run.sums[self._place[self._figures]])[:, j]
            variances = s.scheme.variances(sums, squares, run.size)
        n_subjects = np.bincount(self._codes, s.in_window(cohort.t0))
        worth = sizes.of_groups(cohort, members)
        figures = errors.uncertainty[: len(members)]
        sandwiches = None
        if run.size:
            clusters.check_groups(cohort, members)
            always = bool(self._plan.small_sample)
            sandwiches = correct.of_groups(cohort, Figures.of(figures.estimates), always)
        return {
            "uncertainty": figures,
            "sandwiches": sandwiches,
            "mc_error": errors.mc_error[: len(members)],
            "medians": Figures.of(self._figures.values[j]).quantiles[:, -1],
            "counts": _counts(cohort, n_subjects, members),
            "risk_sizes": worth.risk,
            "mean_sizes": worth.mean,
            "curve_times": self._figures.times[j],
            "incidence": Uncertainty(curves, np.sqrt(variances)[None], s.scheme.df),
        }


def _as_asked(fit: GroupEstimate) -> GroupEstimate:
    """Leave out corrections that were declined, with a doubt where the limits then fall short."""
    if not fit.uncertainty.is_known:
        return fit
    doubts = [*fit.doubts, *reliability.of_measures(observed_measures(fit), fit)]
    sandwiches = None if fit.small_sample is False else fit.sandwiches
    return replace(fit, doubts=doubts, sandwiches=sandwiches)


def _follow_up(s: Subjects) -> list[Array]:
    """Return each group's entries and exits. Each is sorted, so no subject keeps its pair."""
    entry = np.full(len(s), -np.inf) if s.entry is None else s.entry
    times = np.array([entry, s.time * (1 + s.tolerance)])
    return [np.sort(times[:, rows]) for rows in s.by_cell()]


def _counts(cohort: Cohort, n_subjects: Array, members: list[Array]) -> Array:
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
        for size, rows in zip(n_subjects, members, strict=True)
    ]
    return np.array(counts, float)
