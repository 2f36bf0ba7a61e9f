"""From rows to subjects: which rows are complete, in the window, and whose."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.estimation.subjects import CENSORED, EVENT
from qinact.exceptions import listing
from qinact.inputs import columns, missing, start_stop, times
from qinact.inputs.options import Options
from qinact.inputs.roles import read_times
from qinact.inputs.status import FIRST_CAUSE, read_status
from qinact.inputs.times import Clock

# With id, these roles are needed only in some of a subject's rows.
COVARIATES = ("exog", "censor_exog")


class Selection(NamedTuple):
    """The subjects that a model is about."""

    index: pd.Index
    rows: Array | slice  # the row of the data that holds each one's covariates
    outcomes: dict[str, Array]  # by role: time, status and, if it was given, entry
    names: dict[str, list[str]]  # of those columns, and of the ID
    clock: Clock
    competing: list[Any]  # status codes
    causes: list[Any]  # those that are told apart
    cause_codes: Array  # each subject's position among them, or a negative number
    n_dropped: int  # rows
    n_outside: int  # subjects whose follow-up ends by the start
    n_missing: dict[str, int]  # rows, by column
    # With id, every row in the window: whose it is, when it begins, and its position.
    spells: tuple[Array, Array, Array] | None


def select(
    read: Callable[[Array | slice], dict[str, Any]],
    gaps: dict[str, missing.Gaps],
    index: pd.Index,
    options: Options,
    *,
    ids: pd.Series | None,
    is_single: bool,
    has_entry: bool,
    is_empty: Array | bool = False,
) -> Selection:
    """Choose the subjects. ``read`` returns some rows of every role but the covariates."""
    deferred = {}
    if ids is not None:
        deferred = {role: gaps[role] for role in COVARIATES if role in gaps}
    dropped = missing.merge(gaps[role] for role in gaps if role not in deferred)
    complete = missing.complete_rows(dropped, len(index), options.missing)
    lost = missing.merge(gaps.get(role, {}) for role in ("endog", "status"))
    missing.warn_of_lost_outcomes(lost, is_empty)
    if ids is not None and not complete.all():
        if has_entry:
            is_timed = missing.has_no_gap(gaps["endog"], len(ids))
            start_stop.check_no_blank(ids, columns.is_missing(ids) & is_timed)
        complete = start_stop.whole_subjects(ids, complete, dropped)
        if not complete.any():
            raise ValueError(
                f"No rows are left to fit: every subject lacks {listing(dropped)} in some row."
            )
    rows = np.flatnonzero(complete)

    given = read(slice(None) if complete.all() else rows)
    clock = times.read_clock(options, given["endog"].dtype.kind == "m", is_single)
    time, entry = _times(given, clock, lambda which: index[rows[which]])
    outcome, competing, causes = read_status(
        given["status"], given["endog"].name, options
    )
    names: dict[str, list[str]] = {
        role: [str(given[role].name)]
        for role in ("endog", "entry", "id")
        if role in given
    }

    if causes:
        names["status"] = [str(given["status"].name)]

    # From here on, kept holds positions among the complete rows, by subject and time.
    kept = np.arange(len(rows))
    subject = kept if ids is None else start_stop.subjects(given["id"], entry is not None)
    if entry is not None and clock.has_exact_entry:
        kept, outcome = _with_follow_up(entry, time, outcome, subject, clock, names)
    n_dropped = len(index) - len(kept)
    if ids is not None and entry is not None:
        kept = start_stop.in_order(
            kept, subject, entry, time, outcome, given, clock.tolerance
        )
    elif ids is not None:
        kept = np.argsort(subject)

    is_first, is_last = _ends(subject[kept])
    n_subjects = is_last.sum()
    if entry is not None:
        order = np.argsort(kept[is_first])
        first, last = kept[is_first][order], kept[is_last][order]
        start_stop.warn_of_split_subjects(entry[first], time[last], outcome[last], ids)
        entered = np.full(len(time), -np.inf)
        entered[first] = _late(entry[first], clock)
    inside = _in_window(time[kept], is_last, clock)
    kept, earlier = kept[inside], kept[~inside]
    n_outside = int(n_subjects - _ends(subject[kept])[1].sum())

    if any(deferred.values()):
        usable, at_start = start_stop.usable(
            rows[kept], subject[kept], deferred, options.missing
        )
        if at_start:
            blanks = {
                n: m for n, m in missing.merge(deferred.values()).items() if n in at_start
            }
            start_stop.warn_of_earlier_values(
                subject[kept[~usable]], earlier, blanks, rows, subject
            )
        dropped = missing.merge([dropped, at_start])
        n_dropped += int(np.sum(~usable))
        kept = kept[usable]

    is_first, is_last = _ends(subject[kept])
    first, last = kept[is_first], kept[is_last]
    cause_codes = outcome[last] - FIRST_CAUSE
    outcomes = {
        "endog": time[last],
        "status": np.where(cause_codes < 0, outcome[last], EVENT),
    }
    if entry is not None:
        outcomes["entry"] = entered[first]
    spells = None
    if ids is not None and entry is not None:
        spells = np.cumsum(is_first) - 1, entry[kept], rows[kept]
    is_everyone = ids is None and len(first) == len(index)
    chosen = slice(None) if is_everyone else rows[first]
    return Selection(
        index=index[chosen] if ids is None else pd.Index(given["id"].iloc[first]),
        rows=chosen,
        outcomes=outcomes,
        names=names,
        clock=clock,
        competing=competing,
        causes=causes,
        cause_codes=cause_codes,
        n_dropped=n_dropped,
        n_outside=n_outside,
        n_missing={name: int(mask.sum()) for name, mask in dropped.items()},
        spells=spells,
    )


def _ends(subject: Array) -> tuple[Array, Array]:
    """Mark each subject's first row and last row."""
    changes = subject[1:] != subject[:-1]
    return np.r_[True, changes], np.r_[changes, True]


