"""The steps of a fit that join the estimator to its checks and its record."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qinact import diagnostics
from qinact.estimation.fitting import Cell, Horizon, Replicates
from qinact.estimation.linalg import Array
from qinact.estimation.perturbation import Plan
from qinact.estimation.subjects import CENSORED
from qinact.exceptions import warn
from qinact.records import QuantileEstimate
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


def solve(
    study: Study,
    horizon: Horizon,
    quantiles: list[float],
    method: str,
    start: Array | None,
    naming: Callable[[float], Any],
) -> list[Cell]:
    """Fit each quantile at one horizon, or say why it can't be fitted."""
    with naming(quantiles[0]):
        rows = diagnostics.regression_rows(horizon, study.about)
    cells = []
    for q in quantiles:
        with naming(q):
            cells.append(Cell(horizon, rows, q, method, start))
            diagnostics.check_not_zero(cells[-1])
    return cells


def record(
    study: Study,
    grid: list[list[Cell]],
    replicates: list[list[Replicates]],
    method: str,
    plan: Plan,
) -> list[QuantileEstimate]:
    """Return each cell's record, and warn once of each doubt."""
    estimates, names = [], study.about.exog_names
    for cells, row in zip(grid, replicates, strict=True):
        shared, doubts = _of_horizon(study, cells[0].horizon, plan)
        for cell, own in zip(cells, row, strict=True):
            objective, null_objective = cell.losses()
            estimate = QuantileEstimate(
                **shared,
                q=cell.q,
                method=method,
                params=cell.params,
                replicates=own.params,
                objective=objective,
                null_objective=null_objective,
                doubts=[*doubts, *diagnostics.cell_doubts(cell, own, names)],
            )
            estimates.append(estimate)
    for doubt in dict.fromkeys(d for each in estimates for d in each.doubts):
        warn(doubt)
    return estimates


def _of_horizon(
    study: Study, horizon: Horizon, plan: Plan
) -> tuple[dict[str, Any], list[str]]:
    """Return the fields and the doubts that all fits at a horizon share."""
    columns, inference = study.data.columns, plan.n_perturb > 0
    ipcw = np.zeros(study.about.nobs)
    ipcw[horizon.subjects.rows[horizon.events.rows]] = horizon.weights
    doubts = list(diagnostics.horizon_doubts(horizon, study.data, inference))
    doubts += (
        diagnostics.sparse_levels(horizon, study.about.exog_names) if inference else []
    )
    is_lost = (columns["status"] == CENSORED) & (columns["endog"] < horizon.t0)
    return {
        "t0": horizon.t0,
        "seed": plan.seed,
        "ipcw": ipcw,
        "n_events": len(horizon.weights),
        "n_censored_by_t0": int(is_lost.sum()),
        "largest_weight": float(horizon.weights.max()),
        "effective_events": horizon.effective_events,
    }, doubts
