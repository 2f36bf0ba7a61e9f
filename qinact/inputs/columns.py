"""Single columns: plain dtypes, and checks of numbers."""

from __future__ import annotations

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs.spelling import as_text

# Text with more distinct numbers than this is a measurement, not a code.
MOST_NUMERIC_LABELS = 10
# pandas reads a 0 in a SAS transport file as this.
SAS_ZERO = 16.0**-65
# A decimal of this many digits survives float32.
SINGLE_DIGITS = 6
DATE = re.compile(r"\s*\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}([ T].*)?")


def is_missing(values: pd.Series) -> Array:
    """Mark missing values, with the NaN that Arrow counts as present."""
    if values.dtype.kind == "f":
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return values.isna().to_numpy()


def plain(values: pd.Series) -> pd.Series:
    """Copy a column to a NumPy dtype, or to a pandas category or period.

    Numbers are widened, because ``age**2`` overflows in Stata's int8.
    """
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if isinstance(values.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return values.copy()
    is_native = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    if not is_native and (absent := is_missing(values)).any():
        return plain(values[~absent]).reindex(values.index)
    if _is_arrow(values) and "dictionary" in str(values.dtype):
        arrow = values.array.__arrow_array__()
        values = pd.Series(arrow.to_pandas().array, values.index, name=values.name)
        if not values.cat.ordered:  # its levels are only in order of appearance
            values = values.astype(object)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.copy()
    if values.dtype.kind not in "biufmM":
        values = _from_objects(values.astype(object))
    if isinstance(values.dtype, pd.PeriodDtype):
        return values
    if values.dtype.kind == "m":
        return values.astype(
            "timedelta64[us]" if _is_coarse(values) else "timedelta64[ns]"
        )
    if values.dtype.kind == "M":
        return (
            pd.to_datetime(values.astype(object)) if _is_arrow(values) else values.copy()
        )
    dtype: Any = {"b": bool, "i": np.int64, "u": np.int64, "f": float, "O": object}
    cells = values.to_numpy(dtype[values.dtype.kind], copy=True)
    if values.dtype.kind == "f":
        cells[cells == SAS_ZERO] = 0
        cells = _as_typed(cells) if values.dtype.itemsize == 4 else cells
    return pd.Series(cells, values.index, cells.dtype, values.name, copy=False)


def _as_typed(cells: Array) -> Array:
    """Return the short decimal that each float32 stands for, where it has one.

    Each is read by itself, so that a row means the same whichever rows are beside it.
    """
    with np.errstate(all="ignore"):
        places = SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(cells)))
        scale = 10.0 ** np.where(np.isfinite(places), places, 0).clip(0, 22)
        typed = np.round(cells * scale) / scale
        return np.where(typed.astype(np.float32) == cells, typed, cells)


def is_single(values: pd.Series) -> bool:
    """Say whether a column was held as float32, now or before it was widened."""
    if values.dtype.kind != "f":
        return False
    cells = values.to_numpy(dtype=float, na_value=np.nan)[:10_000]
    with np.errstate(over="ignore"):
        fits = np.array_equal(cells.astype(np.float32), cells, equal_nan=True)
    return bool(fits and np.any(np.nan_to_num(cells, posinf=0, neginf=0) * 1024 % 1))


def _is_arrow(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.ArrowDtype)


def _is_coarse(values: pd.Series) -> bool:
    return "[ns]" not in str(values.dtype)


def _from_objects(values: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(values)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(values)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values)
    if kind == "period":
        return pd.Series(pd.array(values.to_numpy()), values.index, name=values.name)
    if kind in ("boolean", "integer"):
        return values.infer_objects()
    if kind != "string" and all(isinstance(v, Real | Decimal) for v in values):
        return values.astype(float)
    return values


def numbers(values: pd.Series, role: str) -> Array:
    """Return a plain column as finite floats."""
    if values.dtype == "category":
        values = plain(values.astype(object))
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{role} column {values.name!r} must hold numbers, but {not_numbers(values)}"
        )
    out = values.to_numpy(dtype=float)
    if not np.isfinite(out).all():
        bad = out[~np.isfinite(out)]
        raise ValueError(
            f"{role} column {values.name!r} is infinite or undefined ({bad[0]}) in "
            f"{len(bad)} rows. Correct those values or leave the rows out."
        )
    return out


def not_numbers(values: pd.Series) -> str:
    """Say what a column holds in place of numbers, and how to convert it."""
    distinct = values.dropna().unique()
    if values.dtype.kind in "mM":
        return f"holds {listing(map(str, distinct[:3]))}. Convert it to a number of days or years."
    odd = [v for v in distinct if not _looks_numeric(v, comma=False)]
    if holds_dates(values):
        return (
            f"holds dates as text, such as {listing(odd[:2])}. Convert it with pd.to_datetime, "
            "and subtract the start date to get a duration."
        )
    if odd and len(odd) < len(distinct) / 2:
        rows = int(values.isin(odd).sum())
        return (
            f"holds {listing(odd, 3)} in {rows} of {len(values)} rows, so its numbers were read "
            "as text. Remove those rows if they are units or notes, or read the file with "
            "na_values= if they are missing. Then convert it with pd.to_numeric."
        )
    texts = odd or [v for v in distinct if not isinstance(v, Real)]
    return (
        f"holds {listing(texts, 3)}. If they are numbers stored as text, convert them with "
        "pd.to_numeric, or read the file with the right decimal= and na_values=."
    )


def holds_dates(values: pd.Series) -> bool:
    """Say whether most of a column's labels are dates that were left as text."""
    distinct = values.dropna().unique()[:100]
    n_dates = sum(isinstance(v, str) and bool(DATE.fullmatch(v)) for v in distinct)
    return n_dates > len(distinct) / 2


def _looks_numeric(value: object, comma: bool = True) -> bool:
    try:
        float(as_text(value).replace(",", "") if comma else as_text(value))
    except ValueError:
        return False
    return True


def check_not_numbers(values: pd.Series) -> None:
    """Refuse text that is really numbers, before it becomes categories."""
    distinct = values.unique()[:1000]
    numeric = [v for v in distinct if _looks_numeric(v)]
    mixed = any(isinstance(v, Real) for v in distinct)
    decimal = any("," in str(v) or "." in str(v) for v in numeric)
    if mixed or (
        len(numeric) > len(distinct) / 2
        and (decimal or len(numeric) > MOST_NUMERIC_LABELS)
    ):
        raise ValueError(
            f"Column {values.name!r} holds numbers stored as text or mixed with it, so each would "
            f"become a category. It {not_numbers(values)} If they are categories, wrap the "
            "column in C()."
        )
