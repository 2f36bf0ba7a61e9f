"""Intervals and contrasts of the figures by group."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from qinact.estimation.group_figures import FIRST_QUANTILE, MEAN_COLUMN, RISK_COLUMN
from qinact.inference.bounded import Comparison, Shares, correlation
from qinact.inference.uncertainty import Uncertainty
from qinact.linalg import Array
from qinact.prediction import contrast_frame
from qinact.records import GroupEstimate

# Normal limits fail with fewer than these, in effect. The first is the events behind a
# group's own mean, or pooled risk. The others are for a contrast, and apply to each of its groups.
FEW_FOR_A_MEAN = 10
FEW_EVENTS = 20
FEW_EVENT_FREE = 10
FEW_SUBJECTS = 40
# A risk this near to 1 is 1.
ROUNDING = 1e-12


def intervals(fit: GroupEstimate, alpha: float) -> Array:
    """Return (groups, measures, 4): the estimate, its standard error, and its limits."""
    figures = fit.uncertainty.or_missing()
    values = figures.estimates
    highest = ranges(fit)
    limits = figures.bounded_limits(highest, alpha)
    if fit.uncertainty.is_known:
        at_edge = np.isnan(limits[0]) & ~np.isnan(values)
        limits[:, at_edge] = figures.percentile_limits(alpha).clip(0, highest)[:, at_edge]

        limits[:, :, RISK_COLUMN] = _with_unseen(fit, limits[:, :, RISK_COLUMN], alpha)

        events, event_free = _effective_counts(fit)
        rarer = np.minimum(events, event_free)
        # Imputations can make a rare risk's error far larger than itself, and a logit's with it.
        is_rare = rarer < FEW_FOR_A_MEAN if fit.members else rarer == 0
        is_scarce = np.column_stack([is_rare, events < FEW_FOR_A_MEAN])
        wide = _shares(fit).limits(alpha) * highest[:FIRST_QUANTILE]
        np.copyto(limits[:, :, :FIRST_QUANTILE], wide, where=is_scarce)
        limits[:, fit.n_events == 1, FIRST_QUANTILE:] = np.nan  # one time cannot vary
    return np.stack([values, figures.se, *limits], axis=-1)


def _with_unseen(fit: GroupEstimate, limits: Array, alpha: float) -> Array:
    """Keep a risk's limits as far off as they would be for an outcome that nobody had.

    If its few events happen to have low weights, its standard error is far too small.
    """
    risk = fit.uncertainty.estimates[:, RISK_COLUMN]
    none = np.zeros(len(risk))
    unseen = Shares(none, none, fit.effective_sizes, fit.uncertainty.df).upper(alpha)
    lower = np.minimum(limits[0], risk * (1 - unseen))
    return np.array([lower, np.maximum(limits[1], risk + (1 - risk) * unseen)])


def contrasts(fit: GroupEstimate, alpha: float) -> pd.DataFrame:
    """Compare each other group with the reference, with a row for each group and measure."""
    frame = plain_contrasts(fit, [each.uncertainty for each in fit.each], alpha)
    if not fit.uncertainty.is_known:
        return frame

    # Their last axis has the ratio, the limits of the difference and of the ratio, and p.
    inferred = [
        "ratio",
        "difference_lower",
        "difference_upper",
        "ratio_lower",
        "ratio_upper",
        "pvalue",
    ]
    values = frame[inferred].to_numpy(copy=True).reshape(-1, len(fit.measures), 6)
    if (is_scarce := scarce_contrasts(fit)).any():
        values[:, :FIRST_QUANTILE][is_scarce] = _combined(fit, alpha)[is_scarce]
    is_single = np.minimum(fit.n_events[fit.others], fit.n_events[fit.reference]) == 1
    values[is_single, FIRST_QUANTILE:, 1:] = np.nan
    frame[inferred] = values.reshape(-1, 6)
    return frame


def plain_contrasts(
    fit: GroupEstimate, by_imputation: list[Uncertainty], alpha: float
) -> pd.DataFrame:
    """Compare some figures with the reference's, by normal or t limits. Ratios pool as logs."""
    others, base = fit.others, [fit.reference]
    figures = Uncertainty.pool([each.or_missing() for each in by_imputation])
    with np.errstate(invalid="ignore"):  # the log of 0, less the log of 0
        logs = Uncertainty.pool([each.or_missing().log() for each in by_imputation])
        difference = figures[others] - figures[base]
        return contrast_frame(difference, logs[others] - logs[base], None, alpha)


