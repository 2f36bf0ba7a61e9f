"""The function ``subgroup_table``: one effect, within the levels of other variables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qinact.exceptions import listing, recording, suggestion
from qinact.inputs import arguments, columns, frames
from qinact.inputs.formula import subgroups
from qinact.inputs.formula.reading import caller_namespace
from qinact.records import Estimate
from qinact.reporting import ratio_notes
from qinact.reporting.effect_rows import Column, Sheet
from qinact.reporting.labels import number_text
from qinact.reporting.naming import squeezed
from qinact.reporting.ratio_notes import Fitted
from qinact.reporting.ratios import RatioTable
from qinact.reporting.summary import warnings_of
from qinact.results import QuantInactResultsWrapper, imputed_columns, row_blocks
from qinact.results.base import BaseResults
from qinact.results.exposures import Exposure, exposures_of
from qinact.results.row_blocks import Request, label_of
from qinact.steps.subgroup_rows import SubgroupLines, rows_of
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
    groupings = []
    with recording(is_pooled=bool(fit.members)) as warned:
        for one_study, one_fit, table in zip(
            study.each, fit.each, _tables(data, len(fit.each)), strict=True
        ):
            size = one_fit.uncertainty.n_draws
            plan = arguments.plan(size, one_fit.seed, n_jobs, progress)
            exposure = _exposure(one_study, one_fit, name, request)
            makers.append(SubgroupLines(one_study, one_fit, exposure, request, plan))
            known, column = _columns(one_study, table, is_imputed=bool(fit.members))
            groupings.append([subgroups.read(b, known, column, caller) for b in wanted])
        imputed_columns.check(study, fit, exposure.part.variables)
        row_blocks.check_same_levels(name, [m.exposure.part.levels for m in makers])
        names = row_blocks.known_names(study)
        by_variable = list(zip(*groupings, strict=True))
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
        *ratio_notes.details([every_row], shown[:1]),
        *warnings_of(study.about, [fit]),
    ]
    notes += [
        f"Warning: {text}" for text in warned if not any(text in note for note in notes)
    ]
    headings = [
        request.labels.group(exposure.part.names, exposure.part.levels, j)
        for j in range(len(arms))
    ]
    return RatioTable(Sheet(shown, request.alpha, title or "", digits, headings), notes)


def _tables(data: Any, count: int) -> list[Any]:
    """Return the user's table for each imputation."""
    is_several = isinstance(data, list | tuple) and not frames.has_names(data)
    if is_several and len(data) != count:
        raise ValueError(f"data must be one table, or one for each of the {count} fits.")
    return list(data) if is_several else [data] * count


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


def _columns(
    study: Study, data: Any, *, is_imputed: bool
) -> tuple[list[str], Callable[[str], pd.Series]]:
    """Return the names of the columns that subgroups can use, and the means to read them."""
    own = study.covariates()
    table = None if data is None else frames.as_frame(data)
    if table is None and study.source is not None:
        others = list(study.source.table.columns)
    else:
        others = study.about.columns if table is None else list(table.columns)

    if table is not None and not study.about.named("id"):
        _check_same_subjects(
            study,
            table,
            partial(_matched, study, table),
            "data is matched by index, but its {name!r} then differs from the fit's for {count} "
            "subjects. If it was sorted or renumbered, its rows are other people's. Pass the "
            "table that the model was made from or, for a pooled fit, a list of them.",
        )

    def column(name: str) -> pd.Series:
        if name in own:
            return own[name]
        if table is not None:
            return _matched(study, table, name)
        if study.source is not None:
            if is_imputed:  # before version 3, pandas lets an imputer overwrite the table
                _check_same_subjects(
                    study,
                    study.source.table,
                    study.source.column,
                    "An imputation's table was changed after its fit: {name!r} differs for "
                    "{count} subjects. Fit each imputation on its own copy, from .copy().",
                )
            return study.source.column(name)
        if study.frame is not None and name in study.frame:
            return study.frame[name].reset_index(drop=True)
        raise ValueError(
            f"A saved fit keeps only the columns that it reads, and {name!r} is not one. Pass the "
            "table as data=."
        )

    return list(dict.fromkeys([*own.columns, *others])), column


def _check_same_subjects(
    study: Study, table: pd.DataFrame, read: Callable[[str], pd.Series], message: str
) -> None:
    """Refuse a table whose rows, once matched, contradict what the model holds."""
    own = (
        study.covariates() if study.frame is None else study.frame.reset_index(drop=True)
    )
    for name in (name for name in own if name in table.columns):
        given, held = columns.plain(read(name)), own[name]
        if given.dtype.kind in "biuf" and held.dtype.kind in "biuf":
            differs = ~np.isclose(given, held, rtol=1e-6, atol=0)
        else:
            differs = given.astype(object).to_numpy() != held.astype(object).to_numpy()
        if count := int(np.sum(differs & held.notna())):
            raise ValueError(message.format(name=name, count=count))


def _matched(study: Study, table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of another table, for each subject."""
    values = frames.column(table, name, "by")
    if study.about.named("id"):
        ids = frames.column(table, study.about.named("id"), "id").to_numpy()
        if values.groupby(ids).nunique().max() > 1:
            raise ValueError(
                f"{name!r} changes between a subject's rows. Give one row for each, or leave "
                "data= out to use the row that the fit read."
            )
        values = values.groupby(ids).first()
    index = study.data.index
    is_matched = (
        values.index.is_unique and index.is_unique and index.isin(values.index).all()
    )
    if not (is_matched or values.index.equals(index)):
        raise ValueError(
            "data cannot be matched to the fit's subjects: its index lacks some of their labels, "
            "or repeats them. Pass the table that the model was made from."
        )
    return (values.reindex(index) if is_matched else values).reset_index(drop=True)


def _column(
    fitted: Fitted, arms: list[str], arm: int, reference: int, request: Request
) -> Column:
    if len(arms) > 2:
        fitted = fitted._replace(name=f"{arms[arm]} vs {arms[reference]}")
    (column,) = ratio_notes.columns_of([fitted], request.average)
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
    own = {part.code for part in exposure.fellows(study)} | set(study.about.intercepts)
    adjusted = dict.fromkeys(
        label_of(part, request.labels)
        for part in row_blocks.parts(study).values()
        if part.code not in own
    )
    sentences = [
        *ratio_notes.meanings([fit], request.average),
        f"Each effect is {compared}"
        + (f", adjusted for {', '.join(adjusted)}." if adjusted else "."),
        "A variable's rows come from the model with its interaction added, and its p is the Wald "
        "test that their effects are equal.",
    ]
    if request.average is not None:
        sentences.append("Each row is averaged over its own subgroup.")
    return " ".join(sentences)
