"""The steps of a fit that join the estimator to its checks and its record."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qinact.diagnostics import entry, follow_up, inference, refusals, risk_sets
from qinact.estimation.fitting import (
    Cell,
    Horizon,
    Replicates,
    effective_size,
    regressions,
)
from qinact.estimation.linalg import Array
from qinact.estimation.means import Cohort, MeanRegression
from qinact.estimation.perturbation import Plan
from qinact.estimation.subjects import CENSORED
from qinact.estimation.weights.base import DEFAULTS, Observation, Weighting
from qinact.exceptions import warn
from qinact.records import (
    CohortEstimate,
    MeanEstimate,
    QuantileEstimate,
    RiskEstimate,
)
from qinact.study import Study


@contextmanager
def naming_cell(is_grid: bool, t0: float, q: float) -> Iterator[None]:
    """Say which cell of a grid an error is about."""
    try:
        yield
    except ValueError as error:
        if not is_grid:
            raise
        raise ValueError(
            f"The cell t0={t0:g}, q={q:g} cannot be fitted. {error}"
        ) from None


def observe(study: Study, t0: float) -> Observation:
    """Fit the model of the weights, if someone is at risk throughout."""
    entry.check_someone_at_risk(study, t0)
    with entry.explaining(study, t0):
        # Now, before the regression's own arrays take up memory.
        study.censoring_test(t0)
        observation = study.observation(t0)
    entry.check_cells_go_on(study, observation, t0)
    return observation


def solve(
    study: Study,
    horizon: Horizon,
    quantiles: list[float],
    method: str,
    start: Array | None,
    naming: Callable[[float], Any],
) -> list[Cell]:
    """Fit each quantile at one horizon, or say why it can't be fitted."""
    with naming(quantiles[0]), entry.explaining(study, horizon.t0):
        rows = refusals.regression_rows(horizon, study.about)
        cells = [
            Cell(horizon, own) for own in regressions(rows, quantiles, method, start)
        ]
    for cell in cells:
        with naming(cell.q):
            refusals.check_not_zero(cell)
    return cells


def record(
    study: Study,
    grid: list[list[Cell]],
    replicates: list[list[Replicates]],
    method: str,
    plan: Plan,
) -> list[QuantileEstimate]:
    """Return each cell's record, and warn once of each doubt."""
    estimates = []
    for cells, row in zip(grid, replicates, strict=True):
        h = cells[0].horizon
        fields = shared(study, h.weighting, slice(None), h.t0, plan)
        doubts, tests = fields.pop("doubts"), fields.pop("tests")
        constants = h.constants([cell.q for cell in cells])
        for cell, own, constant in zip(cells, row, constants, strict=True):
            fitted = h.fitted(cell.params)
            objective, null_objective = cell.losses(fitted, constant)
            estimate = QuantileEstimate(
                **fields,
                q=cell.q,
                method=method,
                params=cell.params,
                replicates=own.params,
                objective=objective,
                null_objective=null_objective,
                thin_events=cell.thin_events(fitted),
                doubts=[*doubts, *inference.cell_doubts(cell, own, study.about)],
                tests=dict(tests),
            )
            estimates.append(estimate)
    for doubt in dict.fromkeys(d for each in estimates for d in each.doubts):
        warn(doubt)
    return estimates


def cohort(study: Study, t0: float) -> Cohort:
    """Weight everyone whose state at t0 is known, if someone is followed that long."""
    observation = observe(study, t0)
    with entry.explaining(study, t0):
        labels = study.stratum_labels(observation)
        refusals.check_followed(observation.subjects, t0, labels)
        return Cohort(observation, t0)


def solve_cohort(study: Study, known: Cohort, is_risk: bool) -> MeanRegression:
    """Fit the risk or the mean time lost, or say why it can't be fitted."""
    with entry.explaining(study, known.t0):
        return refusals.mean_regression(known, is_risk, study.about)


def record_cohort(
    study: Study, known: Cohort, is_risk: bool, params: Array, output: Array, plan: Plan
) -> CohortEstimate:
    """Return the record of a fit of the risk or the mean, and warn of each doubt."""
    output = output.reshape(-1, len(params) + 1)
    replicates, failed = output[:, :-1].copy(), int(np.sum(output[:, -1] == 0))
    fields = shared(study, known.weighting, known.event > 0, known.t0, plan)
    fields["doubts"] += inference.cohort_doubts(
        known, replicates, failed, is_risk, study.about
    )
    for doubt in fields["doubts"]:
        warn(doubt)
    kind = RiskEstimate if is_risk else MeanEstimate
    return kind(**fields, params=params, replicates=replicates, n_known=len(known.rows))


def shared(
    study: Study, weighting: Weighting, counted: Any, t0: float, plan: Plan
) -> dict[str, Any]:
    """Return the fields that any fit with these weights has. ``counted`` picks its events."""
    s, weights, names = weighting.subjects, weighting.fitted, study.about.exog_names
    ipcw = np.zeros(study.about.nobs)
    ipcw[s.rows[weighting.rows]] = weights
    test = study.censoring_test(t0)
    observation = weighting.observation
    doubts: list[str] = []
    if observation.model not in DEFAULTS:
        doubts += follow_up.doubts(study, weighting, t0, test)
    if observation.has_entry:
        doubts += entry.doubts(study, observation, weights[counted], t0)
    has_window = study.about.start is not None or "entry" in study.about.names
    if plan.n_perturb:
        doubts += inference.cluster_doubts(weighting, counted, names, t0)
        doubts += inference.sparse_levels(s, weighting.rows[counted], names, t0)
    fewest = risk_sets.smallest_risk_set(study.subjects, t0) if has_window else None
    columns = study.data.columns
    is_lost = (columns["status"] == CENSORED) & (columns["endog"] < s.before(t0))
    return {
        "t0": t0,
        "start": s.start,
        "weight_model": observation.model,
        "n_late": len(s.late(t0)),
        "smallest_risk_set": fewest,
        "seed": plan.seed,
        "ipcw": ipcw,
        "n_events": len(weights[counted]),
        "n_censored_by_t0": int(is_lost.sum()),
        "largest_weight": float(weights.max()),
        "effective_events": effective_size(weights[counted]),
        "doubts": doubts,
        "tests": {"censoring": test},
    }
