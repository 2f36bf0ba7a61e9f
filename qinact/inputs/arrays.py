"""Models given as arrays: their variables, and their design on new data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import ArgumentError, listing
from qinact.inputs import columns, frames, missing, selection, spelling, survey_design
from qinact.inputs.arguments import MAX_COLUMNS
from qinact.inputs.options import Options
from qinact.inputs.roles import ROLES
from qinact.inputs.sample import Variables
from qinact.inputs.status import may_be_blank


def read_arrays(options: Options) -> Variables:
    """Align the arguments of ``QuantInact``, and drop or refuse incomplete rows."""
    given = options.by_role()
    for role, fix in [
        ("endog", "Pass the observed times."),
        ("exog", "For an intercept alone, pass a column of ones."),
        ("status", "Pass 1 for an event and 0 for censored; all 1 if none is censored."),
    ]:
        if role not in given:
            raise ArgumentError(f"{role} is missing. {fix}")
    labelled = [
        given[role] for role in ("endog", "exog") if frames.has_index(given[role])
    ]
    labelled = labelled or [v for v in given.values() if frames.has_index(v)]
    index = frames.as_columns(labelled[0] if labelled else given["endog"], "endog").index
    rows = frames.DataRows(index, labelled=bool(labelled))

    taken = take_all(rows, given)
    if taken["endog"].name == "endog":
        taken["endog"] = taken["endog"].rename("time")
    _warn_of_categories(taken["exog"])
    design = survey_design.read_design(
        rows, taken, given, lambda: np.zeros(len(index), bool)
    )
    taken |= design.codes
    outcomes = {r: v for r, v in taken.items() if r not in selection.COVARIATES}
    chosen = selection.select(
        partial(keep_all, outcomes),
        gaps_of(taken, options),
        index,
        options,
        ids=taken.get("id"),
        is_single=columns.is_single(taken["endog"]),
        has_entry="entry" in taken,
    )
    is_pandas = any(
        frames.has_index(given[role]) or frames.has_names(given[role])
        for role in ("endog", "exog")
    )
    return variables_of(taken, chosen, is_pandas)._replace(psu_counts=design.psu_counts)


def variables_of(
    taken: dict[str, Any], chosen: selection.Selection, is_pandas: bool
) -> Variables:
    """Take each subject's values, and the censoring covariates of its later rows."""
    read = {role: values for role, values in taken.items() if ROLES[role].check}
    if chosen.spells is None or "censor_exog" not in taken:
        return Variables(chosen, is_pandas, keep_all(read, chosen.rows))
    subject, begin, frame = changing_rows(chosen.spells, read.pop("censor_exog"))
    exog = read_matrix(frame, "censor_exog")
    values = keep_all(read, chosen.rows)
    values["censor_exog"] = exog[np.diff(subject, prepend=-1) != 0]
    return Variables(
        chosen, is_pandas, values, as_spells(subject, begin, exog.to_numpy())
    )


def changing_rows(
    spells: tuple[Array, Array, Array], frame: pd.DataFrame
) -> tuple[Array, Array, pd.DataFrame]:
    """Keep each subject's first row and those that change a value, so splits don't matter."""
    subject, begin, rows = spells
    codes = [
        subject,
        *(pd.factorize(values.iloc[rows])[0] for _, values in frame.items()),
    ]
    is_new = np.diff(codes, prepend=-2).any(axis=0)
    return subject[is_new], begin[is_new], keep_plain(frame, rows[is_new])


def as_spells(
    subject: Array, begin: Array, exog: Array
) -> tuple[Array, Array, Array] | None:
    """Return the spells, or None if no covariate ever changes."""
    return (
        (subject, begin, exog) if exog.size and len(subject) > subject[-1] + 1 else None
    )


def gaps_of(taken: dict[str, Any], options: Options) -> dict[str, missing.Gaps]:
    """Return the gaps of each argument. A blank status may mean censored."""
    exempt = "status" if may_be_blank(options.censored) else None
    return {r: missing.of_columns(values) for r, values in taken.items() if r != exempt}


def keep_all(taken: dict[str, Any], rows: Array | slice) -> dict[str, Any]:
    """Keep some rows of each argument, and read matrices as numbers."""
    kept = {role: keep_plain(values, rows) for role, values in taken.items()}
    return {
        role: read_matrix(values, role) if ROLES[role].shape == "matrix" else values
        for role, values in kept.items()
    }


