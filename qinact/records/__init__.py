"""Plain records of a model and of a fit."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.estimation.groups.figures import Figures
from qinact.estimation.score_tests import Null
from qinact.estimation.solvers.links import Link
from qinact.estimation.weights.base import WeightModel
from qinact.inference.hypotheses import HypothesisTest
from qinact.inference.sandwich import Sandwich
from qinact.inference.score_profiles import Scores
from qinact.inference.uncertainty import Uncertainty
from qinact.records import kinds

# A line of a summary's heading: a label, and a value.
Fact = tuple[str, str]
Record = TypeVar("Record")
# A doubt with this code is too slight for a warning, so a table by group only notes it.
FOOTNOTE = "footnote"


def extended(record: Any, subclass: type[Record], /, **added: Any) -> Record:
    """Do as ``dataclasses.replace``, but make a subclass, which has further fields."""
    return subclass(
        **{each.name: getattr(record, each.name) for each in fields(record)} | added
    )


@dataclass(frozen=True)
class Description:
    """The options, names and counts of a model. They outlive ``remove_data``."""

    t0: float
    start: float | None
    in_days: bool  # the times were timedeltas
    unit: str | None  # as the user named it
    ties: str
    resolution: float | None
    rounding: str | None
    keeps_time_at_risk: bool  # False before 0.4.0: see rounding.spread
    cause: str | None
    competing: str  # the status codes that are neither the cause nor a censoring
    default_weights: bool  # the user named no censoring model
    is_pandas: bool
    has_constant: bool
    intercepts: list[str]  # the columns of the design that are constant
    nobs: int
    n_rows: int | None  # of the table that a subset chose from; None without a subset
    n_dropped: int
    n_outside: int  # subjects whose follow-up ends by the start
    n_missing: dict[str, int]  # by column
    tolerance: float  # times this near to t0, relatively, tie with it
    n_weighted: int  # subjects of positive weight, whom the next two counts are among
    n_censored: int
    n_competing: int
    n_clusters: int | None  # that hold a subject
    psu_counts: Array | None  # in each stratum of a survey's whole design
    population: str | None  # the life table of time_lost, and how it was matched
    population_checksum: int | None  # of its rates
    names: dict[str, list[str]]  # the columns of each role that was given
    columns: list[str]  # of the user's table, whether or not the model reads them
    doubts: list[Doubt]  # about the data and the options

    @property
    def time_name(self) -> str:
        """The name of the time."""
        return self.names["endog"][0]

    @property
    def time_unit(self) -> str | None:
        """The unit of the times, if it is known."""
        return self.unit or ("days" if self.in_days else None)

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self.names["exog"]

    @property
    def is_survey(self) -> bool:
        """Whether the subjects were sampled in strata and PSUs."""
        return self.psu_counts is not None

    def named(self, role: str) -> str:
        """List the columns of a role, or nothing if it was not given."""
        return ", ".join(self.names.get(role, []))


@dataclass(frozen=True, kw_only=True)
class Weighted:
    """What any figures that rest on the weights at one horizon record."""

    t0: float
    start: float
    seed: int | None  # None if fits with different seeds were pooled
    precision: float | None = None  # that was asked for
    small_sample: bool | None  # as it was asked for
    weight_model: WeightModel
    # Those in the window with a positive weight, and their competing events in it. Files
    # from before 0.3.0 have neither, and their other counts are of the whole sample.
    n_subjects: int | None
    n_competing: int | None
    n_late: int  # subjects who enter after the start and before t0
    smallest_risk_set: int | None  # only with a start or entry times
    # The means of w * w, w * time and time, by which pooling can tell other sampling weights.
    weight_moments: Array | None
    doubts: list[Doubt]
    # If this is pooled, the record of each imputation. Counts are then their rounded means.
    members: tuple[Any, ...] = ()

    @property
    def each(self) -> tuple[Any, ...]:
        """The records of single data sets: this one, or those that it pools."""
        return self.members or (self,)


@dataclass(frozen=True, kw_only=True)
class WeightedFit(Weighted):
    """What a regression records that does not depend on its coefficients."""

    ipcw: Array | None  # None once the data is removed
    n_events: int
    n_censored_by_t0: int
    largest_weight: float
    effective_events: float
    # For each term with levels, its (levels, 2) subjects and events.
    counts: dict[str, Array]
    dummies: list[list[str]]  # sets of 0/1 terms of which nobody has two
    censoring_test: HypothesisTest


@dataclass(frozen=True, kw_only=True)
class Estimate(WeightedFit):
    """The numbers that any kind of regression produces."""

    kind: kinds.Kind
    uncertainty: Uncertainty  # of the coefficients, with any correction
    sandwich: Sandwich | None  # that the correction is from. Pooled, it is the members'.
    mc_error: Array  # of their standard errors, as shares
    slopes_test: HypothesisTest | None = None  # it is slow, so it waits to be asked for

    @property
    def params(self) -> Array:
        """The coefficients."""
        return self.uncertainty.estimates

    @property
    def effective_replicates(self) -> int:
        """The number of plain replicates that would give as steady a covariance."""
        size = self.uncertainty.n_draws
        if self.precision is None or not self.mc_error.any():
            return size
        return max(size, int(0.5 / self.mc_error.max() ** 2))

    @property
    def measure(self) -> str:
        """What is predicted."""
        return self.kind.measure

    @property
    def link(self) -> Link:
        """The link between the linear predictor and what is predicted."""
        return self.kind.link_in(self.t0 - self.start)

    @property
    def place(self) -> dict[str, float]:
        """What tells it from the other cells of a grid."""
        return {"t0": self.t0}

    @property
    def slopes_test_name(self) -> str:
        """The summary's test of all slopes. Pooled score tests are slower, and less exact."""
        return "Wald" if self.members else self.kind.slopes_test

    def settings(self) -> list[Fact]:
        """Return the two lines of a summary that say what was fitted."""
        raise NotImplementedError

    def quality(self) -> Fact:
        """Return the line of a summary that says how well."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class QuantileEstimate(Estimate):
    """What a quantile fit adds."""

    kind: kinds.Kind = kinds.QUANTILE
    q: float
    method: str
    objective: float
    null_objective: float
    thin_events: float  # the effective number on the scarcer side of the quantile
    scores: Scores  # it keeps each test once that is run. Pooled, the members' count.

    @property
    def measure(self) -> str:
        """What is predicted."""
        return "median time lost" if self.q == 0.5 else f"{self.q:g} {self.kind.measure}"

    @property
    def place(self) -> dict[str, float]:
        """See :class:`Estimate`."""
        return {"t0": self.t0, "q": self.q}

    @property
    def null(self) -> Null:
        """What its score tests assume."""
        if self.small_sample is False:
            return Null(self.q, 0.0)
        return Null.of(self.q, self.effective_events, len(self.params))

    def score_df(self, contrasts: Array) -> float:
        """Return the degrees of freedom of the score test of some rows of contrasts."""
        df = self.uncertainty.df
        return self.sandwich.score_df(contrasts.T, df) if self.sandwich else df

    @property
    def prsquared(self) -> float:
        """The share of the best constant's loss that the fit removes."""
        null = self.null_objective
        return 1 - self.objective / null if null else float("nan")

    def settings(self) -> list[Fact]:
        """See :class:`Estimate`."""
        return [("Quantile (q):", f"{self.q:g}"), ("Method:", self.method)]

    def quality(self) -> Fact:
        """See :class:`Estimate`."""
        return "Pseudo R-squared:", f"{self.prsquared:.4f}"


