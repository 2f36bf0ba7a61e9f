"""The outcome of a test, and the distributions that statistics are referred to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import special, stats

from qinact.common.linalg import Array

# A smaller p-value would round to 0, and could not be turned back into a statistic.
LEAST_P = 1e-300
# Beyond this many second degrees of freedom F is chi-squared, and SciPy's F loses digits.
HUGE_DF = 1e9
# The z of a p-value is bracketed by going up these, and then found by this many halvings.
BRACKETS = (1.0, 2.0, 3.0, 4.5, 6.5, 9.0, 13.0, 19.0, 27.0, 37.0)
HALVINGS = 13


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
        Chi-squared, or F if there is a ``df_denom``, or the largest ``|z|`` for a sup test.
        For a test of fit, it is about 1 when the model holds.
    pvalue : float
        The p-value. It is NaN if a survey has fewer degrees of freedom than constraints.
    df : int or None
        Degrees of freedom: None for a resampled test, and 0 if there was nothing to test.
    df_denom : float or None
        The second degrees of freedom of an F test, which surveys and pooled fits have.
    """

    statistic: float
    pvalue: float
    df: int | None
    df_denom: float | None = None

    def __repr__(self) -> str:
        shown = (f"{k}={v!r}" for k, v in vars(self).items() if k != "df_denom" or v)
        return f"HypothesisTest({', '.join(shown)})"

    @property
    def chi2(self) -> float:
        """The value of chi-squared that has this test's p-value."""
        if self.df_denom is None:
            return self.statistic
        return float(stats.chi2.isf(np.maximum(self.pvalue, LEAST_P), self.df))


NOTHING_TO_TEST = HypothesisTest(0.0, 1.0, 0)


def checked_alpha(alpha: Any) -> float:
    """Check 1 - a confidence level."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must be a number strictly between 0 and 1, not {alpha!r}."
        )
    return float(alpha)


def critical_value(alpha: float) -> float:
    """Return the multiple of a standard error that gives a two-sided normal interval."""
    return float(stats.norm.isf(checked_alpha(alpha) / 2))


def as_t(z: Array | float, df: Array | float) -> Array | float:
    """Return the values of t that are as far out as positive normal ones."""
    if np.all(np.isinf(df)):
        return z
    # SciPy's can overflow to minus infinity.
    return np.where(np.isinf(df), z, np.abs(special.stdtrit(df, special.ndtr(-z))))


def as_z(t: Array, df: Array | float) -> Array:
    """Undo :func:`as_t`."""
    if np.all(np.isinf(df)):
        return t
    return np.asarray(stats.norm.isf(np.maximum(stats.t.sf(t, df), LEAST_P)))


def inverted_pvalues(
    limits_at: Callable[[Array | float], Array], shape: tuple[int, ...]
) -> Array:
    """Return the levels at which some limits reach 0. Missing limits give NaN."""

    def clearance(z: Array | float) -> Array:
        """Return how far the limits stay from 0, which is negative once they cover it."""
        lower, upper = limits_at(z)
        return np.asarray(np.maximum(lower, -upper))

    low, high = np.zeros(shape), np.zeros(shape)
    # Far out, bounded margins stop growing, and correlated ones can even cancel. So the
    # first level at which the limits cover 0 is taken.
    is_open = np.ones(shape, bool)
    for z in BRACKETS:
        low[is_open], high[is_open] = high[is_open], z
        is_open &= clearance(z) > 0
        if not is_open.any():
            break
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_clear = clearance(middle) > 0
        low, high = np.where(is_clear, middle, low), np.where(is_clear, high, middle)
    # What is left is so short that the limits are straight along it.
    at_low, at_high = clearance(low), clearance(high)
    with np.errstate(all="ignore"):
        share = np.where((at_low > 0) & (at_high <= 0), at_low / (at_low - at_high), 0)
    pvalues = two_sided_pvalues(low + np.nan_to_num(share) * (high - low))
    return np.where(np.isnan(at_high), np.nan, pvalues)


def two_sided_pvalues(statistics: Array, df: Array | float = np.inf) -> Array:
    """Return the p-values of estimates that are this many standard errors from 0."""
    sizes = np.abs(statistics)
    is_normal = np.isinf(df)
    if np.all(is_normal):
        return np.asarray(2 * stats.norm.sf(sizes))
    return 2 * np.where(is_normal, stats.norm.sf(sizes), stats.t.sf(sizes, df))


def f_test(statistic: float, n_constraints: int, df_denom: float) -> HypothesisTest:
    """Refer a statistic to F."""
    if df_denom > HUGE_DF:
        pvalue = stats.chi2.sf(statistic * n_constraints, n_constraints)
    else:
        pvalue = stats.f.sf(statistic, n_constraints, df_denom)
    return HypothesisTest(float(statistic), float(pvalue), n_constraints, float(df_denom))


def quadratic_test(
    statistic: float, n_constraints: int, df: float = np.inf
) -> HypothesisTest:
    """Test a Wald or score statistic, whose covariance has ``df`` degrees of freedom.

    It is chi-squared if they are infinite, and otherwise Hotelling's T-squared.
    """
    if not n_constraints:
        return HypothesisTest(statistic, 1.0, 0)
    if np.isinf(df):
        pvalue = stats.chi2.sf(statistic, n_constraints)
        return HypothesisTest(statistic, float(pvalue), n_constraints)
    if (spare := df - (n_constraints - 1)) <= 0:
        return untestable(n_constraints)
    return f_test(statistic * spare / (df * n_constraints), n_constraints, spare)


def untestable(n_constraints: int) -> HypothesisTest:
    """Return the outcome where the constraints outnumber the degrees of freedom."""
    return HypothesisTest(np.nan, np.nan, n_constraints)


def resampled_test(statistic: float, null_draws: Array) -> HypothesisTest:
    """Refer a statistic to draws from its null distribution."""
    n_as_large = 1 + np.sum(null_draws >= statistic)
    pvalue = np.nan if np.isnan(statistic) else n_as_large / (1 + len(null_draws))
    return HypothesisTest(float(statistic), float(pvalue), None)


def allowing_for(df: float, test: HypothesisTest) -> HypothesisTest:
    """Raise a resampled p-value as t would a normal one, if the draws rest on few PSUs."""
    if np.isinf(df):
        return test
    z = stats.norm.isf(test.pvalue / 2)
    return replace(test, pvalue=float(two_sided_pvalues(z, df)))


def true_size(n_constraints: int, n_replicates: int) -> float:
    """Return how often a 5% Wald test rejects, given the noise of so few replicates."""
    spare = n_replicates - n_constraints
    if spare <= 0:
        return 1.0
    # Against a covariance from replicates, the statistic is Hotelling's T-squared.
    critical = stats.chi2.isf(0.05, n_constraints)
    as_f = critical * spare / (n_constraints * (n_replicates - 1))
    return float(stats.f.sf(as_f, n_constraints, spare))