def _times(
    given: dict[str, Any], clock: Clock, labels: Callable[[Array], pd.Index]
) -> tuple[Array, Array | None]:
    values = {
        r: read_times(given[r], r, clock.scale.span)
        for r in ("endog", "entry")
        if r in given
    }
    if clock.resolution:
        for role, recorded in values.items():
            times.check_step(recorded, given[role].name, clock.resolution)
    time = values["endog"]
    entry = values.get("entry")
    if entry is None:
        return time, None
    pair = f"entry column {given['entry'].name!r}", f"time column {given['endog'].name!r}"
    if (given["entry"].dtype.kind == "m") != clock.in_days and entry.any():
        raise ValueError(
            f"Of {pair[0]} and {pair[1]}, only one holds timedeltas. Use one unit."
        )
    if (after := entry > time * (1 + clock.tolerance)).any():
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
    clock: Clock,
    names: Any,
) -> tuple[Array, Array]:
    """Return the rows that are at risk for some time, and every row's outcome."""
    empty = entry >= time * (1 - clock.tolerance)
    if clock.start is None:  # as without entry times, a subject's time of 0 is counted
        empty &= (time > 0) | (np.bincount(subject)[subject] > 1)
    if empty.all():
        raise ValueError(
            f"Entry equals {names['endog'][0]!r} in every row, so nobody is at risk."
        )
    if not empty.any():
        return np.arange(len(time)), outcome
    is_alone = empty & ~np.isin(subject, subject[~empty])
    if is_alone.any():
        fix = " If the times are rounded, pass resolution= and rounding= to keep them."
        warn(
            "never at risk",
            "",
            f"{is_alone.sum()} rows, {np.sum(outcome[is_alone] != CENSORED)} of them with an "
            f"event, were dropped because {names['entry'][0]!r} equals {names['endog'][0]!r}: "
            f"they are never at risk.{'' if clock.resolution else fix}",
        )
    moved, is_moved = start_stop.with_last_events(
        empty, subject, time, outcome, clock.tolerance
    )
    goes = is_alone | is_moved | (empty & (outcome == CENSORED))
    return np.flatnonzero(~goes), moved


def _late(entry: Array, clock: Clock) -> Array:
    """Return the entry times, with -inf for those there at the start."""
    start = (clock.start or 0) * (1 + clock.tolerance)
    latest = entry
    if not clock.has_exact_entry:
        latest = clock.latest(entry)
        # If nobody enters before the start, an entry at it is the origin, and not rounded.
        if entry.min() >= start * (1 - 2 * clock.tolerance):
            latest = np.where(entry <= start, entry, latest)
        latest = np.where(entry == 0, 0, latest)
    return np.where(latest > start, entry, -np.inf)


def _in_window(time: Array, is_last: Array, clock: Clock) -> Array:
    if (start := clock.start) is None:
        return np.ones(len(time), bool)
    time = np.where(is_last, clock.latest(time), time)
    if not (inside := time > start * (1 + clock.tolerance)).any():
        raise ValueError(
            f"Nobody is followed past start={start:g}: the last time is {time.max():g}. Check "
            "its unit, or choose an earlier start."
        )
    return np.asarray(inside)
