"""Predicted time lost, and comparisons between profiles."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from qinact.estimation.linalg import Array, triangle
from qinact.exceptions import warn
from qinact.records import Estimate
from qinact.reporting.summary import normal_limits


def labelled(
    values: Array, index: pd.Index | None, name: str | None
) -> pd.Series | Array:
    """Attach row labels, if there are any."""
    return values if index is None else pd.Series(values, index, name=name)


def warn_past_horizon(linear: Array, fit: Estimate) -> None:
    """Warn of predictions of more time lost than there is."""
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
    """Predicted quantiles of time lost, from :meth:`QuantInactResults.get_prediction`.

    Intervals are for the quantile, not for one subject's time lost. They are
    normal on the log scale.

    Attributes
    ----------
    predicted, predicted_mean : ndarray
        The predictions. The second name is statsmodels'.
    row_labels : Index or None
        The index of the data that they are for.
    """

    def __init__(
        self, fit: Estimate, x: Array, index: pd.Index | None, which: str
    ) -> None:
        self._fit, self._x, self.row_labels = fit, x, index
        self._linear = x @ fit.params
        warn_past_horizon(self._linear, fit)
        self._is_log = which == "linear"
        self.predicted = self._linear if self._is_log else np.exp(self._linear)
        self.predicted_mean = self.predicted

    @cached_property
    def _log_se(self) -> Array:
        return _standard_errors(self._fit, self._x)

    @property
    def se(self) -> Array:
        """Standard errors, by the delta method when in units of time."""
        return self._log_se * (1 if self._is_log else self.predicted)

    se_mean = se

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper limits, a row a prediction.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.

        Returns
        -------
        ndarray
        """
        limits = np.column_stack(normal_limits(self._linear, self._log_se, alpha))
        return limits if self._is_log else np.exp(limits)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``predicted``, ``se``, ``lower`` and ``upper``, a row a prediction.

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
    own, other = x @ fit.params, base @ fit.params
    warn_past_horizon(np.r_[own, other], fit)
    difference = np.exp(own) - np.exp(other)
    se = _standard_errors(fit, np.exp(own)[:, None] * x - np.exp(other)[:, None] * base)
    lower, upper = normal_limits(difference, se, alpha)
    log_se = _standard_errors(fit, x - base)
    log_lower, log_upper = normal_limits(own - other, log_se, alpha)
    with np.errstate(invalid="ignore", divide="ignore"):  # a profile against itself
        pvalue = 2 * stats.norm.sf(np.abs(own - other) / log_se)
    return pd.DataFrame(
        {
            "difference": difference,
            "difference_se": se,
            "difference_lower": lower,
            "difference_upper": upper,
            "ratio": np.exp(own - other),
            "ratio_lower": np.exp(log_lower),
            "ratio_upper": np.exp(log_upper),
            "pvalue": pvalue,
        },
        index=index,
    )
