"""Models given as arrays: their variables, and their design on new data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qinact.estimation.linalg import Array
from qinact.exceptions import ArgumentError, listing
from qinact.inputs import columns, frames, missing
from qinact.inputs.arguments import MAX_COLUMNS
from qinact.inputs.roles import ROLES
from qinact.inputs.sample import Dropped, Variables
from qinact.inputs.status import may_be_blank


def read_arrays(given: dict[str, Any], options: Mapping[str, Any]) -> Variables:
    """Align the arguments of ``QuantInact``, and drop or refuse incomplete rows."""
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
    index = frames.as_columns([*labelled, given["endog"]][0], "endog").index
    rows = frames.DataRows(index, labelled=bool(labelled))

    taken = take_all(rows, given)
    gaps = gaps_of(taken, options)
    complete, dropped = keep_complete(gaps, len(index), options)
    is_single = columns.is_single(taken["endog"])
    taken = keep_all(taken, complete)
    is_pandas = any(
        frames.has_index(given[role]) or frames.has_names(given[role])
        for role in ("endog", "exog")
    )
    if taken["endog"].name == "endog":
        taken["endog"] = taken["endog"].rename("time")
    return Variables(index[complete], dropped, is_pandas, is_single, taken)


def gaps_of(taken: dict[str, Any], options: Mapping[str, Any]) -> dict[str, missing.Gaps]:
    """Return the gaps of each argument. A blank status may mean censored."""
    exempt = "status" if may_be_blank(options["censored"]) else None
    return {r: missing.of_columns(values) for r, values in taken.items() if r != exempt}


def keep_complete(
    gaps: dict[str, missing.Gaps],
    n_rows: int,
    options: Mapping[str, Any],
    is_empty: Any = False,
) -> tuple[Array, Dropped]:
    """Mark the rows that no role has a gap in, and count the others."""
    merged = missing.merge(gaps.values())
    complete = missing.complete_rows(merged, n_rows, options["missing"])
    outcome = missing.merge(gaps.get(role, {}) for role in ("endog", "status"))
    missing.warn_of_lost_outcomes(outcome, is_empty)
    counts = {name: int(mask.sum()) for name, mask in merged.items()}
    return complete, Dropped(int(np.sum(~complete)), counts)


def keep_all(taken: dict[str, Any], complete: Array) -> dict[str, Any]:
    """Keep the complete rows of each argument, and read matrices as numbers."""
    kept = {role: keep_plain(values, complete) for role, values in taken.items()}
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


def keep_plain(values: Any, complete: Array) -> Any:
    """Copy the complete rows of a column or a frame to plain dtypes."""
    if not complete.all():
        values = values[complete].reset_index(drop=True)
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
    """Return plain columns as one matrix of finite floats."""
    matrix = np.array([columns.numbers(values, role) for _, values in frame.items()])
    return pd.DataFrame(matrix.T, columns=frame.columns, copy=False)


@dataclass(frozen=True)
class ArrayDesign:
    """A design whose columns the user builds."""

    names: list[str]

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