def take_all(rows: frames.DataRows, given: dict[str, Any]) -> dict[str, Any]:
    """Align each argument with the data's rows, and name unnamed columns."""
    taken: dict[str, Any] = {}
    for role, values in given.items():
        if ROLES[role].shape == "column":
            taken[role] = rows.take_vector(values, role)
            continue
        frame = rows.take(values, role)
        if frame.shape[1] > MAX_COLUMNS or not frame.shape[1]:
            raise ValueError(
                f"{role} has {frame.shape[1]:,} columns, but from 1 to the limit of "
                f"{MAX_COLUMNS} are allowed. Check for dummies made from an ID column."
            )
        if _is_numbered(frame):
            frame.columns = pd.Index(_default_names(frame, role))
        frame.columns = pd.Index([str(name) for name in frame.columns])
        for name in frame.columns:  # refuses a repeated name
            frames.column(frame, name, role)
        taken[role] = frame
    return taken


def keep_plain(values: Any, rows: Array | slice) -> Any:
    """Copy some rows of a column or a frame to plain dtypes. A slice means all of them."""
    if not isinstance(rows, slice):
        values = values.iloc[rows].reset_index(drop=True)
    if isinstance(values, pd.Series):
        return columns.plain(values)
    plain = {name: columns.plain(column) for name, column in values.items()}
    return pd.DataFrame(plain, index=values.index, copy=False)


def _is_numbered(frame: pd.DataFrame) -> bool:
    return list(frame.columns) == list(range(frame.shape[1]))


def _default_names(frame: pd.DataFrame, role: str) -> list[str]:
    if role != "exog":
        return [f"{role}[{j}]" for j in frame.columns]
    names = [f"x{j + 1}" for j in frame.columns]
    for j, (_, values) in enumerate(frame.items()):
        if values.head(100).nunique() == 1 and values.nunique() == 1:
            return [*names[:j], "const", *names[j:-1]]
    return names


def read_matrix(frame: pd.DataFrame, role: str) -> pd.DataFrame:
    """Return plain columns as one matrix of finite floats.

    The censoring model's categories become dummies, as they do in its formula.
    """
    parts = [values for _, values in frame.items()]
    if role == "censor_exog":
        parts = [column for values in parts for column in _as_dummies(values)]
    matrix = np.array([columns.numbers(values, role) for values in parts])
    return pd.DataFrame(
        matrix.reshape(len(parts), len(frame)).T,
        columns=[values.name for values in parts],
        copy=False,
    )


def _as_dummies(values: pd.Series) -> list[pd.Series]:
    if values.dtype.kind != "O":
        return [values]
    if values.dtype != "category":
        columns.check_not_numbers(values)
    spelling.check_labels(values)
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) > MAX_COLUMNS:
        raise ValueError(
            f"censor_exog column {values.name!r} has {len(levels):,} levels, past the limit of "
            f"{MAX_COLUMNS}. Merge some, or pass it as censor_strata=."
        )
    return [
        pd.Series(codes == j, name=f"{values.name}[T.{level}]")
        for j, level in enumerate(levels)
        if j > 0
    ]


def _warn_of_categories(exog: pd.DataFrame) -> None:
    for name, values in exog.items():
        is_coded = (
            values.dtype == "category" and values.cat.categories.dtype.kind in "iuf"
        )
        if is_coded and values.nunique() > 2:
            warn(
                "categorical as a number",
                name,
                f"exog column {name!r} is a Categorical, but is read as one number, with one "
                "slope. For a coefficient for each level, use a formula or pd.get_dummies. For "
                "the slope, convert it with .astype(float).",
            )


@dataclass(frozen=True)
class ArrayDesign:
    """A design whose columns the user builds."""

    names: list[str]

    def term_columns(self) -> dict[str, list[int]]:
        """Return the positions of each term's coefficients. Each column is a term."""
        return {name: [j] for j, name in enumerate(self.names)}

    def has_levels(self, variable: str) -> bool:
        """Say whether a variable's values are levels. Here all are numbers."""
        return False

    def matrix(self, exog: Any) -> tuple[Array, pd.Index | None]:
        """Return new rows of the design, NaN where incomplete, and their index."""
        index = None
        if isinstance(exog, pd.Series) and set(self.names) <= set(exog.index):
            exog = exog.to_frame().T
        if frames.has_names(exog) or isinstance(exog, pd.Series):
            frame = frames.as_columns(exog, "exog")
            index = frame.index
            if not _is_numbered(frame):
                frame = frame.rename(columns=str)
                used = {
                    n: frames.column(frame, n, "prediction").array for n in self.names
                }
                frame = pd.DataFrame(used)
        else:
            one_row = np.ndim(exog) == 1 and len(self.names) > 1
            frame = frames.as_columns([list(exog)] if one_row else exog, "exog")
        if frame.shape[1] != len(self.names):
            raise ValueError(
                f"exog has {frame.shape[1]} columns, but the model has "
                f"{len(self.names)}: {listing(self.names)}."
            )
        frame = frame.set_axis(self.names, axis=1)
        complete = ~np.any([columns.is_missing(v) for _, v in frame.items()], axis=0)
        matrix = np.full(frame.shape, np.nan)
        if complete.any():
            matrix[complete] = read_matrix(keep_plain(frame, complete), "exog")
        return matrix, index
