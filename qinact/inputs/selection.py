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
    deferred = {
        role: gaps[role] for role in COVARIATES if role in gaps and ids is not None
    }
    dropped = missing.merge(gaps[role] for role in gaps if role not in deferred)
    complete = missing.complete_rows(dropped, len(index), options.missing)
    missing.warn_of_lost_outcomes(gaps["endog"], gaps.get("status", {}), is_empty)
    if ids is not None and not complete.all():
        complete = _of_whole_subjects(complete, ids, gaps["endog"], dropped, has_entry)
    rows = np.flatnonzero(complete)

    given = read(slice(None) if complete.all() else rows)
    clock = times.read_clock(options, given["endog"].dtype.kind == "m", is_single)
    time, entry = _times(given, clock, lambda which: index[rows[which]])
    outcome, competing, causes = read_status(
        given["status"], given["endog"].name, options
    )
    named = ["endog", "entry", "id", *(["status"] if causes else [])]
    names = {role: [str(given[role].name)] for role in named if role in given}

    # From here on, positions are among the complete rows.
    subject = at_risk = np.arange(len(rows))
    if ids is not None:
        subject = start_stop.subjects(given["id"], entry is not None)
    if entry is not None and clock.has_exact_entry:
        at_risk, outcome = _with_follow_up(entry, time, outcome, subject, clock, names)
    follow_up = _FollowUp(subject, entry, time, outcome, clock)
    ordered = at_risk if ids is None else follow_up.in_order(at_risk, given)
    entered = follow_up.entries(ordered, ids)
    is_inside = _in_window(time[ordered], clock)
    inside, earlier = ordered[is_inside], ordered[~is_inside]
    kept, at_start = _with_covariates(inside, earlier, rows, subject, deferred, options)

    is_first, is_last = _ends(subject[kept])
    first, last = kept[is_first], kept[is_last]
    cause_codes = outcome[last] - FIRST_CAUSE
    outcomes = {
        "endog": time[last],
        "status": np.where(cause_codes < 0, outcome[last], EVENT),
    }
    if entered is not None:
        outcomes["entry"] = entered[first]
    spells = None
    if ids is not None and entry is not None:
        spells = np.cumsum(is_first) - 1, entry[kept], rows[kept]
    chosen = slice(None) if ids is None and len(first) == len(index) else rows[first]
    n_missing = {
        n: int(mask.sum()) for n, mask in missing.merge([dropped, at_start]).items()
    }
    return Selection(
        index=index[chosen] if ids is None else pd.Index(given["id"].iloc[first]),
        rows=chosen,
        outcomes=outcomes,
        names=names,
        clock=clock,
        competing=competing,
        causes=causes,
        cause_codes=cause_codes,
        n_dropped=len(index) - len(at_risk) + len(inside) - len(kept),
        n_outside=int(_ends(subject[ordered])[1].sum() - _ends(subject[inside])[1].sum()),
        n_missing=n_missing,
        spells=spells,
    )


def _of_whole_subjects(
    complete: Array,
    ids: pd.Series,
    untimed: missing.Gaps,
    dropped: missing.Gaps,
    has_entry: bool,
) -> Array:
    """Mark the rows of the subjects who lack no value in any."""
    if has_entry:
        is_timed = missing.has_no_gap(untimed, len(ids))
        start_stop.check_no_blank(ids, columns.is_missing(ids) & is_timed)
    if not (whole := start_stop.whole_subjects(ids, complete, dropped)).any():
        raise ValueError(
            f"No rows are left to fit: every subject lacks {listing(dropped)} in some row."
        )
    return whole


class _FollowUp(NamedTuple):
    """Whose each complete row is, when it begins and ends, and how."""

    subject: Array
    entry: Array | None
    time: Array
    outcome: Array
    clock: Clock

    def in_order(self, rows: Array, given: dict[str, Any]) -> Array:
        """Sort some rows by subject and time."""
        subject, entry, time, outcome, clock = self
        if entry is None:
            return np.argsort(subject)
        return start_stop.in_order(
            rows, subject, entry, time, outcome, given, clock.tolerance
        )

    def entries(self, ordered: Array, ids: pd.Series | None) -> Array | None:
        """Return, in each subject's first row, when it entered if that was late."""
        subject, entry, time, outcome, clock = self
        if entry is None:
            return None
        is_first, is_last = _ends(subject[ordered])
        as_given = np.argsort(ordered[is_first])
        first, last = ordered[is_first][as_given], ordered[is_last][as_given]
        start_stop.warn_of_split_subjects(entry[first], time[last], outcome[last], ids)
        entered = np.full(len(time), -np.inf)
        entered[first] = _late(entry[first], clock)
        if not clock.has_exact_entry:
            has_event, is_late = outcome[last] != CENSORED, entered[first] > -np.inf
            times.check_entries_at_origin(
                entry[first], time[last], has_event, is_late, clock
            )
        return entered


def _with_covariates(
    inside: Array,
    earlier: Array,
    rows: Array,
    subject: Array,
    deferred: dict[str, missing.Gaps],
    options: Options,
) -> tuple[Array, missing.Gaps]:
    """Keep the subjects who have the covariates that they need, and return the others' gaps."""
    if not any(deferred.values()):
        return inside, {}
    usable, at_start = start_stop.usable(
        rows[inside], subject[inside], deferred, options.missing
    )
    if at_start:
        blanks = {
            n: m for n, m in missing.merge(deferred.values()).items() if n in at_start
        }
        start_stop.warn_of_earlier_values(
            subject[inside[~usable]], earlier, blanks, rows, subject
        )
    return inside[usable], at_start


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


def _in_window(time: Array, clock: Clock) -> Array:
    """Mark the rows that may last past the start, so that no later change is read as of then."""
    if (start := clock.start) is None:
        return np.ones(len(time), bool)
    time = clock.latest(time)
    if not (inside := time > start * (1 + clock.tolerance)).any():
        raise ValueError(
            f"Nobody is followed past start={start:g}: the last time is {time.max():g}. Check "
            "its unit, or choose an earlier start."
        )
    return np.asarray(inside)
