"""Which rows lack a value that the model uses, and what is done about them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs import columns
from qinact.inputs.arguments import choice

# For each column, the rows that it makes incomplete.
Gaps = dict[str, Array]

# Losing more than this share of the rows to a blank time or status is warned of.
FEW_ROWS = 0.03


def of_columns(values: pd.Series | pd.DataFrame) -> Gaps:
    """Return the gaps of columns that are used as they are."""
    named = [(values.name, values)] if isinstance(values, pd.Series) else values.items()
    masks = {str(name): columns.is_missing(column) for name, column in named}
    return {name: mask for name, mask in masks.items() if mask.any()}


def merge(several: Iterable[Gaps]) -> Gaps:
    """Combine gaps, column by column."""
    out: Gaps = {}
    for name, mask in (item for gaps in several for item in gaps.items()):
        out[name] = out[name] | mask if name in out else mask
    return out


def has_no_gap(gaps: Gaps, n_rows: int) -> Array:
    """Mark the rows in which nothing is missing."""
    return np.asarray(~np.any([np.zeros(n_rows, bool), *gaps.values()], axis=0))


def complete_rows(gaps: Gaps, n_rows: int, missing: str) -> Array:
    """Mark the rows that have every value. Raise, unless missing ones are dropped."""
    choice("missing", missing, ["none", "drop", "raise"])
    complete = np.ones(n_rows, bool)
    for name, absent in gaps.items():
        if absent.any() and (missing != "drop" or absent.all()):
            fix = "" if absent.all() else ", or pass missing='drop' to drop those rows"
            raise ValueError(
                f"Column {name!r} is missing in {absent.sum()} of {n_rows} rows. Fill it in{fix}."
            )
        complete &= ~absent
    if not complete.any():
        raise ValueError(
            "No rows are left to fit: the data or subset is empty, or every row has "
            "a missing value in some column that the model uses."
        )
    return complete


def warn_of_lost_outcomes(time: Gaps, status: Gaps, is_empty: Array | bool) -> None:
    """Warn if blank times or statuses remove many rows, other than wholly empty ones."""
    if not (outcome := merge([time, status])):
        return
    lost = np.any(list(outcome.values()), axis=0) & ~np.asarray(is_empty)
    if lost.mean() <= FEW_ROWS:
        return
    what = "the time or status"
    fix = "Give them their last follow-up, as in Surv(died.fillna(last), died.notna())"
    if np.mean(has_no_gap(time, len(lost))[lost]) > 0.5:
        name = max(status, key=lambda name: status[name].sum())
        what = "the status"
        fix = f"Say in the status that a blank is no event, as in {name}.notna() & (...)"
    warn(
        "missing outcomes",
        "",
        f"{lost.sum():,} of {len(lost):,} rows were dropped because {what} is missing, in "
        f"{listing(outcome)}. If it is blank for those who had no event, this removes the "
        f"survivors and biases the fit. {fix}, or pass censored=np.nan for a blank cause.",
    )