def with_time_lived(fit: GroupEstimate) -> GroupEstimate:
    """Put the restricted mean survival time in the place of the mean time lost."""
    figures = fit.uncertainty
    slopes = np.ones(len(fit.measures))
    slopes[MEAN_COLUMN] = -1
    values = figures.estimates * slopes
    values[:, MEAN_COLUMN] += fit.t0 - fit.start
    draws = (
        None
        if figures.draws is None
        else values + (figures.draws - figures.estimates) * slopes
    )
    return replace(
        fit,
        uncertainty=replace(figures.mapped(values, slopes), draws=draws),
        members=tuple(map(with_time_lived, fit.members)),
    )


def scarce_contrasts(fit: GroupEstimate) -> Array:
    """Mark the (other groups, 2) contrasts of risks and means for which normal limits fail."""
    events, event_free = _effective_counts(fit)
    is_small = (events < FEW_EVENTS) | (fit.effective_sizes < FEW_SUBJECTS)
    is_scarce = np.column_stack([is_small | (event_free < FEW_EVENT_FREE), is_small])
    return np.asarray(is_scarce[fit.others] | is_scarce[[fit.reference]])


def comparison(fit: GroupEstimate) -> Comparison:
    """Set the other groups' risks and means, as shares of their range, against the reference's."""
    others, base = fit.others, [fit.reference]
    shares = _shares(fit)
    first = Shares(*(each[others] for each in shares))
    second = Shares(*(each[base] for each in shares))
    difference_se = (fit.uncertainty[others] - fit.uncertainty[base]).se / ranges(fit)
    between = correlation(first.se, second.se, difference_se[:, :FIRST_QUANTILE])
    return Comparison(first, second, between)


def _combined(fit: GroupEstimate, alpha: float) -> Array:
    """Return the ratios, limits and p-values of risks and means, from the groups' own limits."""
    compared = comparison(fit)
    with np.errstate(all="ignore"):
        ratios = compared.first.estimates / compared.second.estimates
    return np.stack(
        [
            ratios,
            *compared.difference_limits(alpha) * ranges(fit)[:FIRST_QUANTILE],
            *compared.ratio_limits(alpha),
            compared.pvalues,
        ],
        axis=-1,
    )


def ranges(fit: GroupEstimate) -> Array:
    """Return the most that each measure can be."""
    highest = np.full(len(fit.measures), fit.t0 - fit.start, float)
    highest[RISK_COLUMN] = 1
    return highest


def _shares(fit: GroupEstimate) -> Shares:
    """Return each group's risk and mean, as shares of the most that they can be."""
    highest = ranges(fit)[:FIRST_QUANTILE]
    figures = fit.uncertainty[:, :FIRST_QUANTILE]
    shares = figures.estimates / highest
    shares[shares > 1 - ROUNDING] = 1
    se = np.where((shares == 0) | (shares == 1), 0, figures.se / highest)
    df = np.broadcast_to(figures.t_df, se.shape)
    return Shares(shares, se, fit.effective_sizes[:, None], df)


def _effective_counts(fit: GroupEstimate) -> tuple[Array, Array]:
    """Return each group's effective numbers with the event, and without it."""
    risk = _shares(fit).estimates[:, RISK_COLUMN]
    events = np.minimum(risk * fit.effective_sizes, fit.n_events)
    return events, (1 - risk) * fit.effective_sizes
