"""The outcome of a test, and the distributions that statistics are referred to."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from qinact.linalg import Array


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
        Chi-squared, or the largest ``|z|`` for a sup test. For a test of fit, it is about 1
        when the model holds.
    pvalue : float
        The p-value.
    df : int or None
        Degrees of freedom: None for a resampled test, and 0 if there was nothing to test.
    """

    statistic: float
    pvalue: float
    df: int | None


NOTHING_TO_TEST = HypothesisTest(0.0, 1.0, 0)


def checked_alpha(alpha: Any) -> float:
    """Check 1 - a confidence level."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must be a number strictly between 0 and 1, not {alpha!r}."
        )
    return float(alpha)


def critical_value(alpha: float, df: float = np.inf) -> float:
    """Return the multiple of a standard error that gives a two-sided interval."""
    tail = checked_alpha(alpha) / 2
    return float(stats.norm.isf(tail) if np.isinf(df) else stats.t.isf(tail, df))


def two_sided_pvalues(statistics: Array, df: float = np.inf) -> Array:
    """Return the p-values of estimates that are this many standard errors from 0."""
    sizes = np.abs(statistics)
    return np.asarray(
        2 * (stats.norm.sf(sizes) if np.isinf(df) else stats.t.sf(sizes, df))
    )


def chi2_test(statistic: float, n_constraints: int, df: float = np.inf) -> HypothesisTest:
    """Refer a statistic to chi-squared or, if its variance has finite ``df``, to F."""
    if not n_constraints:
        pvalue = 1.0
    elif np.isinf(df):
        pvalue = stats.chi2.sf(statistic, n_constraints)
    else:
        pvalue = stats.f.sf(statistic / n_constraints, n_constraints, df)
    return HypothesisTest(statistic, float(pvalue), n_constraints)


def resampled_test(statistic: float, null_draws: Array) -> HypothesisTest:
    """Refer a statistic to draws from its null distribution."""
    n_as_large = 1 + np.sum(null_draws >= statistic)
    return HypothesisTest(
        float(statistic), float(n_as_large / (1 + len(null_draws))), None
    )


def true_size(n_constraints: int, n_replicates: int) -> float:
    """Return how often a 5% Wald test rejects, given the noise of so few replicates."""
    spare = n_replicates - n_constraints
    if spare <= 0:
        return 1.0
    # Against a covariance from replicates, the statistic is Hotelling's T-squared.
    critical = stats.chi2.isf(0.05, n_constraints)
    as_f = critical * spare / (n_constraints * (n_replicates - 1))
    return float(stats.f.sf(as_f, n_constraints, spare))
