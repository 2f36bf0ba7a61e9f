"""Rubin's rules: degrees of freedom and tests for estimates pooled over m imputations.

``df`` is always that of one complete data set. It is finite in a survey or a small sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qinact.common.linalg import Array, triangle
from qinact.inference.hypotheses import (
    NOTHING_TO_TEST,
    HypothesisTest,
    f_test,
    quadratic_test,
    untestable,
)

# t has no distribution at 0 degrees of freedom, which a share of exactly 1 would give.
MOST_SHARE = 1 - 1e-3


def degrees_of_freedom(share: Array | float, m: int, df: Array | float) -> Array:
    """Return Barnard and Rubin's, where missing data gives this share of a variance."""
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (np.square(share) / (m - 1) + _observed(share, df)))


def _observed(share: Array | float, df: Array | float) -> Array | float:
    """Return 1 over the degrees of freedom that the observed data would have."""
    return (1 + 2 / (df + 1)) / ((1 - np.minimum(share, MOST_SHARE)) * df)


def joint_test(gaps: Array, within: Array, between: Array, df: float) -> HypothesisTest:
    """Test that some gaps are 0, from the rows of their factor. A single fit has none between."""
    k, root = len(gaps), triangle(within).T
    whitened = np.linalg.solve(root, gaps)
    statistic = float(whitened @ whitened)
    if not len(between):
        return quadratic_test(statistic, k, df)
    increase = np.sum(np.linalg.solve(root, between.T) ** 2) / k
    return wald_test(statistic, increase, k, len(between), df)


def wald_test(wald: float, increase: float, k: int, m: int, df: float) -> HypothesisTest:
    """Return D1, the test of k constraints by Li, Raghunathan and Rubin.

    ``wald`` is the pooled estimates' statistic against the mean covariance, and ``increase``
    is the mean relative increase in variance. Hotelling's allowance for a covariance of few
    degrees of freedom comes first.
    """
    if (spare := df - (k - 1)) <= 0:
        return untestable(k)
    statistic = wald * (1 - (k - 1) / df) / (k * (1 + increase))
    return f_test(statistic, k, _wald_df(np.float64(increase), k, m, spare))


def _wald_df(r: np.float64, k: int, m: int, df: float) -> float:
    t = k * (m - 1)
    if t > 4 and np.isfinite(df) and (reiters := _reiters_df(float(r), t, df)):
        return reiters
    with np.errstate(divide="ignore", over="ignore"):
        if t > 4:
            large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
        else:
            large_sample = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
        return float(1 / (1 / large_sample + _observed(float(r / (1 + r)), df)))


def _reiters_df(r: float, t: int, df: float) -> float | None:
    """Return the small-sample value of Reiter (2007), which needs df to be well above 4."""
    a = r * t / (t - 2)
    adjusted = df * (df + 1) / (df + 3)
    less_2 = adjusted - 2 * (1 + a)
    less_4 = adjusted - 4 * (1 + a)
    if less_4 <= 0:
        return None
    terms = [
        less_2 / ((1 + a) ** 2 * less_4),
        8 * less_2 / ((1 + a) * less_4**2),
        4 / ((1 + a) * less_4),
        4 / (less_4 * less_2),
        16 * less_2 / less_4**3,
        8 / less_4**2,
    ]
    return 4 + 1 / (1 / less_4 + a**2 * sum(terms) / (t - 4))


def pooled_test(tests: Sequence[HypothesisTest]) -> HypothesisTest:
    """Return D2, which combines one chi-squared or F test from each imputation."""
    k = max(test.df or 0 for test in tests)
    if not k:
        return NOTHING_TO_TEST
    # A test that lost a constraint counts by its p-value, as an F test does.
    alike = [t if t.df == k else replace(t, df=k, df_denom=np.inf) for t in tests]
    statistics = np.array([test.chi2 for test in alike])
    if np.isnan(statistics).any():
        return untestable(k)
    m = len(tests)
    r = (1 + 1 / m) * np.var(np.sqrt(statistics), ddof=1)
    statistic = (statistics.mean() / k - r * (m + 1) / (m - 1)) / (1 + r)
    with np.errstate(divide="ignore", over="ignore"):
        df_denom = k ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2
    return f_test(max(statistic, 0), k, df_denom)
