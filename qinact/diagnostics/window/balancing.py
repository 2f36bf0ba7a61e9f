"""Where balanced weights fail, and a narrower window in which they don't."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.diagnostics.window import narrowing
from qinact.diagnostics.window.census import Stretch, thin_stretches
from qinact.diagnostics.window.kinds_of_subject import Kinds
from qinact.estimation.quantiles import effective_size
from qinact.estimation.subjects import EVENT, Subjects
from qinact.estimation.weights.balance import Balance
from qinact.exceptions import NotEstimableError
from qinact.study import Study

# Past this imbalance, in standard deviations, intervals cover too seldom.
IMBALANCE = 0.02
# Weights are too uneven if the events are worth less than this share of their number.
EFFECTIVE_SHARE = 0.25
# Most samples have none of some possible events, if they are expected this often in all.
RARE_EVENTS = 0.5
# If those hold over this share of a slope's variance, its standard error is too small.
RARE_SHARE = 0.5
# One subject's value is extreme if it holds over this share of a number's variance.
EXTREME_SHARE = 0.5
# A window that fails is trimmed by these shares of its length, one after another.
TRIMS = (0.02, 0.02, 0.04, 0.04, 0.08, 0.08, 0.12, 0.12)


class Tail(NamedTuple):
    """An end of a covariate, whose few subjects at risk each stand for too many."""

    stretch: Stretch
    rare_share: float


def unbalanced(kinds: Kinds, balance: Balance) -> list[Stretch]:
    """List each run of bins that stay unbalanced, with the subgroup that it most lacks."""
    imbalances = np.array([balance.imbalance(each.theta) for each in balance.bins])
    failed = np.flatnonzero(imbalances > IMBALANCE)
    stretches = []
    for run in np.split(failed, np.flatnonzero(np.diff(failed) > 1) + 1):
        if len(run):
            worst = balance.bins[run[imbalances[run].argmax()]]
            who = _most_tilted(kinds, balance, worst.theta)
            stretches.append(
                Stretch(who, *_span(balance, run[0], run[-1]), len(worst.at_risk))
            )
    return stretches


def _span(balance: Balance, first: int, last: int) -> tuple[float, float]:
    return balance.span(
        slice(balance.bins[first].points.start, balance.bins[last].points.stop)
    )


def _most_tilted(kinds: Kinds, balance: Balance, theta: Array) -> str:
    """Name the subgroup whose weights a tilt raises most clearly."""
    inside = balance.mass > 0
    log_tilts = balance.moments[np.flatnonzero(inside)] @ theta
    log_tilts -= log_tilts.mean()
    scores = {"": 0.0}
    for groups in kinds.of_design(inside):
        codes = groups.codes[inside]
        size = len(groups.names) + 1
        counts = np.bincount(codes, minlength=size)
        z = np.bincount(codes, log_tilts, size) / np.sqrt(np.maximum(counts, 1))
        scores |= dict(zip(groups.names, z[:-1], strict=True))
    return max(scores, key=scores.__getitem__)


def thin_tails(kinds: Kinds, balance: Balance, but: Sequence[str] = ()) -> Iterator[Tail]:
    """Yield the covariates whose slopes hang on events that a sample is unlikely to have.

    Replicates reweight the events that happened, so they cannot see that variance.
    """
    if len(balance.bins) < 2:
        return
    hazards, effects = _life_table(balance)
    for name, values in _centred_numbers(kinds, balance):
        tail = _tail(balance, name, values, hazards, effects)
        if tail.rare_share > RARE_SHARE and name not in but:
            yield tail


def extreme_values(kinds: Kinds, balance: Balance) -> Iterator[Doubt]:
    """Yield a doubt for each number whose spread is mostly one subject's.

    While that subject is unseen, all the others are tilted to make up its value.
    """
    for name, values in _centred_numbers(kinds, balance):
        squares = balance.mass * values**2
        if squares.max() > EXTREME_SHARE * squares.sum():
            end = "highest" if values[squares.argmax()] > 0 else "lowest"
            yield Doubt(
                "extreme value",
                name,
                f"The one subject with the {end} value of {name} holds "
                f"{squares.max() / squares.sum():.0%} of its variance. Balanced weights tilt all "
                "the others to make up for that subject while it is unseen, which can bias any "
                "slope. Check that the value is no error, and no code for missing. If it is "
                "right, take a log or put the variable into groups.",
            )


def _centred_numbers(kinds: Kinds, balance: Balance) -> Iterator[tuple[str, Array]]:
    for covariate in kinds.covariates:
        if covariate.levels is None:
            values = covariate.values[balance.subjects.rows].astype(float)
            yield covariate.name, values - balance.mass @ values / balance.mass.sum()


def _life_table(balance: Balance) -> tuple[Array, Array]:
    """Return each bin's chance of a counted event, and what one there adds to two sums.

    Those are (2, bins): the events by t0, and the time lost.
    """
    bins = balance.bins[:-1]  # the last is t0 itself
    is_counted = balance.subjects.outcome == EVENT
    at_risk = np.array([each.exposures.sum() for each in bins])
    hazards = (
        np.array([each.losses[is_counted[each.events]].sum() for each in bins]) / at_risk
    )
    of_any_cause = np.array([each.losses.sum() for each in bins]) / at_risk
    survival = np.cumprod(np.maximum(1 - of_any_cause, 1e-6))
    times = [balance.points[each.points].mean() for each in balance.bins]
    time_left = np.cumsum((survival * np.diff(times))[::-1])[::-1]
    return hazards, np.array([survival[-1] / survival, time_left / survival])


def _tail(
    balance: Balance, name: str, values: Array, hazards: Array, effects: Array
) -> Tail:
    """Find how much of a centred covariate's variance comes from its rarest large terms."""
    squares = np.zeros(len(hazards))
    largest = []
    for j in np.flatnonzero(hazards):
        terms = balance.bins[j].exposures * values[balance.bins[j].at_risk]
        squares[j] = terms @ terms
        # No more of a bin's terms than this can be among the rare ones.
        count = min(int(RARE_EVENTS / hazards[j]) + 1, len(terms))
        largest.append(terms[np.argpartition(np.abs(terms), -count)[-count:]])
    tails = [Tail(Stretch(name, 0, 0, 0), 0.0)]
    if not squares.any():
        return tails[0]
    bins = np.repeat(np.flatnonzero(hazards), [len(terms) for terms in largest])
    for effect in effects:
        terms = np.concatenate(largest) * effect[bins]
        order = np.argsort(-np.abs(terms))
        rare = order[np.cumsum(hazards[bins[order]]) < RARE_EVENTS]
        shares = (
            hazards[bins[rare]] * terms[rare] ** 2 / (hazards @ (squares * effect**2))
        )
        if shares.sum() > 0:
            end = "highest" if shares @ np.sign(terms[rare]) > 0 else "lowest"
            by_bin = np.cumsum(np.bincount(bins[rare], shares)) / shares.sum()
            first, last = by_bin.searchsorted([0.1, 0.9])
            stretch = Stretch(
                f"the {end} values of {name}", *_span(balance, first, last), 0
            )
            tails.append(Tail(stretch, float(shares.sum())))
    return max(tails, key=lambda tail: tail.rare_share)


