"""Under delayed entry, the reasons to refuse or doubt a window and its weights."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from qinact.diagnostics import gaps, windows
from qinact.diagnostics.census import (
    Stretch,
    empty_stretches,
    thin_stretches,
    unseen_stretches,
)
from qinact.diagnostics.subgroups import Kinds
from qinact.doubts import Code, Doubt
from qinact.estimation.quantiles import effective_size
from qinact.estimation.subjects import CENSORED
from qinact.estimation.weights.balance import Balance
from qinact.estimation.weights.base import Observation, WeightModel
from qinact.linalg import Array
from qinact.study import Study

# Weights are too uneven if the events are worth less than this share of their number.
EFFECTIVE_SHARE = 0.25
# A subgroup that is unseen for less than this share of the window is only called thin.
UNSEEN_SHARE = 0.02
# Past this imbalance, in standard deviations, intervals cover too seldom.
IMBALANCE = 0.02
# A message names at most this many subgroups.
MOST_NAMED = 3


def check_someone_at_risk(study: Study, t0: float) -> None:
    """Refuse a window in which, for a while, nobody in some stratum is at risk."""
    s = study.subjects
    labels = study.data.stratum_labels
    if s.entry is None or not (len(s.late(t0)) or (s.entry > -np.inf).all()):
        return
    found = [
        (rows[0], begin, end)
        for rows in s.stratum_rows()
        for begin, end in empty_stretches(s, rows, t0)
    ]
    if not found:
        return
    row, begin, end = found[0]
    where = f" in stratum {labels[s.strata[row]]}" if labels else ""
    more = f", or in {len(found) - 1} more stretches" if len(found) > 1 else ""
    first, last = windows.longest_clear([each[1:] for each in found], s.start, t0)
    if step := study.about.resolution:
        first, last = windows.round_up(first, step), windows.round_down(last, step)
    fixes = []
    if first > s.start:
        fixes.append(f"start={first:.12g} or later")
    if last < t0:
        fixes.append(f"t0={last:.12g} or earlier")
    fix = (
        f"Pass {' and '.join(fixes)}"
        if first < last
        else "Choose a window that all cover"
    )
    raise ValueError(
        f"Nobody is at risk{where} between {begin:.6g} and {end:.6g}{more}, so events in the "
        f"window from {s.start:g} to t0={t0:g} cannot all be seen. {fix}."
    )


def check_cells_go_on(study: Study, observation: Observation, t0: float) -> None:
    """Refuse a cell whose curve falls to 0 before others enter it, who would not count."""
    if observation.model is not WeightModel.CELLS:
        return
    s = observation.subjects
    labels = study.stratum_labels(observation)
    for rows in s.stratum_rows():
        censored = s.time[rows][s.outcome[rows] == CENSORED]
        for begin, end in empty_stretches(s, rows, t0):
            if begin > s.start and end < t0 and begin not in censored:
                kinds = Kinds(study, s, labels)
                raise ValueError(
                    f"Nobody is at risk with {labels[s.strata[rows[0]]]} between "
                    f"{begin:.6g} and {end:.6g}, and the last who was had an event. That "
                    "ends the curve, so those who enter later would not count. "
                    + _advice(study, kinds, t0, thin_stretches(kinds, s.start, t0))
                )


@contextmanager
def explaining(study: Study, t0: float) -> Iterator[None]:
    """Add to an error what is known of thin risk sets, which are often its cause."""
    try:
        yield
    except ValueError as error:
        s = study.subjects
        if not len(s.late(t0)):
            raise
        kinds = Kinds(study, s, study.data.stratum_labels)
        if not (cause := next(_scarcity(study, kinds, t0, []), None)):
            raise
        raise ValueError(f"{error} {cause.message}") from None


def doubts(
    study: Study, observation: Observation, weights: Array, t0: float
) -> Iterator[Doubt]:
    """Yield the doubts about delayed entry. ``weights`` are those of the counted events."""
    kinds = Kinds(study, observation.subjects, study.stratum_labels(observation))
    unbalanced = []
    if isinstance(observation, Balance):
        unbalanced = _unbalanced(kinds, observation)
        if study.about.ties == "pooled":
            yield Doubt(
                Code.UNUSED_OPTION,
                "ties='pooled' has no effect on balanced weights, which have no model of "
                "censoring. Leave it out, or name a model with censor_strata=.",
            )
    yield from _scarcity(study, kinds, t0, unbalanced)
    size = effective_size(weights)
    if size < EFFECTIVE_SHARE * len(weights):
        yield Doubt(
            Code.UNEVEN_WEIGHTS,
            f"The weights are so uneven that the {len(weights):,} events by t0={t0:g} are worth "
            f"only {size:.1f} effective events. Narrow the window, transform a skewed covariate, "
            "or simplify the model.",
        )
    if not unbalanced:
        others = kinds.varying(study.censoring_covariates)
        yield from gaps.doubts(kinds, observation, others, t0)


def _scarcity(
    study: Study, kinds: Kinds, t0: float, unbalanced: list[Stretch]
) -> Iterator[Doubt]:
    """Yield the doubts about who is unseen, thin or unbalanced, and when."""
    start = kinds.subjects.start
    thin = thin_stretches(kinds, start, t0)
    if not (thin or unbalanced):
        return
    advice = _advice(study, kinds, t0, thin + unbalanced)
    unit = windows.round_unit(t0 - start, 100)
    least = UNSEEN_SHARE * (t0 - start)
    unseen = [
        each for each in unseen_stretches(kinds, t0) if each.end - each.begin > least
    ]
    if unseen:
        yield Doubt(
            Code.UNSEEN_SUBJECTS,
            "Some subjects are not observed over the whole window. Nobody is at risk"
            f"{_list(unseen, unit)}. Their events at those times cannot be seen, so the "
            f"estimates are biased. {advice}",
        )
    elif unbalanced:
        yield Doubt(
            Code.UNBALANCED,
            "The weights cannot be balanced: those at risk are too unlike the cohort, above "
            f"all in how few there are{_list(unbalanced, unit)}. So the estimates may be "
            f"biased. {advice}",
        )
    else:
        yield Doubt(
            Code.THIN_RISK_SET,
            f"The risk set is thin{_list(thin, unit)}, where as few as "
            f"{min(each.fewest for each in thin)} are at risk. An event there stands for many, "
            f"so estimates and errors are unstable. {advice}",
        )


def _list(stretches: list[Stretch], unit: float) -> str:
    """Name the worst few subgroups, each with its worst stretch."""
    worst: dict[str, Stretch] = {}
    for each in sorted(stretches, key=lambda s: (s.fewest, s.begin - s.end, s.who)):
        worst.setdefault(each.who, each)
    parts = []
    for who, begin, end, _ in list(worst.values())[:MOST_NAMED]:
        begin, end = windows.round_down(begin, unit), windows.round_up(end, unit)
        parts.append(f"{f' with {who}' if who else ''} between {begin:g} and {end:g}")
    if len(worst) > MOST_NAMED:
        parts.append(f" and in {len(worst) - MOST_NAMED} more subgroups")
    return ";".join(parts)


def _advice(study: Study, kinds: Kinds, t0: float, avoided: list[Stretch]) -> str:
    window = windows.working_window(kinds, t0, avoided, study.about.resolution)
    if window is None:
        return (
            "No narrower window has enough of every kind at risk. Merge rare levels, or leave "
            "out a variable that is tied to the time of entry."
        )
    return f"With start={window[0]:.12g} and t0={window[1]:.12g}, enough are at risk throughout."


def _unbalanced(kinds: Kinds, balance: Balance) -> list[Stretch]:
    """List each run of bins that stay unbalanced, with the subgroup that it most lacks."""
    imbalances = np.array([balance.imbalance(each.theta) for each in balance.bins])
    failed = np.flatnonzero(imbalances > IMBALANCE)
    stretches = []
    for run in np.split(failed, np.flatnonzero(np.diff(failed) > 1) + 1):
        if len(run):
            worst = balance.bins[run[imbalances[run].argmax()]]
            begin = balance.span(balance.bins[run[0]].points)[0]
            end = balance.span(balance.bins[run[-1]].points)[1]
            who = _most_tilted(kinds, balance, worst.theta)
            stretches.append(Stretch(who, begin, end, len(worst.at_risk)))
    return stretches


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
