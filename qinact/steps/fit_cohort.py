"""Regression of the risk, or of the mean time lost, at one horizon or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qinact.common.doubts import Doubt, recording, tell
from qinact.common.linalg import Array, DependentColumnsError
from qinact.diagnostics import entry, levels, precision, refusals, reliability
from qinact.estimation.cohort import Cohort
from qinact.estimation.controls import OfRegression
from qinact.estimation.horizons import tasks_of
from qinact.estimation.replication import DEFAULT_SIZE, Plan
from qinact.estimation.solvers.mean_regression import MeanRegression, SeparationError
from qinact.records import CohortEstimate, Description, extended
from qinact.records.kinds import CohortKind
from qinact.steps import correct
from qinact.steps.replicate import Errors, Target, replicate
from qinact.steps.weigh import describe_fit, naming_cell, observe, weigh_cohort
from qinact.study import Study

# A score predicts a linear model's replicates so well that a precision seldom needs many. So the
# first look is after this many, or after this many multipliers if that is later.
LINEAR_FIRST_LOOK = (100, 1_000_000)


@recording()
def fit_cohort(
    study: Study, kind: CohortKind, horizons: list[float], plan: Plan, *, is_grid: bool
) -> list[CohortEstimate]:
    """Fit each horizon on the same draws, and warn once of each doubt."""
    least = precision.least_size(study.subjects, plan, is_grid)
    cells = []
    for t0 in horizons:
        with naming_cell(is_grid, t0=t0):
            cells.append(_Cell(study, kind, t0))
    if kind.link.is_linear:
        plan = replace(plan, first_look=_first_look(len(study.subjects)))
    tasks, places = tasks_of([(cell.cohort, cell.regression) for cell in cells])
    targets = [cell.target(at, is_grid) for cell, at in zip(cells, places, strict=True)]
    run, errors, doubts = replicate(tasks, targets, plan, least)
    fits = [
        cell.record(plan, cell.fits(run.outputs, place), its_errors, doubts)
        for cell, place, its_errors in zip(cells, places, errors, strict=True)
    ]
    tell(doubt for fit in fits for doubt in fit.doubts)
    return fits


def _first_look(n_subjects: int) -> int:
    fewest, elements = LINEAR_FIRST_LOOK
    return int(np.clip(elements // n_subjects, fewest, DEFAULT_SIZE))


class _Cell:
    """The weights and the solution at one horizon."""

    def __init__(self, study: Study, kind: CohortKind, t0: float) -> None:
        self._study = study
        self._kind = kind
        self._observed = observe(study, t0)
        self.cohort = weigh_cohort(study, self._observed)
        with entry.explaining(study, t0):
            self.regression = _solve(self.cohort, kind, study.about)

    def fits(self, outputs: Sequence[Array], place: tuple[int, int]) -> Array:
        """Return each replicate's estimates, followed by whether it converged."""
        task, position = place
        if not len(outputs[task]):
            return np.empty((0, len(self.regression.params) + 1))
        return outputs[task][:, position]

    def target(self, place: tuple[int, int], is_grid: bool) -> Target:
        """Return the coefficients, whose replicates are at this place among the outputs."""
        at = f" at t0={self.cohort.t0:g}" if is_grid else ""
        return Target(
            self.regression.params,
            lambda outputs: self.fits(outputs, place)[:, :-1].copy(),
            lambda: OfRegression(self.cohort.weighting, self.regression.pull),
            lambda: [name + at for name in self._study.about.exog_names],
        )

    def record(
        self, plan: Plan, fits: Array, errors: Errors, of_run: list[Doubt]
    ) -> CohortEstimate:
        """Correct the errors, check the fit, and record it."""
        study, kind, cohort = self._study, self._kind, self.cohort
        unseen = correct.eventless(cohort, kind)
        sandwich = None
        if plan.n_perturb:
            sandwich = correct.of_cohort(
                cohort, kind, self.regression.params, bool(plan.small_sample), unseen
            )

        n_unconverged = int(np.sum(fits[:, -1] == 0))
        shared = describe_fit(
            study, self._observed, cohort.weighting, cohort.event > 0, plan
        )
        doubts = [
            *shared.doubts,
            *reliability.cohort_doubts(
                cohort, kind, errors.uncertainty, n_unconverged, study.about
            ),
            *of_run,
        ]
        if plan.n_perturb and kind.needs_event_free:
            event_free = cohort.subjects.rows[cohort.rows[cohort.event < 1]]
            doubts += levels.rare(study, event_free, cohort.t0, "subjects free of events")
        fit = extended(
            shared,
            CohortEstimate,
            kind=kind,
            doubts=doubts,
            uncertainty=errors.uncertainty,
            sandwich=sandwich,
            mc_error=errors.mc_error,
            n_known=len(cohort.rows),
        )
        return correct.applied(fit, study, is_eventless=unseen.size > 0)


def _solve(cohort: Cohort, kind: CohortKind, about: Description) -> MeanRegression:
    """Find the estimate, or say why the data can't support the model."""
    refusals.check_outcome_varies(cohort, kind)
    link = kind.link_in(cohort.window)
    try:
        return MeanRegression(
            cohort.x, kind.outcome(cohort), cohort.weighting.fitted, link
        )
    except DependentColumnsError as error:
        among = (
            f"the {len(cohort.rows)} subjects whose state at t0={cohort.t0:g} is known"
        )
        raise refusals.rank_error(cohort.x, error, about, among) from None
    except SeparationError as error:
        raise refusals.separation_error(error.columns, kind, about, cohort.t0) from None
