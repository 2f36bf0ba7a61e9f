"""Quantile regression, in every cell of a grid of horizons and quantiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace

from qinact.diagnostics import entry, refusals, reliability
from qinact.doubts import warn_of
from qinact.estimation.quantiles import Cell, Horizon, Replicates, regressions, replicate
from qinact.estimation.replication import Plan
from qinact.estimation.solvers.regression import Rows
from qinact.linalg import Array, DependentColumnsError
from qinact.records import QuantileEstimate
from qinact.steps.weigh import Observed, describe_fit, observe
from qinact.study import Study

# Given t0 and q, a context in which errors are about that cell.
Naming = Callable[[float, float], AbstractContextManager[None]]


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
    naming: Naming = _naming_cell if is_grid else _naming_nothing
    observations = []
    grid = []
    for t0 in horizons:
        with naming(t0, quantiles[0]):
            observed = observe(study, t0)
            horizon = Horizon(observed.observation, t0)
        observations.append(observed)
        grid.append(_solve(study, horizon, quantiles, method, start, naming))
    replicates = replicate(grid, plan)

    estimates: list[QuantileEstimate] = []
    for observed, cells, row in zip(observations, grid, replicates, strict=True):
        estimates += _record(study, observed, cells, row, method, plan)
    warn_of(doubt for estimate in estimates for doubt in estimate.doubts)
    return estimates


@contextmanager
def _naming_cell(t0: float, q: float) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"The cell t0={t0:g}, q={q:g} cannot be fitted. {error}"
        ) from None


def _naming_nothing(t0: float, q: float) -> AbstractContextManager[None]:
    return nullcontext()


def _solve(
    study: Study,
    horizon: Horizon,
    quantiles: list[float],
    method: str,
    start: Array | None,
    naming: Naming,
) -> list[Cell]:
    """Fit each quantile at one horizon, or say why it can't be fitted."""
    t0 = horizon.t0
    with naming(t0, quantiles[0]), entry.explaining(study, t0):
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
        with naming(t0, cell.q):
            refusals.check_not_zero(cell)
    return cells


def _record(
    study: Study,
    observed: Observed,
    cells: list[Cell],
    replicates: list[Replicates],
    method: str,
    plan: Plan,
) -> Iterator[QuantileEstimate]:
    """Yield the record of each cell of one horizon."""
    horizon = cells[0].horizon
    shared = describe_fit(study, observed, horizon.weighting, slice(None), plan)
    constants = horizon.constants([cell.q for cell in cells])
    for cell, drawn, constant in zip(cells, replicates, constants, strict=True):
        uncertainty = horizon.subjects.scheme.uncertainty(cell.params, drawn.params)
        doubts = reliability.cell_doubts(cell, drawn, uncertainty, study.about)
        fitted = horizon.fitted(cell.params)
        objective, null_objective = cell.losses(fitted, constant)
        yield QuantileEstimate(
            **vars(replace(shared, doubts=[*shared.doubts, *doubts])),
            uncertainty=uncertainty,
            q=cell.q,
            method=method,
            objective=objective,
            null_objective=null_objective,
            thin_events=cell.thin_events(fitted),
        )
