"""Doubts about the weights: whether follow-up can support this horizon."""

from __future__ import annotations

from collections.abc import Iterator
from math import floor, log10
from typing import NamedTuple

import numpy as np

from qinact.common.doubts import Doubt, dependent_censoring
from qinact.common.linalg import Array
from qinact.diagnostics.coarse import STATE_THE_STEP
from qinact.diagnostics.window import narrowing
from qinact.estimation.score_tests import censoring_score
from qinact.estimation.subjects import CENSORED, Subjects
from qinact.estimation.weights.base import Weighting
from qinact.estimation.weights.hazards import HazardModels
from qinact.inference.hypotheses import HypothesisTest
from qinact.records import Description
from qinact.study import Study

# No trial is planned on a table that has a doubt with this code.
PAST_FOLLOW_UP = "past follow-up"
LOW_SURVIVAL = 0.05
# Below this p-value, the censoring test is warned of without being asked for.
CLEAR_DEPENDENCE = 0.001
# A score statistic is at most the number of clusters, so with up to this many it has little power.
CLUSTERS_FOR_A_TEST = 30
# A group that should have this many followed to t0 has none one time in 1,000.
EXPECTED_AT_T0 = 7
# A group with fewer censorings, or a smaller share of the subjects, is not judged.
SMALLEST_GROUP = (10, 0.005)
# Ties may take this share off the weights of a Cox model at t0.
WORST_SHORTFALL = 0.02


def doubts(
    study: Study, weighting: Weighting, t0: float, test: HypothesisTest
) -> Iterator[Doubt]:
    """Yield the doubts that hold for any fit with these models of censoring."""
    observation = weighting.observation
    s = weighting.subjects
    assert isinstance(observation, HazardModels)
    short = list(_short_strata(study, s, t0))
    yield from short
    if observation.entry is None:
        times = np.minimum(s.time[weighting.rows], t0)
        yield from _low_survival(
            np.exp(observation.log_chance(weighting.rows, times)), t0
        )
        yield from _tied_censorings(observation, t0)
    is_dependent = test.pvalue < CLEAR_DEPENDENCE
    if not short:
        yield from _out_of_reach(study, observation, t0, is_dependent)
    if is_dependent:
        yield dependent_censoring([t0], CLEAR_DEPENDENCE, observation.has_entry)
    elif _is_dependent_within_clusters(observation, t0):
        yield dependent_censoring([t0], CLEAR_DEPENDENCE, observation.has_entry).adding(
            "That p-value is for these clusters alone: they are too few for the summary's test."
        )


def _is_dependent_within_clusters(observation: HazardModels, t0: float) -> bool:
    """Test the subjects as independent. Censoring that differs by chance clusters biases too."""
    s = observation.subjects
    if s.is_survey or not s.are_clustered or s.units.max() >= CLUSTERS_FOR_A_TEST:
        return False
    return (
        censoring_score(observation, t0, as_if_independent=True).pvalue < CLEAR_DEPENDENCE
    )


def _low_survival(survival: Array, t0: float) -> Iterator[Doubt]:
    if survival.min(initial=1) < LOW_SURVIVAL:
        yield Doubt(
            "low censoring survival",
            f"{t0:g}",
            f"The probability G of remaining uncensored is below {LOW_SURVIVAL} for "
            f"{np.sum(survival < LOW_SURVIVAL)} of the subjects weighted at t0={t0:g} (lowest "
            f"{survival.min():.3g}, a weight of {1 / survival.min():.3g}), so a few "
            "subjects stand for many. Consider an earlier t0.",
        )


def _tied_censorings(observation: HazardModels, t0: float) -> Iterator[Doubt]:
    """Yield a doubt if ties make Breslow's baseline fall short of the product limit."""
    if observation.z is None:
        return
    sets = observation.censoring.sets
    is_tie = (sets.n_marked > 1) & (sets.n_at_risk > sets.n_marked)
    gaps = sets.n_marked * (sets.n_marked - 1) / (2 * np.maximum(sets.n_at_risk, 1) ** 2)
    shortfalls = sets.curve(np.where(is_tie, gaps, 0))
    s = observation.subjects
    if (shortfall := shortfalls[sets.slot(s.strata, t0)].mean()) > WORST_SHORTFALL:
        yield Doubt(
            "tied censorings",
            f"{t0:g}",
            f"Censorings before t0={t0:g} are so heavily tied that a Cox model's weights fall "
            f"short by about {shortfall:.0%}, which biases the estimates. {STATE_THE_STEP} Or use "
            "censor_strata=.",
        )


def _about(value: float, extent: float) -> str:
    """Write a subject's value only to within a few percent of its range."""
    unit = narrowing.round_unit(extent, 15)
    return f"about {round(value / unit) * unit:.10g}"


def _hazard_steps(s: Subjects, rows: Array, t0: float) -> tuple[Array, Array]:
    """Return the times of some subjects' events before t0, and the hazard at each."""
    rows = rows[np.argsort(s.time[rows], kind="stable")]
    time = s.time[rows]
    mass = s.sampling_weights[rows]
    at_risk = np.cumsum(mass[::-1])[::-1]
    if s.entry is not None:
        order = np.argsort(s.entry[rows])
        waiting = np.r_[np.cumsum(mass[order][::-1])[::-1], 0]
        at_risk = at_risk - waiting[s.entry[rows][order].searchsorted(time)]
    events = (s.outcome[rows] != CENSORED) & (time < t0)
    return time[events], mass[events] / np.maximum(at_risk, mass)[events]


