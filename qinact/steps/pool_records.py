"""One record from each imputation's: Rubin's rules for the estimates, and means for the counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from qinact.common.doubts import Doubt, merged, pooled
from qinact.common.linalg import Array
from qinact.inference.monte_carlo import noise_pattern
from qinact.inference.rubins_rules import pooled_test
from qinact.inference.uncertainty import Uncertainty
from qinact.records import Description, Estimate, GroupEstimate
from qinact.records.measures import measures_of

Record = TypeVar("Record", bound=Estimate | GroupEstimate)

# The fields that may differ between imputations, in the records that have them.
DATA_COUNTS = "n_censored n_competing n_dropped n_outside"
COUNTS = (
    "n_subjects n_competing n_late n_events n_censored_by_t0 n_known competing at_risk"
)
MEANS = """effective_events effective_df objective null_objective thin_events medians
    risk_sizes mean_sizes expected_curves"""


def description(each: Sequence[Description], doubts: list[Doubt]) -> Description:
    """Describe the pooled data, with the doubts that pooling adds."""
    counts = _means(each, DATA_COUNTS, are_counts=True)
    every = merged(doubt for about in each for doubt in about.doubts)
    return replace(each[0], **counts, doubts=[*every, *doubts])


def record(each: Sequence[Record]) -> Record:
    """Pool one fit, or one horizon's figures by group."""
    first = each[0]
    seeds = {fit.seed for fit in each}
    precisions = [fit.precision for fit in each if fit.precision is not None]
    smallest = [
        fit.smallest_risk_set for fit in each if fit.smallest_risk_set is not None
    ]
    members: Any = each
    fields = (
        _of_groups(members) if isinstance(first, GroupEstimate) else _of_fits(members)
    )
    return replace(
        first,
        **_means(each, COUNTS, are_counts=True),
        **_means(each, MEANS, are_counts=False),
        **fields,
        members=tuple(each),
        uncertainty=Uncertainty.pool([fit.uncertainty for fit in each]),
        mc_error=_mc_error(each),
        seed=first.seed if len(seeds) == 1 else None,
        precision=max(precisions) if len(precisions) == len(each) else None,
        smallest_risk_set=min(smallest, default=None),
        doubts=pooled([fit.doubts for fit in each]),
    )


def _mc_error(each: Sequence[Record]) -> Array:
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


def _means(each: Sequence[Any], names: str, *, are_counts: bool) -> dict[str, Any]:
    """Average those of some fields that these records have. An old file may lack one."""
    means: dict[str, Any] = {}
    for name in (name for name in names.split() if name in vars(each[0])):
        values = [getattr(record, name) for record in each]
        if any(value is None for value in values):
            means[name] = None
        else:
            mean = _rounded_mean(values) if are_counts else np.mean(values, axis=0)
            means[name] = mean if mean.ndim else mean.item()
    return means


def _rounded_mean(counts: Sequence[Any]) -> Array:
    return np.asarray(np.rint(np.mean(counts, axis=0)), int)


def _of_fits(each: Sequence[Estimate]) -> dict[str, Any]:
    first = each[0]
    dummies = [s for s in first.dummies if all(s in fit.dummies for fit in each)]
    by_fit = [_counts(fit, dummies) for fit in each]
    counted = (name for name in first.counts if all(name in fit.counts for fit in each))
    return {
        "ipcw": None,
        "largest_weight": max(fit.largest_weight for fit in each),
        "counts": {n: _rounded_mean([counts[n] for counts in by_fit]) for n in counted},
        "dummies": dummies,
        "censoring_test": pooled_test([fit.censoring_test for fit in each]),
        "slopes_test": None,
    }


def _counts(fit: Estimate, dummies: list[list[str]]) -> dict[str, Array]:
    """Return a fit's counts. A dummy of a set that other fits lack is against everyone else."""
    counts = dict(fit.counts)
    for name in (name for names in fit.dummies if names not in dummies for name in names):
        with_it = counts[name][1]
        counts[name] = np.array([[fit.n_subjects, fit.n_events] - with_it, with_it])
    return counts


def _of_groups(each: Sequence[GroupEstimate]) -> dict[str, Any]:
    expected = [fit.expected for fit in each if fit.expected is not None]
    counts = np.array([fit.counts for fit in each])
    # The curves are read at as many times as one has, spread over those of all.
    every_time = np.sort(np.hstack([fit.curve_times for fit in each]))
    times = every_time[:, every_time.shape[1] - 1 :: -len(each)][:, ::-1]
    return {
        "counts": np.column_stack(
            [_rounded_mean(list(counts[:, :, :-1])), counts[:, :, -1].max(axis=0)]
        ),
        "curve_times": times,
        "incidence": Uncertainty.pool([fit.incidence_at(times) for fit in each]),
        "in_steps": all(fit.in_steps for fit in each),
        "follow_up": None,
        "expected": Uncertainty.pool(expected) if expected else None,
    }
