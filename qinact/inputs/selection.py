"""From rows to subjects: which rows are complete, in the window, and whose."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.estimation.linalg import Array
from qinact.estimation.rounding import limits
from qinact.estimation.subjects import CENSORED, TIME_TOLERANCE
from qinact.exceptions import listing, warn
from qinact.inputs import missing, start_stop, times
from qinact.inputs.roles import read_times
from qinact.inputs.status import read_status

# With id, these roles are needed only in some of a subject's rows.
COVARIATES = ("exog", "censor_exog")
# Times that came as float32 tie within two units of their last place.
SINGLE_TOLERANCE = 2.0**-22


class Selection(NamedTuple):
    """The subjects that a model is about."""

    index: pd.Index
    rows: Array | slice  # the row of the data that holds each one's covariates
    outcomes: dict[str, Array]  # by role: time, status and, if it was given, entry
    names: dict[str, list[str]]  # of those columns, and of the ID
    facts: dict[str, Any]  # fields of the Description
    # With id, every row in the window: whose it is, when it begins, and its position.
    spells: tuple[Array, Array, Array] | None


def select(
    read: Callable[[Array | slice], dict[str, Any]],
    gaps: dict[str, missing.Gaps],
    index: pd.Index,
    options: Mapping[str, Any],
    *,
    ids: pd.Series | None,
    is_single: bool,
    is_empty: Array | bool = False,
) -> Selection:
    """Choose the subjects. ``read`` returns some rows of every role but the covariates."""
    deferred = {r: gaps.pop(r) for r in COVARIATES if r in gaps and ids is not None}
    dropped = missing.merge(gaps.values())
    complete = missing.complete_rows(dropped, len(index), options["missing"])
    lost = missing.merge(gaps.get(role, {}) for role in ("endog", "status"))
    missing.warn_of_lost_outcomes(lost, is_empty)
    # A subject goes whole, or would have a gap.
    if ids is not None and not complete.all():
        complete &= ~ids.isin(ids[~complete].dropna()).to_numpy(bool)
    rows = np.flatnonzero(complete)
    given = read(slice(None) if complete.all() else rows)
    facts = times.options(options, given["endog"].dtype.kind == "m")
    facts["tolerance"] = SINGLE_TOLERANCE if is_single else TIME_TOLERANCE
    time, entry = _times(given, facts, lambda which: index[rows[which]])
    outcome = read_status(
        given["status"], given["endog"].name, options["cause"], options["censored"]
    )
    names: dict[str, list[str]] = {
        r: [str(given[r].name)] for r in ("endog", "entry", "id") if r in given
    }

    kept = np.arange(len(rows))
    subject = kept if ids is None else start_stop.subjects(given["id"], entry is not None)
    if entry is not None and not facts["resolution"]:
        kept = _with_follow_up(entry, time, outcome, subject, facts, names)
    n_dropped = len(index) - len(kept)
    if ids is not None and entry is not None:
        kept = start_stop.in_order(
            kept, subject, entry, time, outcome, given, facts["tolerance"]
        )
    elif ids is not None:
        kept = np.argsort(subject)
    elif entry is not None:
        start_stop.warn_of_missing_id(entry[kept], time[kept], outcome[kept])
    is_first, is_last = _ends(subject[kept])
    if entry is not None:
        entered = np.full(len(time), -np.inf)
        entered[kept[is_first]] = _late(entry[kept[is_first]], facts)
    kept = kept[_in_window(time[kept], is_last, facts)]
    n_outside = int(is_last.sum() - _ends(subject[kept])[1].sum())

    if any(deferred.values()):
        usable, counts = start_stop.usable(
            rows[kept], subject[kept], deferred, options["missing"]
        )
        dropped, n_dropped = (
            missing.merge([dropped, counts]),
            n_dropped + int(np.sum(~usable)),
        )
        kept = kept[usable]
    is_first, is_last = _ends(subject[kept])
    first, last = kept[is_first], kept[is_last]
    outcomes = {"endog": time[last], "status": outcome[last]}
    if entry is not None:
        outcomes["entry"] = entered[first]
    facts |= {"n_dropped": n_dropped, "n_outside": n_outside}
    facts["n_missing"] = {name: int(mask.sum()) for name, mask in dropped.items()}
    if ids is None:
        chosen = slice(None) if len(first) == len(index) else rows[first]
        return Selection(index[chosen], chosen, outcomes, names, facts, None)
    spells = None if entry is None else (np.cumsum(is_first) - 1, entry[kept], rows[kept])
    return Selection(
        pd.Index(given["id"].iloc[first]), rows[first], outcomes, names, facts, spells
    )


def _ends(subject: Array) -> tuple[Array, Array]:
    """Mark each subject's first row and last row."""
    changes = subject[1:] != subject[:-1]
    return np.r_[True, changes], np.r_[changes, True]


