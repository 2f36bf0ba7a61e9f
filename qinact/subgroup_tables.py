"""The function ``subgroup_table``: one effect, within the levels of other variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qinact.common.doubts import recording, warning_notes
from qinact.effects import footnotes, imputed_columns, row_blocks
from qinact.effects.exposures import Exposure, exposures_of
from qinact.effects.footnotes import Fitted
from qinact.effects.ratio_table import RatioTable
from qinact.effects.row_blocks import Request, label_of
from qinact.effects.rows import Column, Sheet
from qinact.effects.subgroups import groupings
from qinact.effects.subgroups.lines import SubgroupLines, rows_of
from qinact.effects.subgroups.sources import columns_of, tables_of
from qinact.exceptions import listing, suggestion
from qinact.inputs import arguments
from qinact.inputs.formula.reading import caller_namespace
from qinact.records import Estimate
from qinact.reporting.summary import doubts_of
from qinact.reporting.user_labels import squeezed
from qinact.reporting.value_labels import number_text
from qinact.results import QuantInactResultsWrapper
from qinact.results.base import BaseResults
from qinact.study import Study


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
    labels, per, alpha, title, digits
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
    study, fit = result.study, result.estimate
    request = Request.of(labels, alpha, per, average)
    digits = arguments.digits(digits)
    fit.uncertainty.require()
    caller = caller_namespace(0)
    wanted = [str(each) for each in dict.fromkeys(arguments.listed("by", by))]
    makers = []
    by_imputation = []
    with recording() as told:
        for one_study, one_fit, table in zip(
            study.each, fit.each, tables_of(data, len(fit.each)), strict=True
        ):
            size = None if one_fit.precision else one_fit.uncertainty.n_draws
            plan = arguments.plan(size, one_fit.precision, one_fit.seed, n_jobs, progress)
            exposure = _exposure(one_study, one_fit, name, request)
            makers.append(SubgroupLines(one_study, one_fit, exposure, request, plan))
            known, column = columns_of(one_study, table, is_imputed=bool(fit.members))
            by_imputation.append(
                [groupings.read(b, known, column, caller) for b in wanted]
            )
        imputed_columns.check(study, fit, exposure.part.variables)
        row_blocks.check_same_levels(name, [m.exposure.part.levels for m in makers])
        names = row_blocks.known_names(study)
        by_variable = list(zip(*by_imputation, strict=True))
        for versions in by_variable:
            each = versions[0]
            if squeezed(each.names[0]) in map(squeezed, exposure.part.names):
                raise ValueError(f"by must hold other variables than {name!r}.")
            row_blocks.check_same_levels(each.names[0], [v.levels for v in versions])
            names |= dict.fromkeys(each.names) | {each.names[0]: each.levels}
        parts = [rows_of([maker.total() for maker in makers], request)]
        parts += [
            rows_of(list(map(SubgroupLines.of, makers, versions)), request)
            for versions in by_variable
        ]
    maker = makers[0]
    request.labels.check(names, known)
    by_arm = [
        [row for rows in lists for row in rows] for lists in zip(*parts, strict=True)
    ]

    arms = request.labels.levels(exposure.part.names, exposure.part.levels)
    fits = [Fitted(study.about, fit, rows, []) for rows in by_arm]
    shown = [
        _column(each, arms, arm, maker.reference, request)
        for each, arm in zip(fits, maker.compared, strict=True)
    ]
    every_row = Fitted(study.about, fit, [row for rows in by_arm for row in rows], [])
    notes = [
        _reading(study, fit, exposure, arms, maker, request),
        *footnotes.details([every_row], shown[:1]),
    ]
    warnings = warning_notes([*doubts_of(study.about, [fit]), *told])
    headings = [
        request.labels.group(exposure.part.names, exposure.part.levels, j)
        for j in range(len(arms))
    ]
    return RatioTable(
        Sheet(shown, request.alpha, title or "", digits, headings, warnings), notes
    )


def _exposure(study: Study, fit: Estimate, name: Any, request: Request) -> Exposure:
    exposures = list(exposures_of(study, fit))
    for exposure in exposures:
        names = [*exposure.part.names, *exposure.part.variables]
        if squeezed(name) in map(squeezed, [*names, *(p.code for p in exposure.readers)]):
            steps = (
                [] if exposure.part.levels else list(map(squeezed, exposure.part.names))
            )
            if unknown := [key for key in request.per if key not in steps]:
                raise ValueError(
                    f"per has the key {unknown[0]!r}, but only the variable whose effect is shown "
                    "can have a step, and only if it is a number."
                )
            if exposure.is_curve:
                raise ValueError(
                    f"{name!r} is a spline, so it has no one effect. Use plot_effect with by=."
                )
            return exposure
    known = [exposure.part.title for exposure in exposures]
    raise ValueError(
        f"The model has no variable {name!r}.{suggestion(name, known)} It has "
        f"{listing(known, 20) or 'none'}."
    )


def _column(
    fitted: Fitted, arms: list[str], arm: int, reference: int, request: Request
) -> Column:
    if len(arms) > 2:
        fitted = fitted._replace(name=f"{arms[arm]} vs {arms[reference]}")
    (column,) = footnotes.columns_of([fitted], request.average)
    return column._replace(arms=(arm, reference) if arms else ())


def _reading(
    study: Study,
    fit: Estimate,
    exposure: Exposure,
    arms: list[str],
    maker: SubgroupLines,
    request: Request,
) -> str:
    """Say what is compared, and how."""
    name = label_of(exposure.part, request.labels)
    compared = (
        f"per {'unit' if maker.step is None else number_text(maker.step)} of {name}"
    )
    if arms:
        others = " or ".join(arms[arm] for arm in maker.compared)
        compared = f"for {name} {others}, against {arms[maker.reference]}"
    not_adjusted_for = {part.code for part in exposure.fellows(study)} | set(
        study.about.intercepts
    )
    adjusted = dict.fromkeys(
        label_of(part, request.labels)
        for part in row_blocks.parts(study).values()
        if part.code not in not_adjusted_for
    )
    sentences = [
        *footnotes.meanings([fit], request.average),
        f"Each effect is {compared}"
        + (f", adjusted for {', '.join(adjusted)}." if adjusted else "."),
        "A variable's rows come from the model with its interaction added, and its p is the Wald "
        "test that their effects are equal.",
    ]
    if request.average is not None:
        sentences.append("Each row is averaged over its own subgroup.")
    return " ".join(sentences)
