"""Single columns: plain dtypes, and checks of numbers and labels."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qinact.exceptions import listing, warn
from qinact.linalg import Array

# How SAS, Stata and spreadsheets write a missing value as text.
MISSING_MARKS = ("", ".")
# Text with more distinct numbers than this is a measurement, not a code.
MOST_NUMERIC_LABELS = 10
# pandas reads a 0 in a SAS transport file as this.
SAS_ZERO = 16.0**-65
# A decimal of this many digits survives float32.
SINGLE_DIGITS = 6


def is_missing(values: pd.Series) -> Array:
    """Mark missing values, with the NaN that Arrow counts as present."""
    if values.dtype.kind == "f":
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return values.isna().to_numpy()


def plain(values: pd.Series) -> pd.Series:
    """Copy a column to a NumPy dtype or a pandas category.

    Numbers are widened, because ``age**2`` overflows in Stata's int8.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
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
    """Return the decimals that a float32 column stands for, if it holds only short ones."""
    with np.errstate(all="ignore"):
        places = SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(cells)))
        scale = 10.0 ** np.where(np.isfinite(places), places, 0).clip(0, 22)
        typed = np.round(cells * scale) / scale
    return (
        typed
        if np.array_equal(typed.astype(np.float32), cells, equal_nan=True)
        else cells
    )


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
        texts = [v for v in values.unique() if not isinstance(v, Real)]
        odd = [v for v in texts if not _looks_numeric(v, comma=False)] or texts
        raise ValueError(
            f"{role} column {values.name!r} must hold numbers, but holds "
            f"{listing(odd, 3)}. {_how_to_convert(values)}"
        )
    out = values.to_numpy(dtype=float)
    if not np.isfinite(out).all():
        bad = out[~np.isfinite(out)]
        raise ValueError(
            f"{role} column {values.name!r} is infinite or undefined ({bad[0]}) in "
            f"{len(bad)} rows. Correct those values or leave the rows out."
        )
    return out


def _how_to_convert(values: pd.Series) -> str:
    if values.dtype.kind in "mM":
        return "Convert it to a number of days or years."
    return (
        "If they are numbers stored as text, convert them with pd.to_numeric, or read "
        "the file with the right decimal= and na_values=."
    )


def _text(value: object) -> str:
    return (
        value.decode(errors="backslashreplace")
        if isinstance(value, bytes)
        else str(value)
    )


def _looks_numeric(value: object, comma: bool = True) -> bool:
    try:
        float(_text(value).replace(",", "") if comma else _text(value))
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
        odd = [v for v in distinct if not _looks_numeric(v, comma=False)]
        raise ValueError(
            f"Column {values.name!r} holds numbers stored as text or mixed with it, "
            f"such as {listing((odd + numeric)[:3])}, so each would become a category. "
            f"{_how_to_convert(values)} If they are categories, wrap the column in C()."
        )


def check_labels(values: pd.Series) -> None:
    """Refuse labels that stand for missing, and warn of near-duplicates."""
    if values.dtype.kind != "O":
        return
    spellings = defaultdict(list)
    for label in values.unique():
        if isinstance(label, str | bytes):
            key = unicodedata.normalize("NFKC", _text(label)).casefold()
            spellings["".join(key.split())].append(label)
    if marks := [label for mark in MISSING_MARKS for label in spellings.get(mark, [])]:
        raise ValueError(
            f"Column {values.name!r} holds {listing(marks)}, which looks like a missing "
            "value written as text. Replace it with NaN or, if it is a real category, "
            "with a name."
        )
    if alike := [labels for labels in spellings.values() if len(labels) > 1]:
        warn(
            f"Column {values.name!r} has labels that differ only by case or spaces, such "
            f"as {listing(alike[0])}. They are treated as different; if they are the "
            "same, clean them with .str.strip().str.lower()."
        )


def codes(values: pd.Series) -> Array:
    """Code a plain column's labels as integers, in sorted order."""
    check_labels(values)
    return pd.factorize(values, sort=True)[0]
