"""A group's size for a measure: its range, over the most that one more event could move it.

An event at t moves the risk by about S(t-) / R(t), and the mean time lost by t0 - t times that.
S is the chance of being free of any event, and R is the effective number at risk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.cohort import Cohort
from qinact.estimation.quantiles import effective_size
from qinact.estimation.weights.base import WeightModel

# An event is tried at this many times.
N_TIMES = 256
# While few are at risk, a risk is taken to grow no faster than this power of the time. At 2,
# limits cover too seldom under a rising hazard. With no bound, a trial that closes just after t0
# has no power.
STEEPEST = 3


class Sizes(NamedTuple):
    """The sizes of one group, or of each."""

    risk: Array | float
    mean: Array | float


def times_to_try(
    start: float, t0: float, first_event: float, n_events: float, has_entry: bool
) -> Array:
    """Return the times at which a group could well have had one more event.

    They begin a little before its first: by 1 / m of the time until then, for m events. Earlier
    ones would make limits far too wide where the hazard rises, or where few have yet entered.
    Delayed entry hides early events, so there it takes 2 / m for tests to hold their level.
    """
    share = min((2 if has_entry else 1) / max(n_events, 1), 1)
    return np.linspace(
        start + (first_event - start) * (1 - share), t0, N_TIMES, endpoint=False
    )


def of_curve(
    window: tuple[float, float],
    risk: float,
    times: Array,
    survival: Array,
    n_at_risk: Array,
) -> Sizes:
    """Return a group's sizes, from its survival and its number at risk just before some times."""
    start, t0 = window
    moves = survival / np.fmax(n_at_risk, 1)
    # The event that the last few did not have stands only for what the time left could add.
    with np.errstate(divide="ignore"):
        growth = ((t0 - start) / (times - start)) ** STEEPEST - 1
    of_risk = np.minimum(moves, (risk + moves[0]) * growth)
    return Sizes(1 / of_risk.max(), (t0 - start) / np.max((t0 - times) * moves))


def of_groups(cohort: Cohort, members: list[Array]) -> Sizes:
    """Return each group's sizes. ``members`` lists each one's positions in the cohort."""
    s, weights = cohort.subjects, cohort.weighting.fitted
    each = [_of_group(cohort, *rows) for rows in zip(members, s.by_cell(), strict=True)]
    by_curve = Sizes(*np.array(each).T)
    # That of the weights at t0 errs on the safe side, and allows for any model of censoring.
    by_weights = np.array([effective_size(weights[rows]) for rows in members])
    risk = np.maximum(by_curve.risk, by_weights) if has_own_curves(cohort) else by_weights
    return Sizes(
        risk / _design_effects(cohort, members, cohort.event),
        by_curve.mean / _design_effects(cohort, members, cohort.lost),
    )


def _design_effects(
    cohort: Cohort, members: list[Array], outcomes: Array
) -> Array | float:
    """Return how many of a group's subjects are worth one, since a cluster's are alike.

    The groups share one estimate of that likeness, since one with no events has none of its own.
    If no group has one, a cluster counts as a single subject.
    """
    if (clusters := cohort.subjects.clusters) is None:
        return 1.0
    cluster_sizes, found, if_identical = [], 0.0, 0.0
    for rows in members:
        weights = cohort.weighting.fitted[rows] / cohort.weighting.fitted[rows].mean()
        residuals = weights * (
            outcomes[rows] - np.average(outcomes[rows], weights=weights)
        )
        totals, errors = (
            np.bincount(clusters[cohort.rows[rows]], v) for v in (weights, residuals)
        )
        cluster_sizes.append(totals @ totals / (weights @ weights))
        if np.ptp(outcomes[rows]):
            found += errors @ errors - residuals @ residuals
            if_identical += residuals @ residuals * (cluster_sizes[-1] - 1)
    correlation = np.clip(found / if_identical, 0, 1) if if_identical > 0 else 1
    return np.asarray(1 + correlation * (np.array(cluster_sizes) - 1))


def has_own_curves(cohort: Cohort) -> bool:
    """Say whether the weights are one product limit in each group."""
    s = cohort.subjects
    assert s.cells is not None
    is_product_limit = cohort.weighting.observation.model is WeightModel.PRODUCT_LIMIT
    return bool(is_product_limit and s.strata.max() == s.cells.max())


def _of_group(cohort: Cohort, known: Array, everyone: Array) -> Sizes:
    s, t0 = cohort.subjects, cohort.t0
    ends, events = cohort.times[known], cohort.event[known]
    shares = cohort.weighting.fitted[known] / cohort.weighting.fitted[known].sum()
    seen, has_entry = ends[events > 0], cohort.weighting.observation.has_entry
    times = times_to_try(s.start, t0, seen.min(initial=t0), len(seen), has_entry)

    mass = s.sampling_weights[everyone]
    total, squares = (
        _sums_from(times, s.time[everyone], each) for each in (mass, mass**2)
    )
    if s.entry is not None:
        total -= _sums_from(times, s.entry[everyone], mass)
        squares -= _sums_from(times, s.entry[everyone], mass**2)
    with np.errstate(all="ignore"):  # where nobody is left
        n_at_risk = total**2 / squares
    survival = _sums_from(times, ends, shares)
    return of_curve((s.start, t0), shares @ events, times, survival, n_at_risk)


def _sums_from(times: Array, ends: Array, values: Array) -> Array:
    """Sum, for each of some sorted times, the values whose end is then or later."""
    by_last_time = np.bincount(times.searchsorted(ends, "right"), values, len(times) + 1)
    return np.asarray(np.cumsum(by_last_time[::-1])[::-1][1:])
