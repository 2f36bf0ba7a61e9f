"""Reasons to refuse or doubt a precision."""

from __future__ import annotations

from collections.abc import Iterator
from math import ceil, floor, log10

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.estimation.replication import Plan, plain_size, quantile_size
from qinact.estimation.subjects import Subjects
from qinact.exceptions import listing
from qinact.records import Estimate

# What a figure needs is itself an estimate, so the advice allows for this multiple of it.
MARGIN = 1.5
# A figure that needs this many times what normal replicates would is in doubt for that alone.
FAR_FROM_NORMAL = 20


def least_size(s: Subjects, plan: Plan, is_grid: bool) -> int:
    """Return the replicates that a regression needs for what no control steadies.

    Refuse a precision for which those are too many.
    """
    if plan.precision is None:
        return 0
    size, what = 0, ""
    if s.is_survey:
        size, what = plain_size(plan.precision), "a survey's averages of predictions"
    elif is_grid:
        size, what = quantile_size(plan.precision), "the bands of this grid"
    if size > plan.most:
        raise ValueError(
            f"For precision={plan.precision:g}, {what} need {size:,} replicates, which is past "
            f"the limit of {plan.most:,}. The best that can be reached is "
            f"precision={_reachable(size, plan):g}."
        )
    return size


def out_of_reach(names: Array, needs: Array, is_hopeless: Array, plan: Plan) -> Doubt:
    """Say which standard errors cannot reach the precision, and what they could reach."""
    worst_first = np.argsort(-needs, kind="stable")[: is_hopeless.sum()]
    most = needs.max()
    text = (
        f"precision={plan.precision:g} is out of reach for the standard error of "
        f"{listing(names[worst_first], 4)}, which would take about {_rounded_up(most):,.0f} "
        f"replicates. Within the limit of {plan.most:,}, all can reach about "
        f"precision={_reachable(MARGIN * most, plan):g}."
    )
    if not is_hopeless.all():
        text += " The others are taken to the precision that was asked for."
    assert plan.precision is not None
    if most > FAR_FROM_NORMAL * plain_size(plan.precision):
        text += (
            " A few far replicates hold much of the variance, as when a quantile lies next to "
            "a gap in the times, so don't rely on that standard error."
        )
    return Doubt("precision out of reach", "", f"{text} mc_error has what was reached.")


def few_for_percentiles(fit: Estimate) -> Iterator[Doubt]:
    """Yield a doubt if a fit to a precision stopped with too few replicates for their quantiles."""
    if fit.precision is None:
        return
    if (size := fit.uncertainty.n_draws) < (wanted := quantile_size(fit.precision)):
        yield Doubt(
            "few replicates for percentiles",
            "",
            f"precision={fit.precision:g} steadies standard errors and normal limits, which took "
            f"only {size:,} replicates. Percentile limits still move with the seed. For those, "
            f"fit again with n_perturb={wanted} or more.",
        )


def _reachable(needed: float, plan: Plan) -> float:
    assert plan.precision is not None
    return _rounded_up(plan.precision * (needed / plan.most) ** 0.5)


def _rounded_up(value: float) -> float:
    """Keep two digits."""
    unit = 10.0 ** (floor(log10(value)) - 1)
    return float(f"{ceil(value / unit) * unit:.2g}")
