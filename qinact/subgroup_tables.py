"""The function ``subgroup_table``: one effect, within the levels of other variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qinact.effects.ratio_table import RatioTable
from qinact.effects.row_blocks import Request
from qinact.effects.subgroups.assembly import Wanted, table
from qinact.inputs import arguments
from qinact.inputs.formula.reading import caller_namespace
from qinact.results import QuantInactResultsWrapper
from qinact.results.base import BaseResults


def subgroup_table(
    result: Any,
    name: str,
    by: str | Sequence[str],
    *,
    labels: Mapping[Any, str] | None = None,
    average: str | None = None,
    per: Mapping[str, float] | None = None,
    alpha: float = 0.05,
    title: str | None = None,
    digits: int | None = None,
    data: Any = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    notes: str = "full",
) -> RatioTable:
    """Tabulate a variable's effect within subgroups, with the tests of interaction.

    For each variable of ``by``, the model is fitted again with ``name * variable`` added,
    and with the same options and seed.

    Parameters
    ----------
    result : QuantInactResults or CohortResults
        A fit that still has its data. If it is pooled, each imputation is fitted again.
    name : str
        The variable whose effect is shown, such as the arm. If it has more than two
        levels, each gets a column.
    by : str or list of str
        Columns of the data, which need not be in the model, or expressions such as
        ``"pd.cut(age, [0, 50, 99])"``.
    labels, per, alpha, title, digits, notes
        See :func:`ratio_table`.
    average : {"ratio", "difference"}, optional
        Compare predictions that are averaged over each subgroup's own subjects. The test
        of interaction is then on that scale too.
    data : DataFrame, optional
        Where to find columns of ``by`` that the model does not read, matched by index or by
        ``id``. It is needed only for a fit that was loaded, or made from arrays. For a
        pooled fit, it may be a list with each imputation's table.
    n_jobs, progress
        See :meth:`QuantInact.fit`.

    Returns
    -------
    RatioTable
    """
    if not isinstance(result, BaseResults | QuantInactResultsWrapper):
        raise ValueError(
            f"subgroup_table takes one fit, not {type(result).__name__}. Pass model.fit(), or a "
            "cell of a grid such as grid[t0, q]."
        )
    request = Request.of(labels, alpha, per, average, notes)
    wanted = Wanted(
        name,
        [str(each) for each in dict.fromkeys(arguments.listed("by", by))],
        data,
        caller_namespace(0),
        n_jobs,
        progress,
    )
    return table(
        result.study, result.estimate, wanted, request, title, arguments.digits(digits)
    )
