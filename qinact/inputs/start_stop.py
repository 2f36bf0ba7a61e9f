"""Checks of data that has several rows for a subject."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from qinact.estimation.subjects import CENSORED
from qinact.exceptions import listing, warn
from qinact.inputs import columns, missing
from qinact.linalg import Array

FIXED = ("weights", "groups", "censor_strata")
# Rows look like start-stop data if this share of the late entries continue the row
# above, or this share meet some censored row's end.
CONTINUING = (0.25, 0.95)


def subjects(ids: pd.Series, has_entry: bool) -> Array:
    """Code each row's subject, in the order of the IDs."""
    subject = columns.codes(ids)
    if not has_entry and subject.max() + 1 < len(subject):
        raise ValueError(
            f"id column {ids.name!r} repeats, but the rows have no start times. Write "
            "Surv(start, stop, status). If the rows are different subjects of a cluster, pass "
            "it as groups= instead."
        )
    return subject


def in_order(
    rows: Array,
    subject: Array,
    entry: Array,
    time: Array,
    outcome: Array,
    given: dict[str, Any],
    tolerance: float,
) -> Array:
    """Sort rows by subject and time, and refuse those that do not make one follow-up."""
    rows = rows[
        np.lexsort([outcome[rows] != CENSORED, time[rows], entry[rows], subject[rows]])
    ]
    same = subject[rows[1:]] == subject[rows[:-1]]
    before, after = rows[:-1][same], rows[1:][same]
    step = entry[after] - time[before]
    faults = [
        (
            step < -tolerance * time[before],
            "overlap",
            "Each row must begin where the last ended.",
        ),
        (
            outcome[before] != CENSORED,
            "go on after the event",
            "The status must be 'censored' in every row but the last; drop rows after the event.",
        ),
        (
            step > tolerance * time[before],
            "leave a gap",
            "Each row must begin where the last ended: extend it, or end follow-up at the gap.",
        ),
    ]
    for role in (role for role in FIXED if role in given):
        for name, values in pd.DataFrame(given[role]).items():
            codes = pd.factorize(values)[0]
            fix = f"{role} must be fixed: use each subject's value at the start."
            faults.append((codes[before] != codes[after], f"differ in {name!r}", fix))
    for is_wrong, what, fix in faults:
        if is_wrong.any():
            who = given["id"].iloc[before[is_wrong]].unique()
            raise ValueError(
                f"The rows of {len(who)} subjects {what}: {given['id'].name} "
                f"{listing(who, 5)}. {fix}"
            )
    return rows


def usable(
    rows: Array, subject: Array, gaps: dict[str, missing.Gaps], option: str
) -> tuple[Array, missing.Gaps]:
    """Mark the rows of subjects whose first row is complete. Return those rows' gaps too."""
    is_first = np.r_[True, subject[1:] != subject[:-1]]
    merged = missing.merge(gaps.values())
    at_start = {name: mask[rows[is_first]] for name, mask in merged.items()}
    complete = missing.complete_rows(at_start, int(is_first.sum()), option)
    complete = complete[np.cumsum(is_first) - 1]
    for name, mask in gaps.get("censor_exog", {}).items():
        if count := int(mask[rows[complete]].sum()):
            raise ValueError(
                f"Column {name!r}, which the censoring model reads in every row, is missing in "
                f"{count} later rows. Dropping those subjects would select on the future. Carry "
                f"the last value forward: df.groupby(id)[{name!r}].ffill()."
            )
    first = np.zeros(len(next(iter(merged.values()))), bool)
    first[rows[is_first]] = True
    return complete, {
        name: mask & first for name, mask in merged.items() if at_start[name].any()
    }


def warn_of_missing_id(entry: Array, time: Array, outcome: Array) -> None:
    """Warn if many rows begin just where a censored one ends."""
    late = entry > entry.min()
    ends = np.where(outcome == CENSORED, time, np.nan)
    if late.sum() < 5:
        return
    adjacent = np.isclose(entry[1:], ends[:-1], rtol=1e-9, atol=0).sum()
    starts, counts = np.unique(entry[late], return_counts=True)
    ends = np.sort(ends)
    met = ends.searchsorted(starts * (1 + 1e-9)) - ends.searchsorted(starts * (1 - 1e-9))
    shares = np.array([adjacent, np.minimum(counts, met).sum()]) / late.sum()
    if (shares > CONTINUING).any():
        warn(
            f"{shares.max():.0%} of the late entries begin just where a censored row ends, as in "
            "start-stop data. If a subject has several rows, pass id=. Without it each row is a "
            "subject, and the covariates are those of the row with the event, which biases the fit."
        )
