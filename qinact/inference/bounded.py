"""Limits for figures that have a range, and for contrasts that are built from such limits.

Each function takes an ``Uncertainty``, and returns one with other limits and the p-values that
go with them.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from qinact.common.linalg import Array
from qinact.inference.hypotheses import LEAST_P, as_t
from qinact.inference.uncertainty import Method, Uncertainty

# The part of a subject that is added at the far end. A whole one gives a plain proportion Clopper
# and Pearson's limits, which are wider than they need be.
UNSEEN = 0.5


def on_logit_scale(figures: Uncertainty, most: float) -> Uncertainty:
    """Keep limits between 0 and ``most``. At either end, they are the replicates' percentiles."""
    share = np.clip(figures.estimates / most, 0, 1)
    at_end = (share == 0) | (share == 1)

    def rule(z: Array | float) -> Array:
        with np.errstate(all="ignore"):
            logits = figures.mapped(
                special.logit(share), 1 / most / (share * (1 - share))
            )
            limits = special.expit(logits.limits_at(z)) * most
        if not at_end.any():
            return np.asarray(limits)
        if figures.n_draws:
            ends = figures.percentile_limits(2 * special.ndtr(-z))
        else:
            ends = figures.limits_at(z)
        return np.where(at_end, ends.clip(0, most), limits)

    is_percentile = at_end & (figures.n_draws > 0)
    return figures.with_limits(
        rule, np.where(is_percentile, Method.PERCENTILE, figures.methods)
    )


def with_unseen(
    figures: Uncertainty,
    most: float,
    sizes: Array,
    df: Array | float,
    *,
    is_proportion: bool,
) -> Uncertainty:
    """Allow, in means of outcomes from 0 to ``most``, for an outcome that nobody had.

    Replicates only reweight the outcomes that were seen. So each limit adds half a subject at the
    far end, where a whole one is one in ``sizes``, and gives the mean a beta distribution.
    """
    share, se = (figures.estimates / most).clip(0, 1), figures.se / most

    def rule(z: Array | float) -> Array:
        tail = np.maximum(special.ndtr(-as_t(z, df)), LEAST_P / 2)
        # The upper limit is the lower one of what is left.
        lower, left = (_lower_limit(mean, se, sizes, tail) for mean in (share, 1 - share))
        if is_proportion:
            # It is no more certain than Clopper and Pearson find one of 0 or 1, even if its
            # few events have low weights.
            lower, left = np.minimum([lower, left], tail ** (1 / sizes))
        return np.array([lower, 1 - left]) * most

    return figures.with_limits(rule, Method.UNSEEN)


def _lower_limit(mean: Array, se: Array, size: Array, tail: Array) -> Array:
    """Return the limit once half a subject with an outcome of 0 is added."""
    enlarged = size + UNSEEN
    centre = mean * size / enlarged
    variance = (UNSEEN * (mean / enlarged) ** 2 + se**2) * size / (enlarged + 1)
    with np.errstate(all="ignore"):  # a mean of 0 has a limit of 0
        total = np.maximum(centre * (1 - centre) / variance - 1, 1e-3)
        limit = special.betaincinv(centre * total, (1 - centre) * total, tail)
    return np.where(mean > 0, np.minimum(limit, mean), 0)


def difference(
    first: Uncertainty, second: Uncertainty, added_se: Array | float = 0.0
) -> Uncertainty:
    """Return first - second, with limits that combine their own, as Newcombe's do.

    ``added_se`` is an error of the difference that the replicates cannot show.
    """
    gap = first - second
    correlation = _correlation(first, second, np.hypot(gap.se, added_se))

    def rule(z: Array | float) -> Array:
        # The difference is lowest where the first is low and the second high.
        ours, theirs = _margins(first, z), _margins(second, z)[::-1]
        squares = ours**2 + theirs**2 - 2 * correlation * ours * theirs
        down, up = np.sqrt(np.maximum(squares, 0))
        return np.array([gap.estimates - down, gap.estimates + up])

    return gap.with_limits(rule, np.maximum(first.methods, second.methods))


def log_ratio(first: Uncertainty, second: Uncertainty) -> Uncertainty:
    """Return log(first / second), whose limits are the r at which first - r * second may be 0.

    So they cover a ratio of 1 just when those of :func:`difference` cover 0.
    """
    correlation = _correlation(first, second, (first - second).se)
    a, b = first.estimates, second.estimates

    def rule(z: Array | float) -> Array:
        (a_down, a_up), (b_down, b_up) = _margins(first, z), _margins(second, z)
        least = _least_ratio(a, a_down, b, b_up, correlation)
        least_inverse = _least_ratio(b, b_down, a, a_up, correlation)
        with np.errstate(divide="ignore"):
            return np.array([np.log(least), -np.log(least_inverse)])

    with np.errstate(invalid="ignore"):  # the log of 0, less the log of 0
        logs = first.log() - second.log()
    return logs.with_limits(rule, np.maximum(first.methods, second.methods))


def _least_ratio(a: Array, down: Array, b: Array, up: Array, correlation: Array) -> Array:
    """Return the lower limit of a / b, if a may be ``down`` lower and b may be ``up`` higher."""
    constant = a**2 - down**2
    linear = a * b - correlation * down * up
    root = np.sqrt(np.maximum(linear**2 - constant * (b**2 - up**2), 0))
    with np.errstate(all="ignore"):
        return np.where(constant > 0, constant / (linear + root), 0)


def _margins(figures: Uncertainty, z: Array | float) -> Array:
    """Return how far the limits lie below the estimates, and above them."""
    return np.asarray(np.abs(figures.limits_at(z) - figures.estimates))


def _correlation(first: Uncertainty, second: Uncertainty, difference_se: Array) -> Array:
    """Return the correlation of two estimates. It is 0 if either is certain."""
    a, b = first.se, second.se
    covariance = (a**2 + b**2 - difference_se**2) / 2
    return np.asarray(covariance / np.where(a * b > 0, a * b, np.inf)).clip(-1, 1)


def blended(plain: Uncertainty, corrected: Uncertainty, shares: Array) -> Uncertainty:
    """Go these shares of the way from plain estimates and limits to corrected ones."""
    if not shares.any():
        return plain

    def between(ours: Array, theirs: Array) -> Array:
        with np.errstate(invalid="ignore"):  # where either is unused, it may be infinite
            mixed = (1 - shares) * ours + shares * theirs
        return np.where(shares == 0, ours, np.where(shares == 1, theirs, mixed))

    def rule(z: Array | float) -> Array:
        with np.errstate(invalid="ignore"):  # the log of 0 has no plain limits
            return between(plain.limits_at(z), corrected.limits_at(z))

    is_same = plain.estimates == corrected.estimates  # which rounding must not move
    estimates = np.where(
        is_same, plain.estimates, between(plain.estimates, corrected.estimates)
    )
    methods = np.where(shares > 0, corrected.methods, plain.methods)
    return plain.mapped(estimates, 1).with_limits(rule, methods)


def withheld(figures: Uncertainty, where: Array) -> Uncertainty:
    """Leave some estimates with no limits, and so with no p-value."""
    if not where.any():
        return figures
    return figures.with_limits(
        lambda z: np.where(where, np.nan, figures.limits_at(z)),
        np.where(where, Method.PLAIN, figures.methods),
    )
