"""The function ``ratio_table``: several fits, as one table for a paper."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qinact.doubts import warn_of
from qinact.grid import GridResults
from qinact.inference.hypotheses import checked_alpha
from qinact.reporting.ratios import Column, RatioTable
from qinact.reporting.summary import warnings_of
from qinact.results import QuantInactResultsWrapper
from qinact.results.base import BaseResults
from qinact.results.ratio_rows import ratio_rows


def ratio_table(
    *results: Any,
    labels: Mapping[Any, str] | None = None,
    alpha: float = 0.05,
    title: str | None = None,
    digits: int | None = None,
) -> RatioTable:
    """Tabulate ratios as journals print them, with a row for each variable and level.

    Parameters
    ----------
    *results : QuantInactResults, CohortResults or GridResults
        The fits, which go side by side. A grid gives each of its cells.
    labels : dict, optional
        Names to print. A key is a variable or a term, such as ``"size"``, or a
        variable and one of its levels, such as ``("hormon", 1)``.
    alpha : float
        1 - the confidence level.
    title : str, optional
        A caption.
    digits : int, optional
        Decimal places. The default is 2, or more for a narrow interval.

    Returns
    -------
    RatioTable
    """
    alpha = checked_alpha(alpha)
    fits = []
    for each in results:
        if isinstance(each, GridResults):
            fits += [each[t0, q] for t0 in each.t0 for q in each.q]
        elif isinstance(each, BaseResults | QuantInactResultsWrapper):
            fits.append(each)
        else:
            raise ValueError(
                f"ratio_table takes fitted results, one after another, not {type(each).__name__}. "
                "Write ratio_table(model.fit(), ...), or ratio_table(*fits) for a list."
            )
    if not fits:
        raise ValueError("ratio_table needs at least one fit.")
    columns = []
    for fit in fits:
        rows, doubts = ratio_rows(fit.study, fit.estimate, labels, alpha)
        warn_of(doubts)
        notes = warnings_of(fit.study.about, [fit.estimate], doubts)
        columns.append(Column(fit.study.about, fit.estimate, rows, notes))
    return RatioTable(columns, alpha, title, digits)
