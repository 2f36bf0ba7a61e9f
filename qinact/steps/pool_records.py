"""One record from each imputation's: Rubin's rules for the estimates, and means for the counts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qinact.common.doubts import Doubt, merged, pooled
from qinact.common.linalg import Array
from qinact.inference.monte_carlo import noise_pattern
from qinact.inference.rubins_rules import pooled_test
from qinact.inference.uncertainty import Uncertainty
from qinact.records import CohortEstimate, Description, Estimate, GroupEstimate
from qinact.records.measures import measures_of


def description(each: Sequence[Description], doubts: list[Doubt]) -> Description:
    """Describe the pooled data, with the doubts that pooling adds."""
    return replace(
        each[0],
        nobs=_count(about.nobs for about in each),
        n_weighted=_count(about.n_weighted for about in each),
        n_clusters=_count(about.n_clusters for about in each),
        n_censored=_count(about.n_censored for about in each),
        n_competing=_count(about.n_competing for about in each),
        n_dropped=_count(about.n_dropped for about in each),
        n_outside=_count(about.n_outside for about in each),
        doubts=[*merged(doubt for about in each for doubt in about.doubts), *doubts],
    )


def record(each: Sequence[Any]) -> Any:
    """Pool one fit, or one horizon's figures by group."""
    first = each[0]
    precisions = [fit.precision for fit in each]
    smallest = (fit.smallest_risk_set for fit in each)
    return replace(
        _of_groups(each) if isinstance(first, GroupEstimate) else _of_fits(each),
        n_subjects=_count(fit.n_subjects for fit in each),
        n_competing=_count(fit.n_competing for fit in each),
        n_late=_count(fit.n_late for fit in each),
        members=tuple(each),
        uncertainty=Uncertainty.pool([fit.uncertainty for fit in each]),
        mc_error=_mc_error(each),
        seed=first.seed if len({fit.seed for fit in each}) == 1 else None,
        precision=None if None in precisions else max(precisions),
        smallest_risk_set=min((n for n in smallest if n is not None), default=None),
        doubts=pooled([fit.doubts for fit in each]),
    )


def _mc_error(each: Sequence[Estimate | GroupEstimate]) -> Array:
    """Return the Monte Carlo errors of the pooled standard errors, for these imputations.

    Fits that share a seed share much of their noise, so theirs is added replicate by replicate.
    """
    by_fit = list(map(_columns, each))
    if not all(fit.uncertainty.n_draws for fit in each):
        return np.full(each[0].mc_error.shape, np.nan)
    size = max(fit.uncertainty.n_draws for fit in each)
    squares = np.zeros(each[0].mc_error.shape)
    for seed in dict.fromkeys(fit.seed for fit in each):
        noise = np.zeros((size, *squares.shape))
        for fit, parts in zip(each, by_fit, strict=True):
            if fit.seed == seed:
                factor = np.concatenate([part.factor for part in parts], axis=-1)
                of_variances = np.sum(factor**2, axis=0) * fit.mc_error
                noise[: len(factor)] += of_variances * noise_pattern(factor)
        squares += np.sum(noise**2, axis=0)
    total = np.hstack([Uncertainty.pool(parts).se for parts in zip(*by_fit, strict=True)])
    return np.asarray(
        np.sqrt(squares) / len(each) / np.where(total == 0, np.inf, total**2)
    )


def _columns(fit: Estimate | GroupEstimate) -> list[Uncertainty]:
    """Return the estimates that a record's ``mc_error`` is of, in blocks of columns."""
    if not isinstance(fit, GroupEstimate):
        return [fit.uncertainty]
    measures = measures_of(fit)
    return [measures[name].figures[:, None] for name in fit.all_measures]


def _mean(values: Iterable[Any]) -> Any:
    """Average a field over the imputations. An old file may lack it."""
    values = list(values)
    if any(value is None for value in values):
        return None
    mean = np.mean(values, axis=0)
    return mean if mean.ndim else mean.item()


def _count(counts: Iterable[Any]) -> Any:
    """Do as :func:`_mean`, to the nearest whole number."""
    if (mean := _mean(counts)) is None:
        return None
    return np.rint(mean).astype(int) if np.ndim(mean) else round(mean)


def _of_fits(each: Sequence[Any]) -> Estimate:
    first = each[0]
    dummies = [s for s in first.dummies if all(s in fit.dummies for fit in each)]
    by_fit = [_counts(fit, dummies) for fit in each]
    counted = (name for name in first.counts if all(name in fit.counts for fit in each))
    shared = replace(
        first,
        ipcw=None,
        n_events=_count(fit.n_events for fit in each),
        n_censored_by_t0=_count(fit.n_censored_by_t0 for fit in each),
        effective_events=_mean(fit.effective_events for fit in each),
        sandwich=None,
        largest_weight=max(fit.largest_weight for fit in each),
        counts={name: _count(counts[name] for counts in by_fit) for name in counted},
        dummies=dummies,
        censoring_test=pooled_test([fit.censoring_test for fit in each]),
        slopes_test=None,
    )
    if isinstance(shared, CohortEstimate):
        return replace(shared, n_known=_count(fit.n_known for fit in each))
    return replace(
        shared,
        objective=_mean(fit.objective for fit in each),
        null_objective=_mean(fit.null_objective for fit in each),
        thin_events=_mean(fit.thin_events for fit in each),
    )


def _counts(fit: Estimate, dummies: list[list[str]]) -> dict[str, Array]:
    """Return a fit's counts. A dummy of a set that other fits lack is against everyone else."""
    counts = dict(fit.counts)
    for name in (name for names in fit.dummies if names not in dummies for name in names):
        with_it = counts[name][1]
        counts[name] = np.array([[fit.n_subjects, fit.n_events] - with_it, with_it])
    return counts


def _of_groups(each: Sequence[GroupEstimate]) -> GroupEstimate:
    expected = [fit.expected for fit in each if fit.expected is not None]
    *counts, largest_weights = np.transpose([fit.counts for fit in each])
    # The curves are read at as many times as one has: the last of every m, among those of all.
    every_time = np.sort(np.hstack([fit.curve_times for fit in each]))
    last_of_every_m = np.arange(len(each) - 1, every_time.shape[1], len(each))
    times = every_time[:, last_of_every_m]
    return replace(
        each[0],
        counts=np.column_stack(
            [*(_count(c.T) for c in counts), largest_weights.max(axis=1)]
        ),
        competing=_count(fit.competing for fit in each),
        competing_curves=_mean(fit.competing_curves for fit in each),
        at_risk=_count(fit.at_risk for fit in each),
        medians=_mean(fit.medians for fit in each),
        risk_sizes=_mean(fit.risk_sizes for fit in each),
        mean_sizes=_mean(fit.mean_sizes for fit in each),
        curve_times=times,
        incidence=Uncertainty.pool([fit.incidence_at(times) for fit in each]),
        in_steps=all(fit.in_steps for fit in each),
        follow_up=None,
        sandwiches=None,
        expected_sandwiches=None,
        expected=Uncertainty.pool(expected) if expected else None,
        expected_curves=_mean(fit.expected_curves for fit in each),
    )
