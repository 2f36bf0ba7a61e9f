"""Limits and contrasts for the means of outcomes between 0 and 1, where events are scarce.

Replicates reweight the outcomes that were seen, so they cannot allow for one that nobody
had. These limits add a subject with the outcome at the far end, and give the mean a beta
distribution. For a plain proportion they are Clopper and Pearson's. Two means are compared
by combining their own limits, as Newcombe did for proportions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qinact.inference.hypotheses import checked_alpha, normal_alpha
from qinact.linalg import Array

# A p-value's log is bracketed by going down these, and then found by this many halvings.
LOG_LEVELS = -700.0 / 2.0 ** np.arange(12, -1, -1)
HALVINGS = 40


class Shares(NamedTuple):
    """Means between 0 and 1, with their standard errors and effective numbers of subjects.

    With finite ``df``, limits are wider by as much as t's are than normal ones.
    """

    estimates: Array
    se: Array
    sizes: Array
    df: Any = np.inf  # one, or one for each

    def limits(self, alpha: Array | float) -> Array:
        """Return the lower and upper limits."""
        return np.array([self.lower(alpha), self.upper(alpha)])

    def lower(self, alpha: Array | float) -> Array:
        """Return the lower limits."""
        alpha = normal_alpha(alpha, self.df)
        return _lower_limit(self.estimates, self.se, self.sizes, alpha)

    def upper(self, alpha: Array | float) -> Array:
        """Return the upper limits."""
        alpha = normal_alpha(alpha, self.df)
        return 1 - _lower_limit(1 - self.estimates, self.se, self.sizes, alpha)


def _lower_limit(mean: Array, se: Array, size: Array, alpha: Array | float) -> Array:
    """Return the limit once a subject with an outcome of 0 is added."""
    centre = mean * size / (size + 1)
    variance = (mean**2 / (size + 1) ** 2 + se**2) * size / (size + 2)
    with np.errstate(all="ignore"):  # a mean of 0 has a limit of 0
        total = np.maximum(centre * (1 - centre) / variance - 1, 1e-3)
        limit = special.betaincinv(centre * total, (1 - centre) * total, alpha / 2)
    return np.where(mean > 0, np.minimum(limit, mean), 0)


def joint_margin(first: Array, second: Array, correlation: Array | float) -> Array:
    """Return how far a difference may be off, from how far each of its two sides may be."""
    squared = first**2 + second**2 - 2 * correlation * first * second
    return np.asarray(np.sqrt(np.maximum(squared, 0)))


def correlation(first_se: Array, second_se: Array, difference_se: Array) -> Array:
    """Return the correlation of two estimates. It is 0 if either is certain."""
    covariance = (first_se**2 + second_se**2 - difference_se**2) / 2
    product = first_se * second_se
    return np.asarray(covariance / np.where(product > 0, product, np.inf)).clip(-1, 1)


class Offset(NamedTuple):
    """A normal estimate that is taken off a difference, and its correlation with that."""

    estimates: Array | float = 0.0
    se: Array | float = 0.0
    correlation: Array | float = 0.0


class Comparison(NamedTuple):
    """Some shares against others, whose estimates may be correlated.

    Ratios ignore the ``offset``.
    """

    first: Shares
    second: Shares
    correlation: Array
    offset: Offset = Offset()

    def difference_limits(self, alpha: float) -> Array:
        """Return the limits of the first less the second."""
        alpha = checked_alpha(alpha)
        return np.array(
            [self.least_difference(alpha), -self.swapped.least_difference(alpha)]
        )

    def ratio_limits(self, alpha: float) -> Array:
        """Return the limits of the first over the second, which may be 0 and infinity."""
        alpha = checked_alpha(alpha)
        with np.errstate(divide="ignore"):
            return np.array(
                [self.least_ratio(alpha), 1 / self.swapped.least_ratio(alpha)]
            )

    @property
    def pvalues(self) -> Array:
        """The alpha at which a limit of the difference reaches 0, and one of the ratio 1."""
        low = np.full(self.first.estimates.shape, LOG_LEVELS[-1])
        high = np.zeros(low.shape)
        # Far out, bounded margins stop growing, and correlated ones can even cancel. So the
        # first level at which the limits cover 0 is taken.
        is_open = np.ones(low.shape, bool)
        for level in LOG_LEVELS:
            low[is_open] = level
            is_open &= self._excludes_zero(np.exp(level))
            high[is_open] = level
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            excludes = self._excludes_zero(np.exp(middle))
            low, high = np.where(excludes, low, middle), np.where(excludes, middle, high)
        return np.asarray(np.exp(high))

    def _excludes_zero(self, alpha: Array | float) -> Array:
        either = self.least_difference(alpha), self.swapped.least_difference(alpha)
        return np.asarray(np.maximum(*either) > 0)

    @property
    def swapped(self) -> Comparison:
        """The second against the first."""
        offset = self.offset._replace(estimates=-self.offset.estimates)
        return self._replace(first=self.second, second=self.first, offset=offset)

    def margins(self, alpha: Array | float) -> tuple[Array, Array]:
        """Return how far the first may be lower, and the second higher."""
        return (
            self.first.estimates - self.first.lower(alpha),
            self.second.upper(alpha) - self.second.estimates,
        )

    def least_difference(self, alpha: Array | float) -> Array:
        """Return the lower limit of the difference."""
        margin = joint_margin(*self.margins(alpha), self.correlation)
        z = -special.ndtri(normal_alpha(alpha, self.first.df) / 2)
        margin = joint_margin(margin, z * self.offset.se, self.offset.correlation)
        gap = self.first.estimates - self.second.estimates - self.offset.estimates
        return np.asarray(gap - margin)

    def least_ratio(self, alpha: float) -> Array:
        """Solve for the r at which the least value of first - r * second is 0."""
        down, up = self.margins(alpha)
        a, b = self.first.estimates, self.second.estimates
        constant = a**2 - down**2
        linear = a * b - self.correlation * down * up
        root = np.sqrt(np.maximum(linear**2 - constant * (b**2 - up**2), 0))
        with np.errstate(all="ignore"):
            return np.where(constant > 0, constant / (linear + root), 0)
