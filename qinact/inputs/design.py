"""The right side of a formula: learnt from the data once, then applied to any."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import guess_categorical

from qinact.estimation.linalg import Array
from qinact.exceptions import listing, suggestion
from qinact.inputs import columns, expressions, frames
from qinact.inputs.arguments import MAX_COLUMNS
from qinact.inputs.arrays import keep_plain

# Rows re-evaluated alone, to find terms that depend on the other rows.
PROBE_ROWS = 5


@dataclass(frozen=True)
class FormulaDesign:
    """patsy's design, with what is needed to apply it safely to new data."""

    formula: str
    info: patsy.DesignInfo
    constants: dict[str, Any]
    # For each column used: its categorical dtype, or the kind of its NumPy dtype.
    dtypes: dict[str, pd.CategoricalDtype | str]
    dropped: list[str]
    # Terms such as I(age - age.mean()), which mean something else on new data.
    unstable: list[str]
    # The caller's functions and values that a saved file could not bring back.
    unavailable: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns of the design."""
        return [name for name in self.info.column_names if name not in self.dropped]

    def terms(self) -> patsy.DesignInfo | None:
        """Return the design of the kept columns, or None if a term lost only some."""
        if not self.dropped:
            return self.info
        slices = self.info.term_name_slices.items()
        kept = [
            t for t, s in slices if set(self.info.column_names[s]) - set(self.dropped)
        ]
        subset = self.info.subset(kept)
        return subset if subset.column_names == self.names else None

    def matrix(self, exog: Any) -> tuple[Array, pd.Index]:
        """Return new rows of the design, NaN where incomplete, and their index."""
        if self.unavailable:
            raise ValueError(
                f"The formula uses {listing(self.unavailable)}, which could not be "
                "restored from the saved file. Define or install it under that name, "
                "then load the file again."
            )
        if self.unstable:
            raise ValueError(
                f"Cannot predict for new data: {listing(self.unstable)} depends on the "
                "other rows, so it would not mean what it meant in the fit. Use center(), "
                "standardize() or fixed numbers, or compute it as a column first."
            )
        if isinstance(exog, pd.Series):
            is_row = exog.name not in self.dtypes
            exog = exog.to_frame().T if is_row else exog.to_frame()
        data = frames.as_frame(exog, "exog")
        used = pd.DataFrame(index=pd.RangeIndex(len(data)))
        complete = np.ones(len(data), bool)
        for name in self.dtypes:
            values = frames.column(
                data, expressions.find_column(data, name), "prediction"
            )
            used[name] = values.reset_index(drop=True)
            complete &= ~columns.is_missing(values)

        matrix = np.full((len(data), len(self.names)), np.nan)
        if complete.any():
            used = keep_plain(used, complete)
            for name, dtype in self.dtypes.items():
                used[name] = _as_fitted(used[name], dtype)
            matrix[complete] = _build(self.info, used, self.dropped)
        return matrix, data.index


def _as_fitted(values: pd.Series, dtype: pd.CategoricalDtype | str) -> pd.Series:
    if values.dtype == "category":
        values = columns.plain(values.astype(object))
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories.astype(object)
        codes = levels.get_indexer(pd.Index(values, dtype=object))
        if (codes < 0).any():
            raise ValueError(
                f"Column {values.name!r} holds {listing(values[codes < 0].unique())}, a "
                f"level that the fit never saw. Use one of {listing(levels, 12)}."
            )
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
    if dtype in "iuf" and values.dtype.kind != dtype:
        return pd.Series(columns.numbers(values, "exog"))
    if dtype == "b" and values.isin([0, 1]).all():
        return values.astype(bool)
    return values


def learn(
    formula: str,
    terms: list[patsy.Term],
    frame: pd.DataFrame,
    constants: dict[str, Any],
    drop_cols: Any = None,
) -> tuple[FormulaDesign, pd.DataFrame]:
    """Learn levels and transforms from complete, plain data. Return the matrix too."""
    codes = expressions.factor_codes(terms)
    frame = _prepare(codes, frame)
    _check_width(terms, {code: _levels(code, frame, constants) for code in codes})
    with expressions.explained(), np.errstate(all="ignore"):
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([frame]), expressions.environment(constants), "raise"
        )

    dropped = [] if drop_cols is None else [drop_cols]
    if pd.api.types.is_list_like(drop_cols):
        dropped = [str(name) for name in drop_cols]
    for name in set(dropped) - set(info.column_names):
        hint = suggestion(name, info.column_names)
        raise ValueError(f"drop_cols names {name!r}, which the design lacks.{hint}")
    if len(info.column_names) > MAX_COLUMNS:
        slices = info.term_name_slices
        widest = max(slices, key=lambda term: slices[term].stop - slices[term].start)
        raise _too_wide(widest, f"helps to make {len(info.column_names):,} columns")

    matrix = _build(info, frame, dropped)
    dtypes = {
        str(name): values.dtype if values.dtype == "category" else values.dtype.kind
        for name, values in frame.items()
    }
    unstable = [f.code for f in info.factor_infos if not _is_stable(info, f, frame)]
    design = FormulaDesign(formula, info, constants, dtypes, dropped, unstable)
    return design, pd.DataFrame(matrix, columns=design.names, copy=False)


def _prepare(codes: list[str], frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the columns in use, and check those that will become categories."""
    bare = {expressions.bare_name(code) for code in codes}
    inside = {
        name
        for code in codes
        if not expressions.bare_name(code)
        for name in expressions.names_in(code)
    }
    kept = {}
    for name, values in frame.items():
        if name not in bare | inside:
            continue
        if name in bare and values.dtype == object:
            columns.check_not_numbers(values)
        columns.check_labels(values)
        # patsy reads a category a hundred times faster than text.
        is_factor = values.dtype == object and name not in inside
        kept[name] = values.astype("category") if is_factor else values
    return pd.DataFrame(kept, index=frame.index, copy=False)


