"""Predictions, and comparisons between profiles."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from qinact.estimation.linalg import Array, triangle
from qinact.exceptions import warn
from qinact.records import Estimate, RiskEstimate
from qinact.reporting.summary import normal_limits

CONTRAST = """difference difference_se difference_lower difference_upper
    ratio ratio_lower ratio_upper pvalue"""


def labelled(
    values: Array, index: pd.Index | None, name: str | None
) -> pd.Series | Array:
    """Attach row labels, if there are any."""
    return values if index is None else pd.Series(values, index, name=name)


def warn_past_horizon(linear: Array, fit: Estimate) -> None:
    """Warn of predictions of more time lost than there is."""
    if isinstance(fit, RiskEstimate):
        return
    most, limit = fit.t0 - fit.start, "t0 - start" if fit.start else "t0"
    if (past := linear > np.log(most) + 1e-9).any():
        warn(
            f"The prediction exceeds {limit}={most:g} in {past.sum()} of {past.size} cases "
            f"(largest {np.exp(linear[past].max()):.4g}), but nobody can lose more than "
            f"{limit}. The log-linear model does not hold for those covariates."
        )


def _standard_errors(fit: Estimate, gradient: Array) -> Array:
    # Through a triangular factor, since g'Vg cancels badly for year + year**2.
    return np.asarray(np.linalg.norm(gradient @ triangle(fit.deviations()).T, axis=1))


class PredictionResults:
    """Predictions, from :meth:`QuantInactResults.get_prediction`.

    Intervals are for the quantile, mean or risk, not for one subject's outcome. They
    are normal on the log scale or, for a risk, the logit scale.

    Attributes
    ----------
    predicted : ndarray
        The predictions. ``predicted_mean`` and ``se_mean`` are statsmodels' names for
        this and ``se``.
    row_labels : Index or None
        The index of the data that they are for.
    """

    def __init__(
        self, fit: Estimate, x: Array, index: pd.Index | None, which: str
    ) -> None:
        self._fit, self._x, self.row_labels = fit, x, index
        self._linear = x @ fit.params
        warn_past_horizon(self._linear, fit)
        self._is_linear = which == "linear"
        self.predicted = (
            self._linear if self._is_linear else fit.inverse_link(self._linear)
        )
        self.predicted_mean = self.predicted

    @cached_property
    def _linear_se(self) -> Array:
        return _standard_errors(self._fit, self._x)

    @property
    def se(self) -> Array:
        """Standard errors, by the delta method when in units of time."""
        slope = (
            1 if self._is_linear else self.predicted * self._fit.log_slope(self._linear)
        )
        return self._linear_se * slope

    se_mean = se

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper limits, with a row for each prediction.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.

        Returns
        -------
        ndarray
        """
        limits = np.column_stack(normal_limits(self._linear, self._linear_se, alpha))
        return limits if self._is_linear else self._fit.inverse_link(limits)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``predicted``, ``se``, ``lower`` and ``upper``, with a row for each prediction.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.

        Returns
        -------
        DataFrame
        """
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(
            values, self.row_labels, ["predicted", "se", "lower", "upper"]
        )


def compare(
    fit: Estimate,
    x: Array,
    base: Array,
    index: pd.Index | None,
    alpha: float,
) -> pd.DataFrame:
    """Return differences and ratios of time lost between rows of the design."""
    if len(base) not in (1, len(x)):
        raise ValueError(
            f"reference has {len(base)} rows. Give one, or one for each of the "
            f"{len(x)} rows of exog."
        )
    own, other = (_with_gradient(fit, each) for each in (x, base))
    # Equal predictions have equal linear predictors, so this is the coefficients' own test.
    z = (x - base) @ fit.params, _standard_errors(fit, x - base)
    return _contrast(fit, own, other, index, alpha, z)


def compare_average(
    fit: Estimate, x: Array, base: Array, weights: Array, alpha: float
) -> pd.DataFrame:
    """Return the difference and ratio of two weighted averages of predictions."""
    shares = (weights / weights.sum())[None]
    own, other = (
        (shares @ value, shares @ gradient)
        for value, gradient in (_with_gradient(fit, each) for each in (x, base))
    )
    return _contrast(fit, own, other, None, alpha)


def _with_gradient(fit: Estimate, x: Array) -> tuple[Array, Array]:
    linear = x @ fit.params
    warn_past_horizon(linear, fit)
    value = fit.inverse_link(linear)
    return value, (value * fit.log_slope(linear))[:, None] * x


def _contrast(
    fit: Estimate,
    own: tuple[Array, Array],
    other: tuple[Array, Array],
    index: pd.Index | None,
    alpha: float,
    tested: tuple[Array, Array] | None = None,
) -> pd.DataFrame:
    (a, slope_a), (b, slope_b) = own, other
    se = _standard_errors(fit, slope_a - slope_b)
    log_se = _standard_errors(fit, slope_a / a[:, None] - slope_b / b[:, None])
    return contrast_frame(a - b, se, np.log(a / b), log_se, index, alpha, tested)


def contrast_frame(
    difference: Array,
    se: Array,
    log_ratio: Array,
    log_se: Array,
    index: pd.Index | None,
    alpha: float,
    tested: tuple[Array, Array] | None = None,
) -> pd.DataFrame:
    """Lay out differences and ratios. ``tested`` is an estimate and its error, for p."""
    estimate, error = tested or (log_ratio, log_se)
    with np.errstate(invalid="ignore", divide="ignore"):  # a profile against itself
        ratios = np.exp([log_ratio, *normal_limits(log_ratio, log_se, alpha)])
        pvalue = 2 * stats.norm.sf(np.abs(estimate) / error)
    values = [difference, se, *normal_limits(difference, se, alpha), *ratios, pvalue]
    return pd.DataFrame(np.column_stack(values), index, CONTRAST.split())
