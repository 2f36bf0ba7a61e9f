"""Times that were recorded to a step: where they lie within it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qinact.common.linalg import Array, column_lengths, pieces, row_key, weighted_gram
from qinact.estimation.subjects import CENSORED, Subjects

# At a visit, only an event lies in an interval: entries and censorings are exact.
VISIT = "visit"
# Where the true time's interval begins, in steps from the recorded time.
ROUNDINGS = {"down": 0.0, "up": -1.0, "nearest": -0.5, VISIT: -1.0}
# Multiples of the golden ratio fill an interval evenly, however many are taken.
GOLDEN = (5**0.5 - 1) / 2
# A time of 0 that was rounded up is exact. It gets this share of a step.
NARROWEST = 1e-6
# What happens at one visit is put in order within a few times this share of a step.
MOMENT = 1e-4
# A key sorts those who enter into this many kinds, of about equal size.
N_KINDS = 5


def limits(recorded: Array, step: float, rounding: str) -> tuple[Array, Array]:
    """Return the interval in which each true time lies."""
    lower = (np.round(recorded / step) + ROUNDINGS[rounding]) * step
    return np.maximum(lower, 0), np.maximum(lower + step, NARROWEST * step)


def spread(
    subjects: Subjects,
    step: float,
    rounding: str,
    key: Array | None = None,
    keeps_time_at_risk: bool = True,
) -> Subjects:
    """Place the subjects within their intervals, for the models of censoring and entry.

    Events sit in the middle, and tied censorings and entries are spread evenly. The
    regression itself averages over each event's whole interval. Ties are taken in order
    of ``key``, if there is one, and then of their other values. Only a fit from before 0.4.0
    does without ``keeps_time_at_risk``.
    """
    s = subjects
    if rounding == VISIT:
        return _between_visits(s, step)
    intervals = np.array(limits(s.time, step, rounding))
    lower, upper = np.maximum(intervals[0], s.start), intervals[1]
    place = np.full(len(s), 0.5)
    lost = np.flatnonzero(s.outcome == CENSORED)
    keys = [] if key is None else [key[lost]]
    lost = lost[np.lexsort([*keys, s.time[lost], s.strata[lost]])]
    place[lost] = _evenly(s.strata[lost], np.round((s.time[lost] - s.start) / step))
    time = lower + place * (upper - lower)

    entry = s.entry
    spells = s.spells
    if entry is not None:
        late = np.flatnonzero(entry > -np.inf)
        keys = [s.rows[late]] if spells is not None else []
        keys += [row_key(a[late]) for a in (s.weights, s.censor_exog) if a is not None]
        keys += [row_key(s.exog(late)) if key is None else key[late]]
        keys += [entry[late], s.strata[late]]
        late = late[np.lexsort(keys)]
        entry = entry.copy()
        cells = np.round((entry[late] - s.start) / step)
        first, last = limits(entry[late], step, rounding)
        is_brief = (last == upper[late]) & keeps_time_at_risk
        place = _places_of_entries(s, late, cells, is_brief, key)
        within = first + place * (np.minimum(last, time[late]) - first)
        entry[late] = np.where(within > s.start, within, -np.inf)
    if spells is not None:  # a value counts from the start of its interval
        spells = spells._replace(begin=limits(spells.begin, step, rounding)[0])
    return replace(s, time=time, entry=entry, spells=spells, intervals=intervals)


def _places_of_entries(
    s: Subjects, late: Array, cells: Array, is_brief: Array, key: Array | None
) -> Array:
    """Return how far into its step, or toward its exit in that step, each entry lies.

    On average, recorded times differ by just as much as true ones. So those who enter and leave
    in one step must add no time at risk, since the others' recorded times already hold theirs.
    A censored one enters just as it leaves. Events need some time, so they take the first places.
    With a key, they take them from those whose key is like their own.
    """
    strata = s.strata[late]
    place = np.empty(len(late))
    for kind in (is_brief, ~is_brief):
        place[kind] = _evenly(strata[kind], cells[kind])
    is_lost = is_brief & (s.outcome[late] == CENSORED)
    kinds: Array = np.zeros(len(late))
    if key is not None and len(late):
        cuts = np.quantile(key[late], np.arange(1, N_KINDS) / N_KINDS, method="lower")
        kinds = cuts.searchsorted(key[late])
    runs = np.cumsum(_is_new(strata, cells) | _is_new(strata, kinds)) - 1
    weights = s.sampling_weights[late]
    events, stayers = (
        np.bincount(runs, weights * m) for m in (is_brief & ~is_lost, ~is_brief)
    )
    taken = np.where(is_brief, 0, events[runs] / (events + stayers + 1e-300)[runs])
    return np.where(is_lost, 1 - MOMENT, taken + (1 - taken) * place)


def _between_visits(s: Subjects, step: float) -> Subjects:
    """Place the events before the visits that found them, and all else on a visit.

    Breslow's baseline is biased by heavy ties. So for a Cox model, a visit's censorings come
    one by one just after it, and its entries and new covariates just after those.
    """
    moment = 0.0 if s.censor_exog is None else MOMENT * step

    def on_visit(times: Array, moments: Array | float) -> Array:
        return np.asarray(np.round(times / step) * step + moments * moment)

    intervals = np.array(limits(s.time, step, VISIT))
    time = (np.maximum(intervals[0], s.start) + intervals[1]) / 2
    lost = np.flatnonzero(s.outcome == CENSORED)
    lost = lost[np.lexsort([s.time[lost], s.strata[lost]])]
    place = _evenly(s.strata[lost], np.round((s.time[lost] - s.start) / step))
    time[lost] = on_visit(s.time[lost], 1 + place)
    intervals[:, lost] = time[lost], time[lost] + NARROWEST * step
    return replace(
        s,
        time=time,
        entry=None if s.entry is None else on_visit(s.entry, 2),
        spells=s.spells and s.spells._replace(begin=on_visit(s.spells.begin, 2)),
        intervals=intervals,
    )


def key_without_coding(s: Subjects, t0: float) -> Array:
    """Return a number that tells the design's rows apart, however its terms are coded.

    It is the least-squares prediction of the time up to t0, among those in the window.
    """
    x = s.design
    inside = s.in_window(t0)
    used = s.rows[inside]
    is_used = np.zeros(len(x))
    time = np.zeros(len(x))
    is_used[used] = 1
    time[used] = np.minimum(s.time[inside], t0)
    time[used] -= time[used].mean()
    centre = is_used @ x / len(used)
    squares = sum(weighted_gram(x[rows] - centre, is_used[rows]) for rows in pieces(x))
    scale = np.sqrt(np.diag(squares)) + 1e-10 * column_lengths(x)
    unit = squares / np.outer(scale, scale)
    slopes = np.linalg.lstsq(unit, time @ x / scale, rcond=1e-10)[0] / scale
    key = np.zeros(len(x))
    for column, slope in zip(x.T, slopes, strict=True):  # so that equal rows tie exactly
        key += column * slope
    return np.asarray(key[s.rows])


def _evenly(strata: Array, cells: Array) -> Array:
    """Return a place in (0, 1) for each row, even within each run of equal rows."""
    is_new = _is_new(strata, cells)
    rank = np.arange(len(cells)) - np.flatnonzero(is_new)[np.cumsum(is_new) - 1]
    return np.asarray((rank * GOLDEN + cells * 2**0.5 + 1 / np.pi) % 1)


def _is_new(strata: Array, cells: Array) -> Array:
    return (np.diff(strata, prepend=-1) != 0) | (np.diff(cells, prepend=np.nan) != 0)
