"""Intervals and contrasts of the expected figures, and of the excess over them."""

from __future__ import annotations

import numpy as np

from qinact.estimation.group_figures import FIRST_QUANTILE
from qinact.inference.bounded import Offset, correlation, joint_margin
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
    unseen = _unseen(fit, observed, excess)
    limits = expected.bounded_limits(group_intervals.ranges(fit), alpha)
    limits = np.where(expected.se == 0, expected.estimates, limits)
    of_expected = np.stack([expected.estimates, expected.se, *limits], axis=-1)

    # The observed figure's own limits allow for its range and for scarce events, so their
    # distances are combined with the expected figure's.
    observed, expected = observed[:, :FIRST_QUANTILE], expected[:, :FIRST_QUANTILE]
    margins = np.moveaxis(own[:, :FIRST_QUANTILE, 2:], -1, 0) - observed.estimates
    down, up = joint_margin(
        np.abs(margins),
        expected.limits(alpha)[1] - expected.estimates,
        correlation(observed.se, expected.se, np.hypot(excess.se, unseen)),
    )
    values = excess.estimates
    of_excess = np.stack([values, excess.se, values - down, values + up], axis=-1)
    return np.concatenate([own, of_expected, of_excess], axis=1)


def _unseen(fit: GroupEstimate, observed: Uncertainty, excess: Uncertainty) -> Array:
    """Return the (groups, 2) errors that allow for one subject whose fate defies the table.

    The more of the variance the expected figures take off, the more the rest hangs on a few
    such subjects, and a small group may have none.
    """
    own = observed[:, :FIRST_QUANTILE].se
    removed = 1 - (excess.se / np.where(own > 0, own, np.inf)) ** 2
    of_one = group_intervals.ranges(fit)[:FIRST_QUANTILE] / fit.effective_sizes[:, None]
    return np.asarray(of_one * np.sqrt(removed.clip(0) * (own > 0)))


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
    own = figures(fit)
    observed, expected, excess = (
        (each[fit.others] - each[[fit.reference]])[:, :FIRST_QUANTILE] for each in own
    )
    limits, pvalues = excess.limits(alpha), excess.pvalues
    if (
        fit.uncertainty.is_known
        and (is_scarce := group_intervals.scarce_contrasts(fit)).any()
    ):
        highest = group_intervals.ranges(fit)[:FIRST_QUANTILE]
        unseen = _unseen(fit, own[0], own[-1])
        unseen = np.hypot(unseen[fit.others], unseen[[fit.reference]])
        between = correlation(observed.se, expected.se, np.hypot(excess.se, unseen))
        offset = Offset(expected.estimates / highest, expected.se / highest, between)
        compared = group_intervals.comparison(fit)._replace(offset=offset)
        limits = np.where(is_scarce, compared.difference_limits(alpha) * highest, limits)
        pvalues = np.where(is_scarce, compared.pvalues, pvalues)
    no_ratio = np.full((3, *pvalues.shape), np.nan)
    return np.stack([excess.estimates, excess.se, *limits, *no_ratio, pvalues], axis=-1)
