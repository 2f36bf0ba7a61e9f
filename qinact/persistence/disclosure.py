"""The one check on what a file without data is about to store."""

from __future__ import annotations

import inspect
from collections.abc import Collection
from numbers import Number
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from qinact.inputs.formula.patsy_internals import is_patsys
from qinact.persistence.functions import Unavailable, pickle_by_value

# A list of knots or levels is short; a column of subjects' values is not.
LONGEST_SETTING = 20
# The same for values spread over many small objects, and for one text.
MOST_NUMBERS = 60
MOST_TEXTS = 250
LONGEST_TEXT = 4000


class _HoldsDataError(Exception):
    pass


class _Inspector(cloudpickle.Pickler):
    """Sees every object that pickling would store, by whatever route."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._numbers = 0
        self._texts = set[Any]()

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, CodeType | np.dtype) or inspect.ismodule(value):
            return "no data"
        is_array = isinstance(value, np.ndarray)
        if isinstance(value, str | bytes | bytearray):
            self._texts.add(hash(bytes(value) if isinstance(value, bytearray) else value))
            is_long = len(value) > LONGEST_TEXT
        elif is_array or isinstance(value, Collection):
            is_long = (value.size if is_array else len(value)) > LONGEST_SETTING
        else:
            is_long = False
        self._numbers += (
            value.size
            if is_array
            else isinstance(value, Number) and not isinstance(value, bool)
        )
        is_many = self._numbers > MOST_NUMBERS or len(self._texts) > MOST_TEXTS
        if is_long or is_many or isinstance(value, pd.DataFrame | pd.Series):
            raise _HoldsDataError
        return "no data" if is_array and value.dtype != object else None


def may_hold_data(value: Any) -> bool:
    """Say whether storing an object might store subjects' values."""
    if isinstance(value, Unavailable):
        return value.state["pickle"] is not None
    if is_patsys(value):  # contrasts, which can't be pickled
        return False
    if isinstance(value, range):
        return False
    try:
        return pickle_by_value(value, _Inspector) is None
    except _HoldsDataError:
        return True
