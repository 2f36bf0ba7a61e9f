"""Checks of data that has several rows for a subject."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.estimation.subjects import CENSORED
from qinact.exceptions import listing
from qinact.inputs import missing, spelling
from qinact.inputs.frames import DataRows

FIXED = ("weights", "survey_strata", "groups", "censor_strata", "matching")
# Rows look like start-stop data if this share of the late entries continue the row
# above, or this share meet some censored row's end.
CONTINUING = (0.25, 0.95)
# They do too if the entries that meet such an end are this many standard deviations,
# and this many in number, beyond chance.
BEYOND_CHANCE = 5
SAME_TIME = 1e-9


def subjects(ids: pd.Series, has_entry: bool) -> Array:
    """Code each row's subject, in the order of the IDs."""
    subject = spelling.codes(ids)
    if not has_entry and subject.max() + 1 < len(subject):
        raise ValueError(
            f"id column {ids.name!r} repeats, but the rows have no start times. Write "
            "Surv(start, stop, status). If the rows are different subjects of a cluster, pass "
            "it as groups= instead."
        )
    return subject


def whole_subjects(ids: pd.Series, complete: Array, gaps: missing.Gaps) -> Array:
    """Mark the rows of subjects whose every row is complete, and warn if that drops more."""
    is_lost = ids.isin(ids[~complete].dropna()).to_numpy(bool)
    if (also := is_lost & complete).any():
        is_partly = ids.isin(ids[also]).to_numpy(bool)
        names = [name for name, mask in gaps.items() if mask[is_partly].any()]
        warn(
            "subjects dropped whole",
            "",
            f"{ids[also].nunique():,} subjects were dropped whole, because {listing(names)} is "
            "missing in only some of their rows. That selects on what happened during follow-up, "
            "which can bias the estimates. Fill the values in, as with "
            f"df.groupby({ids.name!r})[{names[0]!r}].ffill() for one that is fixed.",
        )
    return np.asarray(complete & ~is_lost)


def check_no_blank(ids: pd.Series, is_blank: Array) -> None:
    """Refuse rows of follow-up that belong to nobody."""
    if is_blank.any():
        raise ValueError(
            f"id column {ids.name!r} is missing in {is_blank.sum()} of {len(ids)} rows. Dropping "
            "them could cut other subjects' follow-up short, and turn events into censorings. "
            f"Fill it in, as with df[{ids.name!r}].ffill() if only first rows have it, or "
            "remove those rows yourself."
        )


def with_last_events(
    empty: Array, subject: Array, time: Array, outcome: Array, tolerance: float
) -> tuple[Array, Array]:
    """Give the event in a last row of no length to the row before.

    Return the outcomes, and mark the rows whose event was moved.
    """
    rows = np.flatnonzero(~empty)
    rows = rows[np.lexsort([time[rows], subject[rows]])]
    is_last = np.diff(subject[rows], append=-1) != 0
    last_of = np.full(subject.max() + 1, -1)
    last_of[subject[rows[is_last]]] = rows[is_last]
    last = last_of[subject]
    moves = empty & (outcome != CENSORED) & (last >= 0)
    moves &= np.abs(time - time[last]) <= tolerance * time
    moved = outcome.copy()
    is_open = moves & (outcome[last] == CENSORED)
    moved[last[is_open]] = outcome[is_open]
    # An event that contradicts another stays where it is, to be refused.
    return moved, moves & (moved[last] == outcome)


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
            f"They overlap by up to {-step.min(initial=0):.5g}. Each row must begin where the "
            "last ended.",
        ),
        (
            outcome[before] != CENSORED,
            "go on after the event",
            "The status must be 'censored' in every row but the last; drop rows after the event.",
        ),
        (
            step > tolerance * time[before],
            "leave a gap",
            f"The longest is {step.max(initial=0):.5g}. Each row must begin where the last ended: "
            "extend it, or end follow-up at the gap.",
        ),
    ]
    for role in (role for role in FIXED if role in given):
        for name, values in pd.DataFrame(given[role]).items():
            codes = pd.factorize(values)[0]
            fix = f"{role} must be fixed: use each subject's value at the start."
            if role == "matching":
                fix = "A life table needs each subject's value at time 0, in all of its rows."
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


