"""Predictions, and comparisons between profiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from qinact.common.doubts import Doubt, recording, tell
from qinact.common.linalg import Array
from qinact.inference.contrasts import Contrast
from qinact.inference.schemes import Perturbation
from qinact.inference.uncertainty import Uncertainty
from qinact.records import Estimate

# A prediction that is outside the window by less than this share of it is at its end.
ROUNDING = 1e-9


def labelled(
    values: Array, index: pd.Index | None, name: str | None
) -> pd.Series | Array:
    """Attach row labels, if there are any."""
    return values if index is None else pd.Series(values, index, name=name)


def impossible(linear: Array, fit: Estimate) -> Iterator[Doubt]:
    """Yield a doubt about any predictions of more time lost than there is, or of less than none."""
    if not fit.kind.is_time:
        return
    most = fit.t0 - fit.start
    limit = "t0 - start" if fit.start else "t0"
    with np.errstate(over="ignore"):
        values = fit.link.inverse(linear)
    model = "linear" if fit.kind.scale == "difference" else "log-linear"
    cause = (
        f"The {model} model of the {fit.kind.measure} does not hold for those covariates."
        f"{fit.kind.remedy}"
    )
    if (past := values > most * (1 + ROUNDING)).any():
        yield Doubt(
            "past the horizon",
            fit.kind.measure,
            f"The prediction exceeds {limit}={most:g} in {past.sum()} of {past.size} cases "
            f"(largest {values[past].max():.4g}), but nobody can lose more than {limit}. {cause}",
            t0=fit.t0,
        )
    if (below := values < -most * ROUNDING).any():
        yield Doubt(
            "negative prediction",
            fit.kind.measure,
            f"The prediction is negative in {below.sum()} of {below.size} cases (lowest "
            f"{values[below].min():.4g}), but nobody can lose less than nothing. {cause}",
            t0=fit.t0,
        )


class Design(Protocol):
    """What is needed of a design: its products with a vector, and some rows as an array."""

    def __matmul__(self, params: Array, /) -> Array: ...

    def __rmatmul__(self, weights: Array, /) -> Array: ...

    def __getitem__(self, rows: slice, /) -> Array: ...


class PredictionResults:
    """Predictions, from :meth:`QuantInactResults.get_prediction`.

    Intervals are for the quantile, mean or risk, not for one subject's outcome. They
    are symmetric on the scale of the link.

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
        self._coefficients = fit.uncertainty.without_scores()
        self._link = fit.link
        self._x = x
        self._is_linear = which == "linear"
        self.row_labels = index
        linear = x @ fit.params
        tell(impossible(linear, fit))
        self.predicted = linear if self._is_linear else self._link.inverse(linear)
        self.predicted_mean = self.predicted

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Version 0.2.0 kept its whole record of the fit."""
        vars(self).update(state)
        if "_fit" in state:
            fit = vars(self).pop("_fit")
            self._coefficients = Perturbation.uncertainty(
                vars(fit)["params"], fit.replicates
            )
            self._link = fit.kind.link

    @cached_property
    def _linear_predictors(self) -> Uncertainty:
        return self._coefficients.linear(self._x)

    @property
    def se(self) -> Array:
        """Standard errors, by the delta method when in units of time."""
        linear = self._linear_predictors
        if self._is_linear:
            return linear.se
        return linear.mapped(self.predicted, self._link.gradient(linear.estimates)).se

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
        limits = self._linear_predictors.limits(alpha).T
        return limits if self._is_linear else self._link.inverse(limits)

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


@recording()
def compare(fit: Estimate, x: Array, base: Array) -> Contrast:
    """Compare the predictions for rows of the design."""
    if len(base) not in (1, len(x)):
        raise ValueError(
            f"reference has {len(base)} rows. Give one, or one for each of the "
            f"{len(x)} rows of exog."
        )
    a, b = _predict(fit, x), _predict(fit, base)
    function = fit.uncertainty.function
    return Contrast(function(*a.less(b)), function(*a.log().less(b.log())))


def average_effects(
    fit: Estimate,
    x: Design,
    base: Design,
    weights: Array,
    resample: Callable[[Array], Array] | None,
) -> tuple[Uncertainty, Uncertainty]:
    """Return the difference of two weighted averages of predictions, and their log ratio.

    Unless the subjects are taken as fixed, ``resample`` maps their (2, n) influences on those
    to the rows that they add to the fit's factor.
    """
    shares = weights / weights.sum()
    (a, of_a), (b, of_b) = (_average(fit, rows, shares) for rows in (x, base))
    values, gradient = map(
        np.concatenate, zip(a.less(b), a.log().less(b.log()), strict=True)
    )
    if resample is None:
        both = fit.uncertainty.function(values, gradient)
    else:
        with np.errstate(all="ignore"):  # an average of 0 has no log
            influence = np.array([of_a - of_b, of_a / a.values - of_b / b.values])
        both = fit.uncertainty.function_with(values, gradient, resample(influence))
    return both[0], both[1]


class _Predicted(NamedTuple):
    """Predictions, and their gradient in the coefficients."""

    values: Array
    gradient: Array

    def log(self) -> _Predicted:
        """Return the logs. A linear model's prediction may be 0 or less, and then has none."""
        values = np.where(self.values > 0, self.values, np.nan)
        return _Predicted(np.log(values), self.gradient / values[:, None])

    def less(self, other: _Predicted) -> _Predicted:
        return _Predicted(self.values - other.values, self.gradient - other.gradient)


def _predict(fit: Estimate, x: Array) -> _Predicted:
    linear = x @ fit.params
    tell(impossible(linear, fit))
    return _Predicted(_snapped(fit, linear), fit.link.gradient(linear)[:, None] * x)


def _snapped(fit: Estimate, linear: Array) -> Array:
    """Return predictions, less the rounding that a linear model leaves in one of 0."""
    values = fit.link.inverse(linear)
    if fit.kind.scale == "difference":
        values[np.abs(values) < ROUNDING * (fit.t0 - fit.start)] = 0
    return values


def _average(fit: Estimate, x: Design, shares: Array) -> tuple[_Predicted, Array]:
    """Return a weighted average of predictions, and each subject's influence on it."""
    counted = shares > 0
    linear = (x @ fit.params)[counted]
    tell(impossible(linear, fit))
    values, slopes = np.zeros((2, len(shares)))
    values[counted] = _snapped(fit, linear)
    slopes[counted] = fit.link.gradient(linear)
    mean = np.atleast_1d(shares @ values)
    return _Predicted(mean, ((shares * slopes) @ x)[None]), shares * (values - mean)
