"""Intervals and contrasts of the expected figures, and of the excess over them."""

from __future__ import annotations

import numpy as np

from qinact.estimation.group_figures import FIRST_QUANTILE
from qinact.inference.uncertainty import Uncertainty
from qinact.linalg import Array
from qinact.records import GroupEstimate
from qinact.results import group_intervals


def figures(fit: GroupEstimate) -> list[Uncertainty]:
    """Return the observed figures and, with a life table, the expected ones and the excess."""
    observed = fit.uncertainty.or_missing()
    if fit.expected is None:
        return [observed]
    expected = fit.expected.or_missing()
    return [observed, expected, (observed - expected)[:, :FIRST_QUANTILE]]


def intervals(fit: GroupEstimate, alpha: float) -> Array:
    """Return (groups, all measures, 4): the estimate, its standard error, and its limits."""
    own = group_intervals.intervals(fit, alpha)
    if fit.expected is None:
        return own
    observed, expected, excess = figures(fit)
    limits = expected.bounded_limits(group_intervals.ranges(fit), alpha)
    limits = np.where(expected.se == 0, expected.estimates, limits)
    of_expected = np.stack([expected.estimates, expected.se, *limits], axis=-1)

    # The observed figure's own limits allow for its range and for scarce events. Their
    # distances are kept, and changed only by what the expected figure does to the variance.
    observed = observed[:, :FIRST_QUANTILE]
    margins = np.moveaxis(own[:, :FIRST_QUANTILE, 2:], -1, 0) - observed.estimates
    added = _half_width(excess, alpha) ** 2 - _half_width(observed, alpha) ** 2
    down, up = np.sqrt(np.maximum(margins**2 + added, 0))
    values = excess.estimates
    of_excess = np.stack([values, excess.se, values - down, values + up], axis=-1)
    return np.concatenate([own, of_expected, of_excess], axis=1)


def _half_width(uncertainty: Uncertainty, alpha: float) -> Array:
    return np.asarray(uncertainty.limits(alpha)[1] - uncertainty.estimates)


def contrasts(fit: GroupEstimate, alpha: float) -> Array:
    """Return (other groups, all measures, 8), with the columns of a frame of contrasts."""
    shape = len(fit.others), len(fit.measures), 8
    own = group_intervals.contrasts(fit, alpha).to_numpy().reshape(shape)
    if fit.expected is None:
        return own
    frame = group_intervals.plain_contrasts(
        fit, [each.expected for each in fit.each], alpha
    )
    # Groups in which everyone has the same rates differ for certain, or not at all.
    frame.loc[frame["difference_se"] == 0, "pvalue"] = np.nan
    of_expected = frame.to_numpy().reshape(shape)
    return np.concatenate([own, of_expected, _of_excess(fit, alpha)], axis=1)


def _of_excess(fit: GroupEstimate, alpha: float) -> Array:
    """Compare the groups' excesses. They may be 0 or less, so they have no ratio."""
    observed, expected, excess = (
        (each[fit.others] - each[[fit.reference]])[:, :FIRST_QUANTILE]
        for each in figures(fit)
    )
    limits, pvalues = excess.limits(alpha), excess.pvalues
    if (
        fit.uncertainty.is_known
        and (is_scarce := group_intervals.scarce_contrasts(fit)).any()
    ):
        highest = group_intervals.ranges(fit)[:FIRST_QUANTILE]
        compared = group_intervals.comparison(fit)._replace(
            offset=expected.estimates / highest,
            added_variance=(excess.se**2 - observed.se**2) / highest**2,
        )
        limits = np.where(is_scarce, compared.difference_limits(alpha) * highest, limits)
        pvalues = np.where(is_scarce, compared.pvalues, pvalues)
    no_ratio = np.full((3, *pvalues.shape), np.nan)
    return np.stack([excess.estimates, excess.se, *limits, *no_ratio, pvalues], axis=-1)
