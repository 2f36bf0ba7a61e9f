"""The columns that a model can have for each subject, each declared once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs import columns, spelling


class Role(NamedTuple):
    """How a column is read, and where it goes."""

    shape: str  # "column"; "labels", of any columns; or "matrix", of numbers
    check: Callable[[Any], Array] | None  # None if selection reads it, with the others
    field: str | None  # its name in Subjects


def read_times(values: pd.Series, role: str, span: pd.Timedelta | None) -> Array:
    """Return a column of times or of entry times. Timedeltas are counted in ``span``."""
    name = values.name
    role = "time" if role == "endog" else role
    if values.dtype.kind == "M":
        raise ValueError(
            f"{role} column {name!r} holds dates, but a duration is expected. Subtract "
            "each subject's start date, as in Surv(end - start, status)."
        )
    if in_days := values.dtype.kind == "m":
        values = values / (span or pd.Timedelta(days=1))
    time = columns.numbers(values, role)
    if (time < 0).any():
        raise ValueError(
            f"{role} column {name!r} is negative in {np.sum(time < 0)} rows (lowest "
            f"{time.min():g}). Times count from each subject's start; correct those rows."
        )
    if role == "time" and ((time == 0) | (time == 1)).all() and not in_days:
        raise ValueError(
            f"{role} column {name!r} holds only 0 and 1, so it looks like a status, not "
            "a time. The order is Surv(time, status)."
        )
    return time


def _weights(values: pd.Series) -> Array:
    weights = columns.numbers(values, "weights")
    if (weights < 0).any():
        raise ValueError(
            f"weights column {values.name!r} is negative in {np.sum(weights < 0)} rows "
            f"(lowest {weights.min():g}). Weights must be 0 or more."
        )
    if not weights.any():
        raise ValueError(
            f"weights column {values.name!r} is all zero. Some must be positive."
        )
    return weights


def _strata(frame: pd.DataFrame) -> Array:
    strata = spelling.crossed([spelling.codes(values) for _, values in frame.items()])
    if (count := strata.max() + 1) > max(len(frame) / 2, 1):
        raise ValueError(
            f"censor_strata {listing(frame.columns)} makes {count} strata of "
            f"{len(frame)} subjects, too small to estimate censoring in. Group its "
            "values or, for a continuous variable, use censor_formula."
        )
    return strata


def _matrix(frame: pd.DataFrame) -> Array:
    return np.ascontiguousarray(frame.to_numpy(float))


# By the keyword of the public signatures, which is also the name in saved files.
ROLES = {
    "endog": Role("column", None, "time"),
    "exog": Role("matrix", _matrix, "exog"),
    "status": Role("column", None, "outcome"),
    "entry": Role("column", None, "entry"),
    "id": Role("column", None, None),
    "weights": Role("column", _weights, "weights"),
    "groups": Role("column", spelling.codes, "clusters"),
    # By the time that it is checked, survey.read_design has made it one column of codes.
    "survey_strata": Role("labels", np.array, "survey_strata"),
    "censor_strata": Role("labels", _strata, "strata"),
    "censor_exog": Role("matrix", _matrix, "censor_exog"),
    "matching": Role("labels", None, None),
}