def _short_strata(study: Study, s: Subjects, t0: float) -> Iterator[Doubt]:
    if not len(short := s.short_strata(t0)):
        return
    labels = study.data.stratum_labels
    parts = []
    rounded_parts = []
    for stratum in short[:5]:
        rows = np.flatnonzero(s.strata == stratum)
        left = np.prod(1 - _hazard_steps(s, rows, t0)[1])
        where = f" in stratum {labels[stratum]}" if labels else ""
        end = s.time[rows].max()
        rest = f"with {100 * left:.3g}% still free of events"
        parts.append(f"{where}, which ends at {end:.4g} {rest}")
        rounded_parts.append(f"{where}, which ends at {_about(end, t0 - s.start)} {rest}")
    more = f"; and in {len(short) - 5} more strata" if len(short) > 5 else ""
    cut = ""
    if s.intervals is not None and s.intervals[1].max() >= s.before(t0):
        cut = (
            " If follow-up was cut at exactly t0, record those censorings one step later."
        )
    message, rounded = (
        f"t0={t0:g} lies past follow-up{'; and'.join(each)}{more}. Later events cannot be "
        f"seen, so the estimates are biased. Choose an earlier t0.{cut}"
        for each in (parts, rounded_parts)
    )
    yield Doubt(PAST_FOLLOW_UP, f"{t0:g}", message, rounded)


class _Scale(NamedTuple):
    """Something along which subjects are ordered."""

    name: str
    values: Array
    is_covariate: bool = True  # which is easier to act on than a risk score


def _scales(
    about: Description, observation: HazardModels, is_dependent: bool
) -> list[_Scale]:
    """List what censoring is known to depend on."""
    s = observation.subjects
    columns: list[tuple[str, Array]] = []
    scores = []
    if observation.z is not None:
        names = about.names.get("censor_exog", about.exog_names)
        columns += zip(names, observation.z.T, strict=True)
        risk = observation.censoring.log_risk[observation.first_rows(np.arange(len(s)))]
        scores.append(
            _Scale(f"the risk of censoring, from {', '.join(names[:6])},", risk, False)
        )
    if is_dependent:
        columns += zip(about.exog_names, s.exog().T, strict=True)
    return [_Scale(repr(name), values) for name, values in columns] + scores


def _out_of_reach(
    study: Study, observation: HazardModels, t0: float, is_dependent: bool
) -> Iterator[Doubt]:
    """Look for the end of a covariate's range at which nobody is followed to t0."""
    s = observation.subjects
    entered = s.in_window(t0)
    reaches = entered & (s.time >= s.before(t0))
    if not reaches.any():
        return
    ends = []  # each with its rank, its descriptions, and its subjects from the furthest in
    for name, values, is_covariate in _scales(study.about, observation, is_dependent):
        for sign, side in [(1, "above"), (-1, "below")]:
            edge = (sign * values[reaches]).max()
            rows = np.flatnonzero(entered & (sign * values > edge))
            if _should_reach(observation, rows, t0):
                furthest = rows[np.argsort(-sign * values[rows], kind="stable")]
                where = [
                    f"{name} {side} {limit}"
                    for limit in (
                        f"{sign * edge:.5g}",
                        _about(sign * edge, np.ptp(values)),
                    )
                ]
                ends.append(((is_covariate, len(rows)), where, furthest))
    if ends:
        _, where, rows = max(ends, key=lambda end: end[0])
        reached = min(_reached(s, furthest) for _, _, furthest in ends)
        message, rounded = (
            f"t0={t0:g} lies past follow-up for the {len(rows):,} subjects with {each}: "
            "none of them is followed that long. No censoring model can stand in for "
            "their later events, so the estimates are biased. Choose t0 of at most "
            f"{reached:g}, or leave those subjects out."
            for each in where
        )
        yield Doubt("past some subjects' follow-up", f"{t0:g}", message, rounded)


def _should_reach(observation: HazardModels, rows: Array, t0: float) -> bool:
    """Say whether it is more than chance that none of a group is followed to t0."""
    s = observation.subjects
    least, share = SMALLEST_GROUP
    if np.sum(s.outcome[rows] == CENSORED) < least or len(rows) < share * len(s):
        return False
    entry = np.full(len(rows), -np.inf) if s.entry is None else s.entry[rows]
    first_rows = observation.first_rows(rows)
    hazard = observation.censoring.hazard_before
    uncensored = np.exp(hazard(first_rows, entry) - hazard(first_rows, t0))
    times, steps = _hazard_steps(s, rows, t0)
    ahead = np.r_[np.cumsum(steps[::-1])[::-1], 0][times.searchsorted(entry, "right")]
    is_low = observation.entry is None and uncensored.mean() < LOW_SURVIVAL
    return bool(is_low or uncensored @ np.exp(-ahead) >= EXPECTED_AT_T0)


def _reached(s: Subjects, furthest: Array) -> float:
    """Return a round time that even the furthest few of a group are followed to."""
    censored = np.cumsum(s.outcome[furthest] == CENSORED)
    few = max(SMALLEST_GROUP[0], len(furthest) // 50)
    time = float(s.time[furthest[: censored.searchsorted(few) + 1]].max())
    unit = 10.0 ** (floor(log10(max(time, 1e-300))) - 1)
    return floor(time / unit) * unit