def _times(
    given: dict[str, Any], facts: dict[str, Any], labels: Callable[[Array], pd.Index]
) -> tuple[Array, Array | None]:
    values = {r: read_times(given[r], r) for r in ("endog", "entry") if r in given}
    if facts["resolution"]:
        for role, own in values.items():
            times.check_step(own, given[role].name, facts["resolution"])
    time, entry = values["endog"], values.get("entry")
    if entry is None:
        return time, None
    pair = f"entry column {given['entry'].name!r}", f"time column {given['endog'].name!r}"
    if (given["entry"].dtype.kind == "m") != facts["in_days"] and entry.any():
        raise ValueError(
            f"Of {pair[0]} and {pair[1]}, only one holds timedeltas. Use one unit."
        )
    if (after := entry > time * (1 + facts["tolerance"])).any():
        raise ValueError(
            f"The {pair[0]} is after the {pair[1]} in {after.sum()} of {len(time)} rows: "
            f"{listing(labels(after), 5)}. Both must count from the same origin, so on the age "
            "scale write Surv(age, age + years, status). Correct those rows or leave them out."
        )
    return time, entry


def _with_follow_up(
    entry: Array,
    time: Array,
    outcome: Array,
    subject: Array,
    facts: dict[str, Any],
    names: Any,
) -> Array:
    """Return the rows that are at risk for some time, and warn of the others."""
    empty = entry >= time * (1 - facts["tolerance"])
    if facts["start"] is None:  # as without entry times, a subject's time of 0 is counted
        empty &= (time > 0) | (np.bincount(subject)[subject] > 1)
    if empty.all():
        raise ValueError(
            f"Entry equals {names['endog'][0]!r} in every row, so nobody is at risk."
        )
    if empty.any():
        warn(
            f"{empty.sum()} rows, {np.sum(outcome[empty] != CENSORED)} of them with an event, were "
            f"dropped because {names['entry'][0]!r} equals {names['endog'][0]!r}: they are never "
            "at risk. If the times are rounded, pass resolution= and rounding= to keep them."
        )
    return np.flatnonzero(~empty)


def _late(entry: Array, facts: dict[str, Any]) -> Array:
    """Return the entry times, with -inf for those there at the start."""
    start, latest = (facts["start"] or 0) * (1 + facts["tolerance"]), entry
    if facts["resolution"]:
        latest = limits(entry, facts["resolution"], facts["rounding"])[1]
        # If nobody enters before the start, an entry at it is the origin, and not rounded.
        if entry.min() >= start * (1 - 2 * facts["tolerance"]):
            latest = np.where(entry <= start, entry, latest)
        latest = np.where(entry == 0, 0, latest)
    return np.where(latest > start, entry, -np.inf)


def _in_window(time: Array, is_last: Array, facts: dict[str, Any]) -> Array | slice:
    if (start := facts["start"]) is None:
        return slice(None)
    if facts["resolution"]:
        time = np.where(
            is_last, limits(time, facts["resolution"], facts["rounding"])[1], time
        )
    if not (inside := time > start * (1 + facts["tolerance"])).any():
        raise ValueError(
            f"Nobody is followed past start={start:g}: the last time is {time.max():g}. Check "
            "its unit, or choose an earlier start."
        )
    return np.asarray(inside)
