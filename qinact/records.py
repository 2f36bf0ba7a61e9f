"""Plain records of a model, a fit and a test."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from qinact.estimation.linalg import Array
from qinact.estimation.weights.base import WeightModel
from qinact.exceptions import UnavailableError


@dataclass(frozen=True)
class Description:
    """The options, names and counts of a model. They outlive ``remove_data``."""

    t0: float
    start: float | None
    in_days: bool
    ties: str
    resolution: float | None
    rounding: str | None
    cause: str | None
    default_weights: bool  # the user named no censoring model
    is_pandas: bool
    has_constant: bool
    nobs: int
    n_dropped: int
    n_outside: int  # subjects whose follow-up ends by the start
    n_missing: dict[str, int]  # by column
    tolerance: float  # times this near to t0, relatively, tie with it
    n_censored: int
    n_competing: int
    n_clusters: int | None
    names: dict[str, list[str]]  # the columns of each role that was given

    @property
    def time_name(self) -> str:
        """The name of the time."""
        return self.names["endog"][0]

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self.names["exog"]

    def named(self, role: str) -> str:
        """List the columns of a role, or nothing if it was not given."""
        return ", ".join(self.names.get(role, []))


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


def chi2_test(statistic: float, df: int) -> HypothesisTest:
    """Refer a statistic to the chi-squared distribution."""
    pvalue = float(stats.chi2.sf(statistic, df)) if df else 1.0
    return HypothesisTest(statistic, pvalue, df)


def dependence(horizons: str, level: float, has_entry: bool) -> str:
    """Say what a censoring test that fails at this level means, and what to do."""
    if has_entry:
        what = "Censoring or entry"
        remedy = (
            "Leave out censor_formula and censor_strata, to get weights that are balanced "
            "on the formula's terms."
        )
    else:
        what = "Censoring"
        remedy = "Add them to the censoring model with censor_strata= or censor_formula=."
    return (
        f"{what} before t0={horizons} depends on the covariates (censoring test, p < "
        f"{level}), which can bias the estimates. {remedy}"
    )


@dataclass(frozen=True, kw_only=True)
class Weighted:
    """What any figures that rest on the weights at one horizon record."""

    t0: float
    start: float
    seed: int
    weight_model: WeightModel
    n_late: int  # subjects who enter after the start and before t0
    smallest_risk_set: int | None  # only with a start or entry times
    doubts: list[str]


@dataclass(frozen=True, kw_only=True)
class Estimate(Weighted):
    """The numbers that any kind of fit produces. Its link is the log, unless overridden."""

    params: Array
    replicates: Array
    ipcw: Array | None  # None once the data is removed
    n_events: int
    n_censored_by_t0: int
    largest_weight: float
    effective_events: float
    tests: dict[str, HypothesisTest] = field(default_factory=dict)  # those run so far
    # For each term with levels, its subjects and events, once they have been counted.
    counts: dict[str, Array] = field(default_factory=dict)

    # The words for ``which`` that ask for a prediction on the natural scale.
    responses: ClassVar[tuple[str, ...]] = ("mean",)
    inverse_link: ClassVar[Any] = np.exp

    @property
    def measure(self) -> str:
        """What is predicted."""
        raise NotImplementedError

    @property
    def ratio_name(self) -> str:
        """What exp(coef) is."""
        return f"Ratio of {self.measure}"

    @staticmethod
    def log_slope(linear: Array) -> Array:
        """Return the derivative of the log of a prediction, in its linear predictor."""
        return np.ones_like(linear)

    def require_replicates(self) -> Array:
        """Return the replicates, or say why there are none."""
        if not len(self.replicates):
            raise UnavailableError(
                "This fit has no standard errors, intervals or tests, because it was "
                "run with n_perturb=0. Fit again with n_perturb=400."
            )
        return self.replicates

    def deviations(self) -> Array:
        """Return the (B, k) matrix D for which D'D is the covariance."""
        # Centred on the estimate first, so that equal replicates give exactly 0.
        shifts = self.require_replicates() - self.params
        return (shifts - shifts.mean(axis=0)) / (len(shifts) - 1) ** 0.5


@dataclass(frozen=True, kw_only=True)
class QuantileEstimate(Estimate):
    """What a quantile fit adds."""

    q: float
    method: str
    objective: float
    null_objective: float
    thin_events: float  # the effective number on the scarcer side of the quantile

    responses = ("quantile",)

    @property
    def measure(self) -> str:
        """What is predicted."""
        return (
            "median time lost" if self.q == 0.5 else f"{self.q:g} quantile of time lost"
        )

    @property
    def prsquared(self) -> float:
        """The share of the best constant's loss that the fit removes."""
        null = self.null_objective
        return 1 - self.objective / null if null else float("nan")


@dataclass(frozen=True, kw_only=True)
class CohortEstimate(Estimate):
    """What a fit on everyone whose state at t0 is known adds."""

    n_known: int


class MeanEstimate(CohortEstimate):
    """A fit of the mean time lost."""

    measure = "mean time lost"


class RiskEstimate(CohortEstimate):
    """A fit of the risk, on the logit scale."""

    responses = ("risk", "mean")
    inverse_link = special.expit
    measure, ratio_name = "risk", "Odds ratio"

    @staticmethod
    def log_slope(linear: Array) -> Array:
        """See :class:`Estimate`."""
        return np.asarray(special.expit(-linear))


@dataclass(frozen=True, kw_only=True)
class GroupEstimate(Weighted):
    """Model-free figures for G groups and M measures."""

    groups: list[Any]
    labels: list[str]
    measures: list[str]
    values: Array  # (G, M)
    replicates: Array  # (B, G, M)
    medians: Array
    counts: Array  # (G, 4): subjects, events, followed at t0, and the largest weight
    effective_sizes: Array
    curves: Array  # (3, G, points): times, cumulative incidence, and its standard error
