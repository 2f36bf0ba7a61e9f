"""The function ``pool``: one result from the fits of imputed data sets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from qinact.common.doubts import tell
from qinact.diagnostics import imputations
from qinact.diagnostics.imputations import Analysis
from qinact.grid import GridResults
from qinact.results import QuantInactResultsWrapper, TimeLost
from qinact.results.base import BaseResults
from qinact.results.pooled import results_of
from qinact.steps import pool_records
from qinact.study import PooledStudy

FITS = (BaseResults, QuantInactResultsWrapper)
EXAMPLE = "pool([quantinact(formula, each, t0=10).fit() for each in imputed])"


def pool(results: Iterable[Any]) -> Any:
    r"""Combine one analysis of several imputed data sets, by Rubin's rules.

    With m fits, the estimate is their mean, and its covariance is

    .. math:: T = \bar U + (1 + 1/m) B,

    where :math:`\bar U` is the mean of their covariances, and B is the covariance between
    their estimates. Limits and p-values come from t, and joint tests from F.

    Parameters
    ----------
    results : list
        Two or more fits of one kind, or grids, or ``time_lost`` tables. They must come from
        the same call, on the same subjects. Any imputer may have filled in the data.

    Returns
    -------
    QuantInactResults, CohortResults, GridResults or TimeLost
        Of the kind that was given. What belongs to one data set cannot be pooled, and raises
        an error: residuals, weights, fitted values, replicates and checks of fit.
    """
    given = _listed(results)
    analyses = [_analysis(each, number) for number, each in enumerate(given, 1)]
    doubts = list(imputations.check(analyses))
    tell(doubts)
    about = pool_records.description([each.about for each in analyses], doubts)
    by_cell = zip(*(each.records for each in analyses), strict=True)
    records = [pool_records.record(cell) for cell in by_cell]
    if isinstance(given[0], TimeLost):
        return TimeLost(about, records)
    model = given[0].model.of(PooledStudy(about, [each.study for each in given]))
    if isinstance(given[0], GridResults):
        return GridResults(model, records)
    return QuantInactResultsWrapper(results_of(model, records[0]))


def _listed(results: Any) -> list[Any]:
    if isinstance(results, (*FITS, GridResults, TimeLost)):
        results = [results]
    if isinstance(results, Mapping):
        results = results.values()
    if not isinstance(results, Iterable) or isinstance(results, str):
        raise ValueError(
            f"pool takes a list of fits, not {type(results).__name__}. Write {EXAMPLE}."
        )
    given = list(results)
    if len(given) < 2:
        raise ValueError(
            f"pool needs at least 2 fits, one for each imputed data set, but has {len(given)}. A "
            f"single fit cannot show the variance between imputations. Write {EXAMPLE}."
        )
    return given


def _analysis(result: Any, number: int) -> Analysis:
    if isinstance(result, TimeLost):
        found = Analysis("time_lost", result.about, result.estimates, None)
    elif isinstance(result, GridResults):
        found = Analysis("grid", result.study.about, result.estimates, result.study)
    elif isinstance(result, FITS):
        fit = result.estimate
        found = Analysis(fit.kind.measure, result.study.about, [fit], result.study)
    else:
        raise ValueError(
            f"pool takes fitted results, but item {number} is a {type(result).__name__}. Write "
            f"{EXAMPLE}."
        )
    if found.records[0].members:
        raise ValueError(
            f"Fit {number} is already pooled. Pass all the single fits, in one list."
        )
    if not found.records[0].uncertainty.is_known:
        raise ValueError(
            f"Fit {number} has no standard errors to pool, because it was run with n_perturb=0. "
            "Fit again with n_perturb=400."
        )
    return found
