"""Doubts about clusters that are too few or too uneven for their standard errors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array, GroupSums, orthogonaliser
from qinact.estimation.cohort import Cohort
from qinact.estimation.weights.base import Weighting
from qinact.exceptions import listing
from qinact.records import GroupEstimate

FEW_CLUSTERS = 30
FEW_EFFECTIVE_CLUSTERS = 10
# The correlation within a cluster that is assumed. An estimate of it would be lowest in
# just the samples whose standard errors are too small.
CORRELATION = 0.1
# Clusters are too uneven if they are worth fewer than the first of these, and also less
# than the second, as a share of what they would be worth at equal sizes.
UNEVEN = (20, 0.6)


def of_fit(
    weighting: Weighting, counted: Array | slice, names: list[str], t0: float
) -> Iterator[Doubt]:
    """Yield a doubt if too few clusters inform the fit, or one of its coefficients."""
    s = weighting.subjects
    if s.clusters is None or s.is_survey:
        return
    clusters = s.clusters[weighting.rows]
    if (count := len(np.unique(clusters[counted]))) < FEW_CLUSTERS:
        yield Doubt(
            "few clusters",
            "",
            f"Only {count} clusters have an event by t0={t0:g}. With so few "
            f"clusters (under {FEW_CLUSTERS}), standard errors tend to be too small.",
            t0=t0,
        )
        return
    x = s.exog(weighting.rows)
    pulls = pulls_of(x, weighting.fitted)
    effective = _effective_number(pulls, clusters, 0)
    alone = _effective_number(pulls, np.arange(len(x)), 0)
    if (few := (effective < FEW_EFFECTIVE_CLUSTERS) & (effective < alone / 2)).any():
        yield Doubt(
            "term in few clusters",
            str(np.array(names)[few]),
            f"At t0={t0:g}, {listing(np.array(names)[few])} varies in only a few clusters: "
            f"in effect {effective[few].min():.1f} of {count}. Its standard error tends to be "
            "too small, and its tests are unreliable.",
            t0=t0,
        )
        return
    # Sizes are judged on everyone, since the numbers of events vary even in equal clusters.
    inside = np.flatnonzero(s.in_window(t0))
    x, mass, clusters = s.exog(inside), s.sampling_weights[inside], s.clusters[inside]
    sizes = np.bincount(clusters, mass)[clusters]
    effective, if_even = (
        _effective_number(pulls_of(x, each), clusters, CORRELATION)
        for each in (mass, mass / sizes)
    )
    yield from _uneven(effective, if_even, clusters, names, t0)


def of_groups(
    cohort: Cohort, members: list[Array], fit: GroupEstimate
) -> Iterator[Doubt]:
    """Yield a doubt if too few clusters inform some group. ``members`` lists each one's."""
    s = cohort.subjects
    if s.clusters is None:
        return
    clusters = s.clusters[cohort.rows]
    counts = np.array([len(np.unique(clusters[rows])) for rows in members])
    if counts.min() == 1:
        fix = "Leave groups= out if subjects are independent"
        if s.is_survey:
            fix = "Merge it with another group"
        raise ValueError(
            f"A group lies within a single cluster, so its variance cannot be estimated. {fix}, or "
            "pass n_perturb=0 for the estimates alone."
        )
    if s.is_survey:
        return
    if (few := counts < FEW_CLUSTERS / min(len(members), 2)).any():
        groups = listing(np.array(fit.labels)[few])
        yield Doubt(
            "group of few clusters",
            groups,
            f"In {groups}, as few as {counts.min()} clusters have someone whose state at "
            f"t0={fit.t0:g} is known, so the intervals tend to be too narrow.",
            t0=fit.t0,
        )
        return
    inside = np.flatnonzero(s.in_window(fit.t0))
    numbers = []
    for rows in s.by_cell(inside):
        mass = s.sampling_weights[inside[rows]]
        codes = np.unique(s.clusters[inside[rows]], return_inverse=True)[1]
        pulls = np.array([mass, mass / np.bincount(codes, mass)[codes]])
        numbers.append(_effective_number(pulls, codes, CORRELATION))
    effective, if_even = np.transpose(numbers)
    yield from _uneven(effective, if_even, s.clusters, fit.labels, fit.t0)


def pulls_of(x: Array, weights: Array) -> Array:
    """Return each row's (k, m) pull on each coefficient of a weighted linear fit."""
    transform = orthogonaliser(x * np.sqrt(weights)[:, None])
    return np.asarray(transform @ (x @ transform).T * weights)


def working_variances(
    pulls: Array, clusters: Array, correlation: float = CORRELATION
) -> Array:
    """Return each cluster's part in each figure's variance, on some scale."""
    by_cluster = GroupSums(clusters, int(clusters.max()) + 1)
    pulls = pulls / np.abs(pulls).max(axis=1, keepdims=True)
    variances = (1 - correlation) * by_cluster(pulls**2)
    return np.asarray(variances + correlation * by_cluster(pulls) ** 2)


def _effective_number(pulls: Array, clusters: Array, correlation: float) -> Array:
    """Return the number of equal clusters that would make each variance as well known."""
    variances = working_variances(pulls, clusters, correlation)
    return np.asarray(variances.sum(axis=1) ** 2 / np.sum(variances**2, axis=1))


def _uneven(
    effective: Array, if_even: Array, clusters: Array, names: list[str], t0: float
) -> Iterator[Doubt]:
    fewest, share = UNEVEN
    if (few := (effective < fewest) & (effective < share * if_even)).any():
        yield Doubt(
            "uneven clusters",
            str(np.array(names)[few]),
            f"At t0={t0:g}, the clusters are so uneven in size that "
            f"{listing(np.array(names)[few])} rests in effect on {effective[few].min():.1f} of the "
            f"{len(np.unique(clusters))}. Intervals tend to be too narrow, and p-values too small. "
            "Check that the result stands without the largest clusters.",
            t0=t0,
        )
