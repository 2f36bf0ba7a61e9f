"""Regression of the risk, or of the mean time lost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qinact.common.doubts import recording, tell
from qinact.common.linalg import Array, DependentColumnsError
from qinact.diagnostics import entry, levels, precision, refusals, reliability
from qinact.estimation.cohort import Cohort
from qinact.estimation.controls import OfRegression
from qinact.estimation.replication import Plan, Task
from qinact.estimation.solvers.mean_regression import MeanRegression, SeparationError
from qinact.records import CohortEstimate, Description, extended
from qinact.records.kinds import CohortKind
from qinact.steps import correct
from qinact.steps.replicate import Target, replicate
from qinact.steps.weigh import describe_fit, observe, weigh_cohort
from qinact.study import Study


@recording()
def fit_cohort(study: Study, record: type[CohortEstimate], plan: Plan) -> CohortEstimate:
    """Make the kind of fit that this record is for, and warn of each doubt."""
    least = precision.least_size(study.subjects, plan, is_grid=False)
    observed = observe(study, study.about.t0)
    cohort = weigh_cohort(study, observed)
    with entry.explaining(study, cohort.t0):
        regression = _solve(cohort, record.kind, study.about)

    def fits(outputs: Sequence[Array]) -> Array:
        return outputs[0].reshape(-1, len(regression.params) + 1)

    target = Target(
        regression.params,
        lambda outputs: fits(outputs)[:, :-1].copy(),
        lambda: OfRegression(cohort.weighting, regression.pull),
        lambda: study.about.exog_names,
    )
    run, [(uncertainty, mc_error)], of_run = replicate(
        [Task(cohort.weighting, regression)], [target], plan, least
    )

    sandwich = None
    if plan.n_perturb:
        sandwich = correct.of_cohort(
            cohort, record.kind, regression.params, bool(plan.small_sample)
        )

    n_unconverged = int(np.sum(fits(run.outputs)[:, -1] == 0))
    shared = describe_fit(study, observed, cohort.weighting, cohort.event > 0, plan)
    doubts = [
        *shared.doubts,
        *reliability.cohort_doubts(
            cohort, record.kind, uncertainty, n_unconverged, study.about
        ),
        *of_run,
    ]
    if plan.n_perturb and record.kind.needs_event_free:
        event_free = cohort.subjects.rows[cohort.rows[cohort.event < 1]]
        doubts += levels.rare(study, event_free, cohort.t0, "subjects free of events")
    fit = extended(
        shared,
        record,
        doubts=doubts,
        uncertainty=uncertainty,
        sandwich=sandwich,
        mc_error=mc_error,
        n_known=len(cohort.rows),
    )
    fit = correct.applied(fit, study)
    tell(fit.doubts)
    return fit


def _solve(cohort: Cohort, kind: CohortKind, about: Description) -> MeanRegression:
    """Find the estimate, or say why the data can't support the model."""
    refusals.check_outcome_varies(cohort, kind)
    try:
        return MeanRegression(
            cohort.x, kind.outcome(cohort), cohort.weighting.fitted, kind.link
        )
    except DependentColumnsError as error:
        among = (
            f"the {len(cohort.rows)} subjects whose state at t0={cohort.t0:g} is known"
        )
        raise refusals.rank_error(cohort.x, error, about, among) from None
    except SeparationError as error:
        raise refusals.separation_error(error.columns, kind, about, cohort.t0) from None
