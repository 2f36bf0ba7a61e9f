"""Intervals and contrasts of the figures by group."""

from __future__ import annotations

import numpy as np

from qinact.estimation.group_figures import FIRST_QUANTILE, RISK_COLUMN
from qinact.inference.hypotheses import largest_unseen_share
from qinact.inference.uncertainty import Uncertainty
from qinact.linalg import Array
from qinact.records import GroupEstimate


def intervals(fit: GroupEstimate, alpha: float) -> Array:
    """Return (groups, measures, 4): the estimate, its standard error, and its limits."""
    figures = fit.uncertainty.or_missing()
    values = figures.estimates
    highest = np.full(values.shape[1], fit.t0 - fit.start)
    highest[RISK_COLUMN] = 1
    limits = figures.bounded_limits(highest, alpha)
    if fit.uncertainty.is_known:
        at_edge = np.isnan(limits[0]) & ~np.isnan(values)
        limits[:, at_edge] = figures.percentile_limits(alpha)[:, at_edge]

        # Replicates cannot invent an outcome that nobody had. The binomial's limit can.
        lower, upper = limits
        unseen = largest_unseen_share(fit.effective_sizes, alpha)
        nobody = values[:, RISK_COLUMN] == 0
        upper[nobody, :FIRST_QUANTILE] = np.outer(
            unseen[nobody], highest[:FIRST_QUANTILE]
        )
        everybody = values[:, RISK_COLUMN] > 1 - 1e-12
        lower[everybody, RISK_COLUMN] = 1 - unseen[everybody]
        upper[everybody, RISK_COLUMN] = 1
        limits[:, fit.n_events == 1, FIRST_QUANTILE:] = np.nan  # one time cannot vary
    return np.stack([values, figures.se, *limits], axis=-1)


def against_first(fit: GroupEstimate) -> tuple[Uncertainty, Uncertainty]:
    """Return each later group's differences from the first, and its log ratios to it."""
    figures = fit.uncertainty.or_missing()
    logs = figures.log()
    with np.errstate(invalid="ignore"):  # the log of 0, less the log of 0
        return figures[1:] - figures[:1], logs[1:] - logs[:1]
