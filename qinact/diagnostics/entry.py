"""Under delayed entry, the reasons to refuse or doubt a window and its weights."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.diagnostics.window import balancing, lost_track, narrowing
from qinact.diagnostics.window.census import (
    Stretch,
    concentration,
    empty_stretches,
    thin_stretches,
    unseen_stretches,
)
from qinact.diagnostics.window.kinds_of_subject import Kinds
from qinact.estimation.quantiles import effective_size
from qinact.estimation.subjects import CENSORED, Subjects
from qinact.estimation.weights.balance import Balance
from qinact.estimation.weights.base import Observation, WeightModel
from qinact.exceptions import NotEstimableError
from qinact.study import Study

# A subgroup that is unseen for less than this share of the window is only called thin.
UNSEEN_SHARE = 0.02
# A window with fewer events is not worth suggesting.
FEWEST_EVENTS = 10
# With more subjects, a window is tried before it is suggested only if these weights failed.
CHEAP_TO_BALANCE = 20_000
# A message names at most this many subgroups.
MOST_NAMED = 3
# Clusters are seen apart if this many times fewer are at risk at once than overall, and under
# this many.
APART, MANY_AT_ONCE = 1.7, 30
UNSEEN = "unseen subjects"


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
    first, last = narrowing.longest_clear([each[1:] for each in found], s.start, t0)
    if step := study.about.resolution:
        first, last = narrowing.round_up(first, step), narrowing.round_down(last, step)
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
    raise NotEstimableError(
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
                raise NotEstimableError(
                    f"Nobody is at risk with {labels[s.strata[rows[0]]]} between "
                    f"{begin:.6g} and {end:.6g}, and the last who was had an event. That "
                    "ends the curve, so those who enter later would not count. "
                    + _advice(
                        study,
                        kinds,
                        t0,
                        thin_stretches(kinds, s.start, t0),
                        rebalance=False,
                    )
                )


@contextmanager
def explaining(study: Study, t0: float) -> Iterator[None]:
    """Add to an error what is known of thin risk sets, which are often its cause."""
    try:
        yield
    except NotEstimableError as error:
        s = study.subjects
        if not len(s.late(t0)):
            raise
        kinds = Kinds(study, s, study.data.stratum_labels)
        is_balanced = study.is_balanced(t0)
        unbalanced = _unbalanced(study, t0) if is_balanced else []
        cause = _scarcity(study, kinds, t0, unbalanced, rebalance=is_balanced)
        if cause is None:
            raise
        if cause.code == UNSEEN:  # that is the fault, and the error only its sign
            raise NotEstimableError(
                f"{cause.message} Here the fit fails. {error}"
            ) from None
        raise NotEstimableError(f"{error} {cause.message}") from None


def _unbalanced(study: Study, t0: float) -> list[Stretch]:
    try:
        balance = study.observation(t0)
    except NotEstimableError:  # this is the error that is being explained
        return []
    assert isinstance(balance, Balance)
    return balancing.unbalanced(Kinds(study, balance.subjects, []), balance)


def doubts(
    study: Study, observation: Observation, weights: Array, t0: float
) -> Iterator[Doubt]:
    """Yield the doubts about delayed entry. ``weights`` are those of the counted events."""
    kinds = Kinds(study, observation.subjects, study.stratum_labels(observation))
    is_uneven = balancing.is_uneven(weights)
    unbalanced: list[Stretch] = []
    tails: list[balancing.Tail] = []
    rebalance = False
    if isinstance(observation, Balance):
        extremes = list(balancing.extreme_values(kinds, observation))
        yield from extremes
        unbalanced = balancing.unbalanced(kinds, observation)
        # A tail of one subject is not mended by another window.
        named = [doubt.subject for doubt in extremes]
        tails = list(balancing.thin_tails(kinds, observation, but=named))
        is_cheap = len(observation.subjects) <= CHEAP_TO_BALANCE
        rebalance = bool(unbalanced or tails or is_uneven or is_cheap)
        if study.about.ties == "pooled":
            yield Doubt(
                "ties with balanced weights",
                "",
                "ties='pooled' has no effect on balanced weights, which have no model of "
                "censoring. Leave it out, or name a model with censor_strata=.",
            )
    if scarcity := _scarcity(study, kinds, t0, unbalanced, tails, rebalance=rebalance):
        yield scarcity
    if is_uneven:
        yield Doubt(
            "uneven weights",
            f"{t0:g}",
            f"The weights are so uneven that the {len(weights):,} events by t0={t0:g} are worth "
            f"only {effective_size(weights):.1f} effective events. Narrow the window, transform "
            "a skewed covariate, or simplify the model.",
        )
    if not (unbalanced or (scarcity and scarcity.code == UNSEEN)):
        others = kinds.varying(study.censoring_covariates)
        yield from lost_track.doubts(kinds, observation, others, t0)


def clusters_apart(s: Subjects, t0: float) -> Iterator[Doubt]:
    """Yield a doubt if clusters are at risk at times of their own.

    The hazard at each time is then fitted to a few of them, and takes up their variation.
    """
    if not s.are_clustered:
        return
    at_once, overall = concentration(s, t0)
    if at_once > max(APART * overall, 1 / MANY_AT_ONCE):
        yield Doubt(
            "clusters apart",
            "",
            f"The clusters are seen at different times: in effect {1 / at_once:.0f} are at risk at "
            f"once, of {1 / overall:.0f} in the window up to t0={t0:g}. How they vary cannot be "
            "told from how the hazard changes with time, so the limits may be too narrow. If they "
            "only group ages, as birth cohorts do, leave groups= out. Otherwise choose a window "
            "that most of them span.",
            t0=t0,
        )


def _scarcity(
    study: Study,
    kinds: Kinds,
    t0: float,
    unbalanced: Sequence[Stretch] = (),
    tails: Sequence[balancing.Tail] = (),
    *,
    rebalance: bool,
) -> Doubt | None:
    """Return the gravest doubt about who is unseen, unbalanced or thin, and when."""
    start = kinds.subjects.start
    thin = thin_stretches(kinds, start, t0)
    if not (thin or unbalanced or tails):
        return None
    advice = _advice(study, kinds, t0, thin, rebalance=rebalance)
    unit = narrowing.round_unit(t0 - start, 100)
    least = UNSEEN_SHARE * (t0 - start)
    unseen = [
        each for each in unseen_stretches(kinds, t0) if each.end - each.begin > least
    ]
    if unseen:
        return Doubt(
            UNSEEN,
            f"{t0:g}",
            "Some subjects are not observed over the whole window. Nobody is at risk"
            f"{_list(unseen, unit)}. Their events at those times cannot be seen, so the "
            f"estimates are biased. {advice}",
        )
    if unbalanced:
        return Doubt(
            "unbalanced weights",
            f"{t0:g}",
            "The weights cannot be balanced: those at risk are too unlike the cohort, above "
            f"all in how few there are{_list(unbalanced, unit)}. So the estimates may be "
            f"biased. {advice}",
        )
    if thin:
        return Doubt(
            "thin risk set",
            f"{t0:g}",
            f"The risk set is thin{_list(thin, unit)}, where as few as "
            f"{min(each.fewest for each in thin)} are at risk. An event there stands for many, "
            f"so estimates and errors are unstable. {advice}",
        )
    return Doubt(
        "thin tail",
        f"{t0:g}",
        f"Too few are at risk{_list([tail.stretch for tail in tails], unit)}. Each stands for "
        f"so many that {max(tail.rare_share for tail in tails):.0%} of the slope's variance "
        "comes from events that most samples lack. So the slope is often biased, and its "
        f"standard error too small. {advice} Or put the variable into groups.",
    )


def _list(stretches: Sequence[Stretch], unit: float) -> str:
    """Name the worst few subgroups, each with its worst stretch."""
    worst: dict[str, Stretch] = {}
    for each in sorted(stretches, key=lambda s: (s.fewest, s.begin - s.end, s.who)):
        worst.setdefault(each.who, each)
    parts = []
    for who, begin, end, _ in list(worst.values())[:MOST_NAMED]:
        begin, end = narrowing.round_down(begin, unit), narrowing.round_up(end, unit)
        parts.append(f"{f' with {who}' if who else ''} between {begin:g} and {end:g}")
    if len(worst) > MOST_NAMED:
        parts.append(f" and in {len(worst) - MOST_NAMED} more subgroups")
    return ";".join(parts)


def _advice(
    study: Study, kinds: Kinds, t0: float, thin: list[Stretch], *, rebalance: bool
) -> str:
    """Name a window that works. With ``rebalance``, its balanced weights are tried too."""
    window = narrowing.working_window(kinds, t0, thin, study.about.resolution)
    if window is not None and rebalance:
        window = balancing.balanced_window(study, kinds.subjects, *window)
    if window is None or _count_events(kinds.subjects, *window) < FEWEST_EVENTS:
        return (
            "No narrower window was found that has enough of every kind at risk. Merge rare "
            "levels, or leave out a variable that is tied to the time of entry."
        )
    start, end = window
    return f"With start={start:.12g} and t0={end:.12g}, enough are at risk throughout."


def _count_events(s: Subjects, start: float, t0: float) -> int:
    return int(np.sum(s.time[s.counted(t0)] > start))