def _levels(code: str, frame: pd.DataFrame, constants: dict[str, Any]) -> int:
    """Count a factor's levels, before patsy allocates a square matrix of them."""
    value = expressions.evaluate(code, frame, constants)
    if getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M"):
        raise ValueError(
            f"Covariate {code} holds dates or durations. Convert it to a number, such "
            "as the calendar year or a count of days."
        )
    if not guess_categorical(value):
        return 1
    return int(pd.Series(np.ravel(_unboxed(value))).nunique())


def _unboxed(value: Any) -> Any:
    """Take a factor's values out of the box that C() puts them in."""
    return value.data if hasattr(value, "contrast") else value


def _check_width(terms: list[patsy.Term], levels: dict[str, int]) -> None:
    for term in terms:
        count = prod(levels[factor.code] for factor in term.factors)
        if count > MAX_COLUMNS:
            raise _too_wide(term.name(), f"has {count:,} levels")


def _too_wide(term: str, size: str) -> ValueError:
    return ValueError(
        f"Term {term!r} {size}, past the limit of {MAX_COLUMNS} columns. If it is an ID, "
        "take it out of the formula; to allow for clustering, pass it as groups=."
    )


class _LevelsOnly(patsy.NAAction):
    """Leave numbers unchecked: patsy is slow at it, and doesn't name the column."""

    def is_numerical_NA(self, arr: Any) -> Array:
        return np.zeros(len(arr), bool)


def _build(info: patsy.DesignInfo, frame: pd.DataFrame, dropped: list[str]) -> Array:
    with expressions.explained(), np.errstate(all="ignore"):
        matrix = np.asarray(
            patsy.build_design_matrices([info], frame, _LevelsOnly("raise"))[0]
        )
    if not np.isfinite(matrix).all():
        for name, values in zip(info.column_names, matrix.T, strict=True):
            columns.numbers(pd.Series(values, name=name), "design")
    if dropped:
        matrix = matrix[:, [name not in dropped for name in info.column_names]]
    return matrix


def _is_stable(info: patsy.DesignInfo, factor: Any, frame: pd.DataFrame) -> bool:
    """Say whether a factor gives a row the same value whatever the other rows are."""
    if expressions.bare_name(factor.code):
        return True

    def values(data: pd.DataFrame) -> Array:
        with np.errstate(all="ignore"):
            value = factor.eval(info.factor_infos[factor].state, data)
        return np.asarray(_unboxed(value))

    whole = values(frame)
    same = np.allclose if whole.dtype.kind == "f" else np.array_equal
    # Each column's extremes too: alone, they are not above or below the median.
    used = [name for name in expressions.names_in(factor.code) if name in frame]
    numeric = [frame[name] for name in used if frame[name].dtype.kind in "if"]
    ends = [row for column in numeric for row in (column.argmin(), column.argmax())]
    spread = np.linspace(0, len(frame) - 1, PROBE_ROWS).astype(int)
    try:
        return all(
            same(values(frame.iloc[rows].reset_index(drop=True)), whole[rows])
            for rows in [list(spread), *([row, row] for row in ends)]
        )
    except (patsy.PatsyError, ValueError):
        return False