def warn_of_earlier_values(
    lost: Array, earlier: Array, gaps: missing.Gaps, rows: Array, subject: Array
) -> None:
    """Warn if ``lost`` subjects, who lack a covariate at the start, have it in earlier rows."""
    is_complete = ~np.any([mask[rows[earlier]] for mask in gaps.values()], axis=0)
    if count := len(np.intersect1d(lost, subject[earlier[is_complete]])):
        warn(
            "earlier values",
            "",
            f"{count:,} subjects were dropped because {listing(gaps)} is missing in their row at "
            "the start, though an earlier row has it. If it is recorded only once, carry it "
            "forward with .groupby(id).ffill().",
        )


def warn_of_cuts(
    rows: DataRows,
    ids: Any,
    kept: pd.Index,
    times_at: Callable[[Array], Array],
    start: float | None,
) -> None:
    """Warn if a subset leaves out rows of the ``kept`` subjects that are after the start."""
    try:
        every_id = rows.at(slice(None)).take_vector(ids, "id")
    except ValueError:  # IDs were given for the chosen rows alone
        return
    is_cut = every_id.isin(kept).to_numpy(bool, copy=True)
    is_cut[rows.chosen] = False
    cut = np.flatnonzero(is_cut)
    if len(cut) and start is not None:
        with suppress(ValueError, TypeError):  # rows with no valid time count as cut
            cut = cut[~(times_at(cut) <= start)]
    if len(cut):
        warn(
            "follow-up cut",
            "",
            f"subset leaves out some of the rows of {every_id.iloc[cut].nunique():,} subjects, "
            "which cuts their follow-up short. If the rows depend on what happened to them, the "
            "estimates are biased. Choose whole subjects, as in "
            f"subset=df[{every_id.name!r}].isin(chosen).",
        )


def warn_of_split_subjects(
    entry: Array, time: Array, outcome: Array, ids: pd.Series | None
) -> None:
    """Warn if subjects, in the data's order, enter just where censored ones leave."""
    late = entry > entry.min()
    if late.sum() < BEYOND_CHANCE:
        return
    # A rounded row may end where it begins, and must not pass for its own start.
    ends = np.where((outcome == CENSORED) & (time > entry), time, np.nan)
    adjacent = np.isclose(entry[1:], ends[:-1], rtol=SAME_TIME, atol=0).sum()
    starts, counts = np.unique(entry[late], return_counts=True)
    met = np.minimum(counts, _count_at(starts, np.sort(ends))).sum()
    shares = np.array([adjacent, met]) / late.sum()
    if not (
        (shares > CONTINUING).any() or _meet_too_often(starts[counts == 1], time, outcome)
    ):
        return
    fix = "If a subject has several rows, pass id=. Without it each row is a subject"
    if ids is not None:
        fix = (
            f"Check that all of a subject's rows have the same {ids.name!r}. Otherwise each part "
            "is a subject"
        )
    warn(
        "split subjects",
        "",
        f"{shares.max():.0%} of the late entries begin just where a censored row ends, as in "
        f"start-stop data. {fix}, and the covariates are those of the row with the event, which "
        "biases the fit.",
    )


def _count_at(times: Array, ends: Array) -> Array:
    """Count the sorted ends that equal each time."""
    after = ends.searchsorted(times * (1 + SAME_TIME))
    return np.asarray(after - ends.searchsorted(times * (1 - SAME_TIME)))


def _meet_too_often(starts: Array, time: Array, outcome: Array) -> bool:
    """Say whether more of some distinct entry times are censoring times than chance allows.

    Chance is the more of two: how often they are the times of events, and how often a time
    one step of the recording away is a censoring time.
    """
    ends = np.unique(time[outcome == CENSORED])
    events = np.unique(time[outcome != CENSORED])
    met = np.count_nonzero(_count_at(starts, ends))
    if met <= BEYOND_CHANCE:
        return False
    steps = np.diff(np.unique(np.r_[starts, ends, events]))
    step = steps[steps > 4 * SAME_TIME * ends[-1]].min(initial=ends[-1])
    # The step is a difference, so it has lost digits, and only its nearest multiple counts.
    near = [
        ends.searchsorted(starts + (shift + 0.5) * step)
        - ends.searchsorted(starts + (shift - 0.5) * step)
        for shift in (-1, 1)
    ]
    as_events = (
        np.count_nonzero(_count_at(starts, events)) * len(ends) / max(len(events), 1)
    )
    chance = max(np.count_nonzero(near) / 2, as_events)
    return bool(met > chance + BEYOND_CHANCE * (1 + np.sqrt(chance)))
