"""Frames and vectors of any library: conversion, alignment and choice of rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.exceptions import listing, suggestion
from qinact.inputs.spelling import encoding_hint, essence


def _is_polars(data: object) -> bool:
    return type(data).__module__.split(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    # By hand, because to_pandas needs pyarrow and orders plain categoricals by
    # appearance, which would make the reference level depend on the row order.
    if type(column.dtype).__name__ == "Enum":
        values: Any = pd.Categorical(column.to_list(), list(column.dtype.categories))
    elif column.dtype.is_integer() and column.null_count():
        values = pd.array(column.to_list(), dtype="Int64")
    elif column.dtype.is_nested():
        values = pd.Series(column.to_list(), dtype=object)
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name)


def as_frame(data: Any, label: str = "data") -> pd.DataFrame:
    """Return a table as a pandas frame, which may share the user's memory."""
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data):
        data = data.collect() if hasattr(data, "collect") else data
        columns = data.get_columns() if hasattr(data, "get_columns") else [data]
        return pd.DataFrame({column.name: _from_polars(column) for column in columns})
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping):
        one_row = not any(pd.api.types.is_list_like(v) for v in data.values())
        return pd.DataFrame(dict(data), index=[0] if one_row else None)
    if has_names(data):
        return pd.DataFrame(data)
    raise ValueError(
        f"{label} must be a table with named columns, such as a pandas or polars "
        f"DataFrame or a dict, not {type(data).__name__}."
    )


def has_names(data: Any) -> bool:
    """Say whether data is a table whose columns have names."""
    if isinstance(data, list):
        return bool(data) and all(isinstance(row, Mapping) for row in data)
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, Mapping) or hasattr(data, "columns")


def has_index(data: object) -> bool:
    """Say whether the user's object has row labels of its own."""
    if isinstance(data, Mapping):
        return any(map(has_index, data.values()))
    return isinstance(data, pd.Series | pd.DataFrame)


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Return the one column with this name."""
    if name not in frame.columns:
        hint = column_hint(name, frame)
        raise ValueError(f"The data has no column {name!r}, which {role} needs.{hint}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"The data has several columns named {name!r}. Rename them.")
    return values


def with_columns(frame: pd.DataFrame, values: Mapping[Any, Any]) -> pd.DataFrame:
    """Return a frame with some columns set. ``assign`` cannot set one named ``self``."""
    changed = frame.copy(deep=False)
    for name, value in values.items():
        changed[name] = value
    return changed


def column_hint(name: object, frame: pd.DataFrame) -> str:
    """Return sentences that help to find a column that the frame lacks."""
    held = f" The data has {listing(frame.columns, 10)}."
    marks = [mark for mark in ";\t,|" if mark in "".join(map(str, frame.columns))]
    if frame.shape[1] == 1 and marks:
        return f"{held} That is one column: read the file again with sep={marks[0]!r}."
    if alike := [label for label in frame.columns if essence(label) == essence(name)]:
        return f" Did you mean {alike[0]!r}?{encoding_hint([name], alike)}"
    return (suggestion(name, frame.columns) or held) + encoding_hint(
        [name], frame.columns
    )


def as_columns(values: Any, role: str) -> pd.DataFrame:
    """Return a vector, a matrix or a table as a frame. Unnamed columns are numbered."""
    if has_names(values) or _is_polars(values):
        return as_frame(values, role)
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if isinstance(values, str) or np.ndim(values) not in (1, 2):
        raise ValueError(
            f"{role} must hold a value for each subject, not {values!r:.60}. "
            "Column names work only with a formula."
        )
    return pd.DataFrame(list(values) if isinstance(values, tuple | range) else values)


class DataRows:
    """The rows of the user's data, and those of them that a subset chooses."""

    def __init__(self, index: pd.Index, labelled: bool, subset: Any = None) -> None:
        self.index = index
        self._labelled = labelled
        self.chosen: Array | slice = slice(None)
        if subset is not None:
            self.chosen = self._choose(subset)

    def at(self, positions: Array | slice) -> DataRows:
        """Return another choice of the same data's rows."""
        rows = DataRows(self.index, self._labelled)
        rows.chosen = positions
        return rows

    def take(self, values: Any, role: str) -> pd.DataFrame:
        """Return the chosen rows of a vector or table, matched by label if it has any."""
        frame = as_columns(values, role)
        wanted = self.index[self.chosen]
        by_label = self._labelled and has_index(values)
        if by_label and not frame.index.equals(self.index):
            frame = frame if frame.index.equals(wanted) else _align(frame, wanted, role)
        elif len(frame) == len(self.index):
            frame = frame.iloc[self.chosen]
        else:
            raise ValueError(
                f"{role} has {len(frame)} rows, but the data has {len(self.index)}. "
                "Give a value for every row, before any subset is taken."
            )
        return frame.reset_index(drop=True)

    def take_vector(self, values: Any, role: str) -> pd.Series:
        """Return the chosen rows of a single column."""
        if isinstance(values, pd.Series) and values.index.is_(self.index):
            name = values.name if isinstance(values.name, str) and values.name else role
            return pd.Series(
                values.array[self.chosen], name=name, dtype=values.dtype, copy=False
            )
        frame = self.take(values, role)
        if frame.shape[1] != 1:
            raise ValueError(f"{role} must be one column, not {frame.shape[1]}.")
        name = frame.columns[0]
        return frame.iloc[:, 0].rename(name if isinstance(name, str) and name else role)

    def _choose(self, subset: Any) -> Array:
        positions = pd.Series(np.arange(len(self.index)), index=self.index)
        if isinstance(subset, str) or not (np.iterable(subset) or type(subset) is slice):
            raise ValueError(
                f"subset must be a boolean mask or row labels, not {subset!r}. "
                "Write, for example, subset=df['age'] > 50."
            )
        if isinstance(subset, slice):
            return positions.loc[subset].to_numpy()
        if not isinstance(subset, pd.Series | pd.Index | np.ndarray):
            subset = pd.Series(list(subset)).array
        if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
            mask = self.take_vector(subset, "subset")
            return np.flatnonzero(mask.astype("boolean").fillna(False))

        labels = list(subset)
        if len(labels) == len(positions) > 2 and set(labels) <= {0, 1}:
            raise ValueError(
                "subset holds only 0 and 1, which would be read as row labels. "
                "If it is a mask, pass subset == 1."
            )
        try:
            chosen = positions.loc[labels]
        except KeyError as error:
            raise ValueError(f"subset names rows that the data lacks: {error}") from None
        if self.index.duplicated(keep=False)[chosen.to_numpy()].any():
            raise ValueError(
                "subset names rows by label, but several rows of the data share those "
                "labels. Pass a boolean mask instead."
            )
        return chosen.to_numpy()


def _align(frame: pd.DataFrame, index: pd.Index, role: str) -> pd.DataFrame:
    # With repeated labels on either side, a label does not identify a subject.
    unique = frame.index.is_unique and index.is_unique
    if not unique or (positions := frame.index.get_indexer(index)).min(initial=0) < 0:
        reason = (
            "lacks some of the data's labels"
            if unique
            else "or the data's repeats labels"
        )
        raise ValueError(
            f"{role} cannot be matched to the data's rows: its index {reason}. Make it "
            "a column of the data or, if it is in the same order, pass .to_numpy()."
        )
    return frame.iloc[positions]
