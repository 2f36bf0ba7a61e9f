"""NumPy and pandas values as built-in types, whose pickles outlive library versions.

A value is stored as itself, as a list of values, or as a tuple that starts with a tag.
"""

from __future__ import annotations

import re
from collections import Counter, OrderedDict, namedtuple
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import patsy

from qinact.inputs.formula.patsy_internals import rebuilt
from qinact.persistence.functions import foreign_from_state, foreign_state

ATOMS = (type(None), bool, int, float, str, bytes)
COLLECTIONS: dict[type, str] = {
    dict: "dict",
    Counter: "counter",
    OrderedDict: "dict",
    set: "set",
    frozenset: "frozen",
}
# pandas 2.2 renamed these frequencies.
FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def encode(value: Any) -> Any:
    """Return the value in built-in types."""
    if type(value) in ATOMS:
        return value
    if type(value) is list:
        return [encode(item) for item in value]
    tag, *parts = _take_apart(value)
    return (tag, *map(encode, parts))


def decode(stored: Any) -> Any:
    """Undo :func:`encode`."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if isinstance(stored, tuple):
        return BUILDERS[stored[0]](*map(decode, stored[1:]))
    return stored


def _take_apart(value: Any) -> tuple[Any, ...]:
    match value:
        case dict() | set() | frozenset() if type(value) in COLLECTIONS:
            parts = (
                [list(value), list(value.values())]
                if isinstance(value, dict)
                else [list(value)]
            )
            return COLLECTIONS[type(value)], *parts
        case tuple() if type(value) is tuple:
            return "tuple", list(value)
        case tuple() if hasattr(value, "_fields"):
            return "named", type(value).__name__, list(value._fields), list(value)
        case range():
            return "steps", value.start, value.stop, value.step
        case UUID():
            return "uuid", value.hex
        case _ if vars(patsy).get(type(value).__name__) is type(value):  # a contrast
            return "patsy", type(value).__name__, vars(value)
        case np.ndarray() if value.dtype == object:
            return "objects", list(value.shape), list(value.ravel())
        case np.ndarray():
            if value.dtype == np.longdouble:  # its layout differs between processors
                value = value.astype(float)
            return "array", list(value.shape), value.dtype.str, value.tobytes()
        case np.generic():
            return "scalar", np.asarray(value)
        case pd.DataFrame():
            return (
                "frame",
                value.index,
                list(value),
                [_cells(v) for _, v in value.items()],
            )
        case pd.Series():
            return "series", _cells(value), value.index, value.name
        case pd.MultiIndex():
            return "multi-index", list(value.levels), list(value.codes), list(value.names)
        case pd.RangeIndex():
            return "range", value.start, value.stop, value.step, value.name
        case pd.Index():
            return "index", _cells(value), value.name
        case pd.Categorical():
            return "categorical", value.codes, value.dtype
        case pd.CategoricalDtype():
            return "categories", value.categories, bool(value.ordered)
        case pd.api.extensions.ExtensionArray():
            return "extension", list(value), str(value.dtype)
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case pd.Period():
            return "period", str(value), value.freqstr
        case _ if value is pd.NA or value is pd.NaT:
            return ("missing",)
        case datetime():
            return "timestamp", value.isoformat()
        case date():
            return "date", value.isoformat()
        case timedelta():
            return "timedelta", pd.Timedelta(value).value
        case Decimal():
            return "decimal", str(value)
    return "foreign", foreign_state(value)


def _cells(values: pd.Series | pd.Index) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _objects(shape: list[int], items: list[Any]) -> Any:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _extension(items: list[Any], dtype: str) -> Any:
    objects = _objects([len(items)], items)
    if dtype.startswith("period["):
        dtype = f"period[{_frequency(dtype[7:-1])}]"
    try:
        return objects if dtype == "str" else pd.array(objects, dtype=dtype)
    except (TypeError, ValueError, ImportError):  # a dtype that this installation lacks
        return objects


def _frequency(stored: str) -> str:
    """Spell a period's frequency as this pandas does."""
    is_new = pd.Period("2000", "Y").freqstr.startswith("Y")
    names = FREQUENCIES if is_new else {new: old for old, new in FREQUENCIES.items()}
    return re.sub(r"[A-Za-z]+", lambda unit: names.get(unit[0], unit[0]), stored, count=1)


def _frame(index: pd.Index, names: list[Any], cells: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(zip(names, cells, strict=True)))
    return frame.set_axis(index) if names else pd.DataFrame(index=index)


BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "tuple": tuple,
    "set": set,
    "frozen": frozenset,
    "counter": lambda keys, counts: Counter(dict(zip(keys, counts, strict=True))),
    "named": lambda name, fields, values: namedtuple(name, fields, rename=True)(*values),
    "steps": range,
    "uuid": UUID,
    "patsy": lambda name, attributes: rebuilt(getattr(patsy, name), attributes),
    "objects": _objects,
    "array": lambda shape, dtype, raw: np.frombuffer(raw, dtype).reshape(shape).copy(),
    "scalar": lambda array: array[()],
    "frame": _frame,
    "series": lambda cells, index, name: pd.Series(cells, index, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": lambda cells, name: pd.Index(cells, name=name, tupleize_cols=False),
    "categorical": lambda codes, dtype: pd.Categorical.from_codes(codes, dtype=dtype),
    "categories": pd.CategoricalDtype,
    "extension": _extension,
    "interval": pd.Interval,
    "period": lambda text, frequency: pd.Period(text, _frequency(frequency)),
    "missing": lambda: None,
    "timestamp": pd.Timestamp,
    "date": date.fromisoformat,
    "timedelta": pd.Timedelta,
    "decimal": Decimal,
    "foreign": foreign_from_state,
}
