"""Quantile regression, in every cell of a grid of horizons and quantiles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qinact.common.doubts import Doubt, recording, tell
from qinact.common.linalg import Array, DependentColumnsError
from qinact.diagnostics import entry, precision, refusals, reliability
from qinact.estimation.controls import OfQuantile
from qinact.estimation.quantiles import Cell, Horizon, Replicates, regressions, tasks_of
from qinact.estimation.replication import Plan
from qinact.estimation.solvers.regression import IrlsRegression, Rows
from qinact.records import QuantileEstimate, extended
from qinact.steps import correct
from qinact.steps.replicate import Errors, Target, replicate
from qinact.steps.weigh import Observed, describe_fit, naming_cell, observe
from qinact.study import Study

# QuantReg is slow, so its blocks are small enough to report progress.
IRLS_BLOCK = 8


@recording()
def fit_quantiles(
    study: Study,
    horizons: list[float],
    quantiles: list[float],
    plan: Plan,
    *,
    method: str,
    start: Array | None,
    is_grid: bool,
) -> list[QuantileEstimate]:
    """Fit every cell on the same draws, and warn once of each doubt."""
    least = precision.least_size(study.subjects, plan, is_grid)
    observations = []
    grid = []
    for t0 in horizons:
        with naming_cell(is_grid, t0=t0, q=quantiles[0]):
            observed = observe(study, t0)
            horizon = Horizon(observed.observation, t0)
        observations.append(observed)
        grid.append(_solve(study, horizon, quantiles, method, start, is_grid))
    results = _perturb(study, grid, plan, least, is_grid)

    estimates: list[QuantileEstimate] = []
    for observed, cells in zip(observations, grid, strict=True):
        estimates += _record(study, observed, cells, results, method, plan)
    tell(doubt for estimate in estimates for doubt in estimate.doubts)
    return estimates


class _Result(NamedTuple):
    """What the replicates say of one cell."""

    replicates: Replicates
    errors: Errors
    doubts: list[Doubt]


def _perturb(
    study: Study, grid: list[list[Cell]], plan: Plan, least: int, is_grid: bool
) -> dict[Cell, _Result]:
    """Refit every cell on shared draws."""
    cells = [cell for row in grid for cell in row]
    names = study.about.exog_names
    if isinstance(cells[0].regression, IrlsRegression):
        plan = replace(plan, block_limit=IRLS_BLOCK)
    tasks, places = tasks_of(grid)

    def fits(outputs: Sequence[Array], task: int, place: int) -> Array:
        return (
            outputs[task][:, place] if plan.n_perturb else np.empty((0, len(names) + 1))
        )

    def target(cell: Cell, task: int, place: int) -> Target:
        at = f" at t0={cell.horizon.t0:g}, q={cell.q:g}" if is_grid else ""
        return Target(
            cell.params,
            lambda outputs: fits(outputs, task, place)[:, :-1].copy(),
            lambda: OfQuantile(cell, plan.precision or 0),
            lambda: [name + at for name in names],
        )

    targets = [target(cell, *place) for cell, place in zip(cells, places, strict=True)]
    run, errors, doubts = replicate(tasks, targets, plan, least)
    return {
        cell: _Result(cell.replicates(fits(run.outputs, *place)), cell_errors, doubts)
        for cell, place, cell_errors in zip(cells, places, errors, strict=True)
    }


def _solve(
    study: Study,
    horizon: Horizon,
    quantiles: list[float],
    method: str,
    start: Array | None,
    is_grid: bool,
) -> list[Cell]:
    """Fit each quantile at one horizon, or say why it can't be fitted."""
    t0 = horizon.t0
    with naming_cell(is_grid, t0=t0, q=quantiles[0]), entry.explaining(study, t0):
        refusals.check_events(horizon, study.about)
        try:
            rows = Rows(horizon.x, horizon.response, horizon.weights, overwrite=True)
        except DependentColumnsError as error:
            among = f"the {len(horizon.rows)} events by t0={t0:g}"
            raise refusals.rank_error(horizon.x, error, study.about, among) from None
        cells = [
            Cell(horizon, each) for each in regressions(rows, quantiles, method, start)
        ]
    for cell in cells:
        with naming_cell(is_grid, t0=t0, q=cell.q):
            refusals.check_not_zero(cell)
    return cells


def _record(
    study: Study,
    observed: Observed,
    cells: list[Cell],
    results: dict[Cell, _Result],
    method: str,
    plan: Plan,
) -> Iterator[QuantileEstimate]:
    """Yield the record of each cell of one horizon."""
    horizon = cells[0].horizon
    shared = describe_fit(study, observed, horizon.weighting, slice(None), plan)
    constants = horizon.constants([cell.q for cell in cells])
    for cell, constant in zip(cells, constants, strict=True):
        drawn, (uncertainty, mc_error), of_run = results[cell]
        doubts = reliability.cell_doubts(cell, drawn, uncertainty, study.about)
        fitted = horizon.fitted(cell.params)
        objective, null_objective = cell.losses(fitted, constant)
        fit = extended(
            shared,
            QuantileEstimate,
            doubts=[*shared.doubts, *doubts, *of_run],
            uncertainty=uncertainty,
            mc_error=mc_error,
            q=cell.q,
            method=method,
            objective=objective,
            null_objective=null_objective,
            thin_events=cell.thin_events(fitted),
            sandwich=correct.of_quantile(cell, bool(plan.small_sample))
            if plan.n_perturb
            else None,
            scores=correct.scores_of(cell),
        )
        yield correct.applied(fit, study)
