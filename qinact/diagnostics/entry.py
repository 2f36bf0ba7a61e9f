"""Under delayed entry, whether enough subjects are at risk throughout the window."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qinact.estimation.fitting import effective_size
from qinact.estimation.linalg import Array
from qinact.estimation.subjects import CENSORED, Subjects

# A risk set is thin below this many subjects, or this share of the largest.
THIN = (10, 0.02)
# Weights are too uneven if the events are worth less than this share of their number.
EFFECTIVE_SHARE = 0.25
# A level is warned of if it is unobserved for this share of the window; the highest or
# lowest fifth of a number, for the second.
UNOBSERVED = (0.02, 0.1)


def empty_stretches(s: Subjects, rows: Array, t0: float) -> Array:
    """Return the (stretches, 2) limits of the times before t0 when none of these is at risk."""
    assert s.entry is not None
    rows = rows[s.entry[rows] < s.before(t0)]
    rows = rows[np.argsort(s.entry[rows])]
    reach = np.maximum.accumulate(np.r_[s.start, s.time[rows]])
    entry, censored = s.entry[rows], s.time[rows][s.outcome[rows] == CENSORED]
    # If all leave just as others enter, only a censoring lets the curve of survival go on.
    is_ended = entry == reach[:-1]
    is_ended[is_ended] = ~np.isin(entry[is_ended], censored)
    is_empty = np.r_[(entry > reach[:-1]) | is_ended, reach[-1] < s.before(t0)]
    return np.asarray(np.column_stack([reach, np.r_[entry, t0]])[is_empty])


def _strata(s: Subjects) -> list[Array]:
    return np.split(np.arange(len(s)), np.flatnonzero(np.diff(s.strata)) + 1)


def check_someone_at_risk(
    s: Subjects, t0: float, labels: list[str], step: float | None
) -> None:
    """Refuse a window in which, for a while, nobody in some stratum is at risk."""
    if s.entry is None or not (len(s.late(t0)) or (s.entry > -np.inf).all()):
        return
    found = [
        (rows[0], gap) for rows in _strata(s) for gap in empty_stretches(s, rows, t0)
    ]
    if not found:
        return
    row, (begin, end) = found[0]
    where = f" in stratum {labels[s.strata[row]]}" if labels else ""
    more = f", or in {len(found) - 1} more stretches" if len(found) > 1 else ""
    # The longest stretch that is free of gaps.
    gaps = np.array(
        sorted([(s.start, s.start), *(tuple(gap) for _, gap in found), (t0, t0)])
    )
    starts, stops = np.maximum.accumulate(gaps[:-1, 1]), gaps[1:, 0]
    first, last = (each[np.argmax(stops - starts)] for each in (starts, stops))
    if step:
        first, last = (
            np.ceil(first / step - 1e-9) * step,
            np.floor(last / step + 1e-9) * step,
        )
    fixes = [f"start={first:.12g} or later"] * bool(first > s.start)
    fixes += [f"t0={last:.12g} or earlier"] * bool(last < t0)
    fix = (
        f"Pass {' and '.join(fixes)}"
        if first < last
        else "Choose a window that all cover"
    )
    raise ValueError(
        f"Nobody is at risk{where} between {begin:.6g} and {end:.6g}{more}, so events in the "
        f"window from {s.start:g} to t0={t0:g} cannot all be seen. {fix}."
    )


def risk_set_sizes(s: Subjects, rows: Array, t0: float) -> tuple[Array, Array]:
    """Return the times when the risk set is smallest or largest, and its sizes then."""
    time = np.sort(s.time[rows])
    entry = np.empty(0) if s.entry is None else np.sort(s.entry[rows])
    end = min(s.before(t0), time[-1])
    times = np.r_[entry[(entry > -np.inf) & (entry < end)], end]
    waiting = len(entry) - entry.searchsorted(times)
    return times, np.asarray(len(time) - time.searchsorted(times) - waiting)


def smallest_risk_set(s: Subjects, t0: float) -> int:
    """Return the fewest subjects at risk in any stratum, at any time in the window."""
    return int(min(risk_set_sizes(s, rows, t0)[1].min() for rows in _strata(s)))


def doubts(
    s: Subjects, weights: Array, t0: float, labels: list[str], levels: dict[str, Array]
) -> Iterator[str]:
    """Yield the doubts about delayed entry. ``weights`` are those of the counted events."""
    thin = []
    for rows in _strata(s):
        times, sizes = risk_set_sizes(s, rows, t0)
        is_thin = (sizes < max(THIN[0], THIN[1] * sizes.max()))[:-1]
        if is_thin.any():
            early = np.flatnonzero(is_thin[: sizes.argmax() + 1])
            fix = (
                f"a start after {times[early[-1]]:.6g}" if len(early) else "an earlier t0"
            )
            where = f" in stratum {labels[s.strata[rows[0]]]}" if labels else ""
            thin.append((sizes[:-1].min(), times[sizes[:-1].argmin()], where, fix))
    if thin:
        size, time, where, fix = min(thin)
        yield (
            f"The risk set is thin: only {size} subjects{where} are at risk at {time:.6g}. An "
            f"event there stands for many, so estimates and errors are unstable. Choose {fix}."
        )
    if len(weights) and (size := effective_size(weights)) < EFFECTIVE_SHARE * len(
        weights
    ):
        yield (
            f"The weights are so uneven that the {len(weights):,} events by t0={t0:g} are worth "
            f"only {size:.1f} effective events. Narrow the window, transform a skewed covariate, "
            "or simplify the censoring model."
        )
    unobserved = []
    for name, rows in levels.items():
        gaps = empty_stretches(s, rows, t0)
        if np.diff(gaps).sum() > UNOBSERVED["fifth" in name] * (t0 - s.start):
            begin, end = gaps[np.diff(gaps).argmax()]
            unobserved.append(f"{name} between {begin:.6g} and {end:.6g}")
    if unobserved:
        more = f"; and {len(unobserved) - 3} more" if len(unobserved) > 3 else ""
        yield (
            f"Some subjects are not observed over the whole window. Nobody is at risk with "
            f"{'; with '.join(unobserved[:3])}{more}. Their events at those times cannot be "
            "seen, so the estimates are biased. Narrow the window with start= and t0=."
        )


def covariate_levels(
    x: Array, names: list[str], terms: dict[str, list[int]]
) -> dict[str, Array]:
    """Return the rows of each level of the design, and of each number's outer fifths."""
    levels: dict[str, Array] = {}
    for term, own in terms.items():
        values = x[:, own]
        if ((values == 0) | (values == 1)).all():
            groups = {f"{names[j]} = 1": x[:, j] == 1 for j in own}
            groups[
                f"{names[own[0]]} = 0"
                if len(own) == 1
                else f"the reference level of {term}"
            ] = ~values.any(axis=1)
        elif len(own) == 1:
            low, high = np.quantile(values, [0.2, 0.8])
            groups = {
                f"the lowest fifth of {term}": values[:, 0] <= low,
                f"the highest fifth of {term}": values[:, 0] >= high,
            }
        else:
            continue
        levels |= {
            name: np.flatnonzero(rows)
            for name, rows in groups.items()
            if 0 < rows.sum() < len(x)
        }
    return levels