@dataclass(frozen=True, kw_only=True)
class CohortEstimate(Estimate):
    """What a fit on everyone whose state at t0 is known adds."""

    kind: kinds.CohortKind
    n_known: int

    def settings(self) -> list[Fact]:
        """See :class:`Estimate`."""
        return [("Measure:", self.measure), ("Link:", self.kind.link.name)]

    def quality(self) -> Fact:
        """See :class:`Estimate`."""
        return "State known at t0:", str(self.n_known)


class MeanEstimate(CohortEstimate):
    """A fit of the mean time lost, in predictions that 0.2.0 pickled."""

    kind = kinds.MEAN


class RiskEstimate(CohortEstimate):
    """A fit of the risk, in the same."""

    kind = kinds.RISK


@dataclass(frozen=True, kw_only=True)
class GroupEstimate(Weighted):
    """Model-free figures for G groups and M measures, which ``Figures`` names."""

    cause: Any  # a status code, or "all"; None unless the figures are split by cause
    is_one_cause: bool  # of several, whose total is another record
    groups: list[Any]
    labels: list[str]
    factors: list[list[str]]  # each one's names: as it is written, and less any coding
    levels: list[tuple[Any, ...]]  # each group's, of those factors
    reference: int  # the position of the group that contrasts are against
    quantiles: list[float]
    uncertainty: Uncertainty  # (G, M), from the replicates alone
    mc_error: Array  # (G, all measures) of the standard errors, as shares
    medians: Array
    counts: Array  # (G, 4): subjects, events, followed at t0, and the largest weight
    competing: Array | None  # each group's competing events
    competing_curves: Array | None  # their incidence at even steps, if there are any
    risk_times: Array | None  # some round times
    at_risk: Array | None  # (G, times)
    # Each group's sorted (2, n) entries and exits, until the data is removed.
    follow_up: list[Array] | None
    # With clusters, each measure's correction. A pooled record's are in its members.
    sandwiches: list[Sandwich | None] | None
    # Each group's size: a measure's range, over the most that one more event could move it.
    risk_sizes: Array
    mean_sizes: Array
    curve_times: Array  # (G, points)
    incidence: Uncertainty  # at those times, and pointwise only
    in_steps: bool  # the curves jump at those times, and don't run straight between them
    # With a life table: the (G, M) figures at its rates, and the risk at even steps.
    expected: Uncertainty | None
    expected_sandwiches: list[Sandwich | None] | None
    expected_curves: Array | None

    @property
    def measures(self) -> list[str]:
        """The names of the columns of ``uncertainty``."""
        return measure_names(self.quantiles, has_expected=False)

    @property
    def all_measures(self) -> list[str]:
        """Those of ``mc_error``, which also has the comparison with any population."""
        return measure_names(self.quantiles, self.expected is not None)

    @property
    def others(self) -> list[int]:
        """The positions of the groups that are compared with the reference."""
        return [j for j in range(len(self.groups)) if j != self.reference]

    @property
    def n_events(self) -> Array:
        """Each group's counted events."""
        return self.counts[:, 1]

    def read_curve(self, group: int, heights: Array, times: Array) -> Array:
        """Read, at other times, some heights that go with a group's ``curve_times``."""
        at, heights = self.curve_times[group], np.r_[0, heights]
        if self.in_steps:
            return np.asarray(heights[at.searchsorted(times, "right")])
        return np.asarray(np.interp(times, np.r_[self.start, at], heights))

    def incidence_at(self, times: Array) -> Uncertainty:
        """Read the curves at other times, of which each group has its own row."""

        def read(heights: Array) -> Array:
            return np.array(list(map(self.read_curve, range(len(times)), heights, times)))

        curves = self.incidence
        factor = np.array([read(row) for row in curves.factor])
        return replace(curves, estimates=read(curves.estimates), factor=factor)


def measure_names(quantiles: list[float], has_expected: bool) -> list[str]:
    """Name the figures of a group, as frames do."""
    observed = Figures("risk", "mean", [f"q{q}" for q in quantiles]).listed()
    if not has_expected:
        return observed
    expected = [f"expected_{name}" for name in observed]
    return [*observed, *expected, "excess_risk", "excess_mean"]
