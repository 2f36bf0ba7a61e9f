"""The function ``ratio_table``: several fits, as one table for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qinact.effects import side_by_side
from qinact.effects.ratio_table import RatioTable
from qinact.effects.row_blocks import Request
from qinact.effects.side_by_side import Entry
from qinact.grid import GridResults
from qinact.inputs import arguments
from qinact.results import QuantInactResultsWrapper
from qinact.results.base import BaseResults


def ratio_table(
    *results: Any,
    labels: Mapping[Any, str] | None = None,
    names: Sequence[str] | None = None,
    terms: str | Sequence[str] | None = None,
    per: Mapping[str, float] | None = None,
    average: str | None = None,
    alpha: float = 0.05,
    title: str | None = None,
    digits: int | None = None,
    notes: str = "full",
) -> RatioTable:
    """Tabulate ratios as journals print them, with a row for each variable and level.

    A mean with the identity link shows differences, in the unit of time. One with the logit link
    shows ratios of averaged predictions, as ``average="ratio"`` does.

    Parameters
    ----------
    *results : QuantInactResults, CohortResults or GridResults
        The fits, which go side by side. A grid gives each of its cells.
    labels : dict, optional
        Names to print. A key is a variable or a term, such as ``"size"``, or a
        variable and one of its levels, such as ``("hormon", 1)``.
    names : list of str, optional
        A heading for each of the results, such as ``["Crude", "Adjusted"]``.
    terms : str or list of str, optional
        The terms or variables to show, in order. The footnote lists the others.
    per : dict, optional
        The step of a continuous variable, such as ``{"age": 10}``.
    average : {"ratio", "difference"}, optional
        Compare averaged predictions, as :meth:`QuantInactResults.compare_average` does.
        For a fit of the risk, these are risk ratios or risk differences. Each variable
        then has one set of rows, whatever terms it is in. This needs the subjects' data.
    alpha : float
        1 - the confidence level.
    title : str, optional
        A caption.
    digits : int, optional
        Decimal places. The default is 2, or more for a narrow interval.
    notes : {"full", "brief"}
        Brief notes are for a journal. They leave out the seed, the replicates, the Monte Carlo
        error, the largest weight and all advice. A doubt becomes a short caution, with a letter
        on the figures that it bears on.

    Returns
    -------
    RatioTable
    """
    request = Request.of(labels, alpha, per, average, notes)
    if not results:
        raise ValueError("ratio_table needs at least one fit.")
    fits = [_fits_in(each) for each in results]
    given: list[Any] = [None] * len(fits)
    if names is not None:
        given = [str(name) for name in arguments.listed("names", names)]
    if len(given) == len(fits):  # a grid's cells share its name
        given = [name for name, cells in zip(given, fits, strict=True) for _ in cells]
    cells = [cell for each in fits for cell in each]
    if len(given) != len(cells):
        raise ValueError(f"names must hold one name for each of the {len(fits)} results.")
    entries = [
        Entry(cell.study, cell.estimate, name)
        for cell, name in zip(cells, given, strict=True)
    ]
    return side_by_side.table(entries, request, terms, title, arguments.digits(digits))


def _fits_in(result: Any) -> list[Any]:
    if isinstance(result, GridResults):
        return [result[place] for place in result.params.index]
    if isinstance(result, BaseResults | QuantInactResultsWrapper):
        return [result]
    raise ValueError(
        f"ratio_table takes fitted results, one after another, not {type(result).__name__}. "
        "Write ratio_table(model.fit(), ...), or ratio_table(*fits) for a list."
    )