def is_uneven(weights: Array) -> bool:
    """Say whether a few of these events stand for most of them."""
    return effective_size(weights) < EFFECTIVE_SHARE * len(weights)


def balanced_window(
    study: Study, s: Subjects, start: float, t0: float
) -> tuple[float, float] | None:
    """Trim a window until its weights can be trusted, if a few tries find one."""
    length = t0 - start
    unit = narrowing.step_of(length, study.about.resolution)
    for trim in TRIMS:
        trouble = _first_trouble(study, _from(s, start), t0)
        if trouble is None:
            return start, t0
        if trouble < (start + t0) / 2:
            start = narrowing.round_up(start + trim * length, unit)
        else:
            t0 = narrowing.round_down(t0 - trim * length, unit)
        if t0 - start < narrowing.SHORTEST * length:
            break
    return None


def _first_trouble(study: Study, s: Subjects, t0: float) -> float | None:
    """Balance a narrower window, and return a time at which that goes wrong, if any."""
    start = s.start
    kinds = Kinds(study, s, [])
    if thin := thin_stretches(kinds, start, t0):
        return (thin[0].begin + thin[0].end) / 2
    try:
        balance = study.balance(s, t0)
    except NotEstimableError:
        return start
    # A failure spoils the bins after it, so only its beginning tells where it is.
    stretches = unbalanced(kinds, balance) + [
        tail.stretch for tail in thin_tails(kinds, balance)
    ]
    if stretches:
        return stretches[0].begin
    events = s.counted(t0)
    weights = balance.standing(events, np.minimum(s.time[events], t0), t0)
    return float(s.time[events[weights.argmax()]]) if is_uneven(weights) else None


def _from(s: Subjects, start: float) -> Subjects:
    """Return the subjects who are followed past a later start."""
    assert s.entry is not None
    kept = s.time > start if start > s.start else np.ones(len(s), bool)
    return replace(
        s,
        rows=s.rows[kept],
        time=s.time[kept],
        outcome=s.outcome[kept],
        strata=s.strata[kept],
        weights=None if s.weights is None else s.weights[kept],
        clusters=None,
        survey_strata=None,
        entry=np.where(s.entry > start, s.entry, -np.inf)[kept],
        intervals=None if s.intervals is None else s.intervals[:, kept],
        start=start,
    )
