"""The columns that define subgroups, matched to a fit's subjects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qinact.inputs import columns, frames
from qinact.study import Study


def tables_of(data: Any, count: int) -> list[Any]:
    """Return the user's table for each imputation."""
    is_several = isinstance(data, list | tuple) and not frames.has_names(data)
    if is_several and len(data) != count:
        raise ValueError(f"data must be one table, or one for each of the {count} fits.")
    return list(data) if is_several else [data] * count


def columns_of(
    study: Study, data: Any, *, is_imputed: bool
) -> tuple[list[str], Callable[[str], pd.Series]]:
    """Return the names of the columns that subgroups can use, and the means to read them."""
    covariates = study.covariates()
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
        if name in covariates:
            return covariates[name]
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

    return list(dict.fromkeys([*covariates.columns, *others])), column


def _check_same_subjects(
    study: Study, table: pd.DataFrame, read: Callable[[str], pd.Series], message: str
) -> None:
    """Refuse a table whose rows, once matched, contradict what the model holds."""
    stored = (
        study.covariates() if study.frame is None else study.frame.reset_index(drop=True)
    )
    for name in (name for name in stored if name in table.columns):
        given, held = columns.plain(read(name)), stored[name]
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
