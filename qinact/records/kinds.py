"""The kinds of regression, each with its link and its wording."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from qinact.common.linalg import Array
from qinact.estimation.cohort import Cohort
from qinact.estimation.solvers.links import Link, Log, Logit


@dataclass(frozen=True, kw_only=True)
class Kind:
    """What sets one kind of fit apart. In its wording, ``{measure}`` is filled in."""

    link: Link
    is_time: bool  # predictions are in units of time, and cannot exceed the window
    responses: tuple[str, ...]  # the words for ``which`` that ask for such a prediction
    measure: str  # what is predicted
    ratio_name: str  # what exp(coef) is
    title: str
    slopes_test: str  # the name of the summary's test of all slopes
    reading: str  # how to read a coefficient, in a summary
    meaning: str  # how to read a ratio, in a table for a paper
    averaged: str  # whom its predictions are averaged over
    # The names of the ratio of two averages, and of their difference.
    averaged_names: tuple[str, str]


@dataclass(frozen=True, kw_only=True)
class CohortKind(Kind):
    """A regression of a mean, over everyone whose state at t0 is known."""

    outcome: Callable[[Cohort], Array]
    needs_event_free: bool  # its coefficients rest on those without the event too
    needs_subject_leverage: bool  # plain limits fall short even without clusters
    separated: str  # who has the event, in a level that has no finite estimate


QUANTILE = Kind(
    link=Log(),
    is_time=True,
    responses=("quantile",),
    measure="quantile of time lost",
    ratio_name="Ratio of {measure}",
    title="Quantile Regression on Inactivity Time",
    slopes_test="score",
    reading=(
        "exp(coef) is the ratio of {measure} before t0, per unit of the covariate, among "
        "those with the event by t0. Above 1, more is lost."
    ),
    meaning=(
        "A ratio of a median or other quantile of time lost is among those with the event "
        "by t0."
    ),
    averaged="those with the event by t0",
    averaged_names=("Ratio of {measure}", "Difference in {measure}"),
)

RISK = CohortKind(
    link=Logit(),
    outcome=attrgetter("event"),
    is_time=False,
    needs_event_free=True,
    needs_subject_leverage=False,
    separated="everyone or nobody",
    responses=("risk", "mean"),
    measure="risk",
    ratio_name="Odds ratio",
    title="Logistic Regression of the Risk by t0",
    slopes_test="Wald",
    reading=(
        "exp(coef) is the odds ratio of having the event by t0, per unit of the covariate. "
        "Above 1, more have the event."
    ),
    meaning="An odds ratio compares the odds of having the event by t0.",
    averaged="all subjects",
    averaged_names=("Risk ratio", "Risk difference"),
)

MEAN = CohortKind(
    link=Log(),
    outcome=attrgetter("lost"),
    is_time=True,
    needs_event_free=False,
    needs_subject_leverage=True,
    separated="nobody",
    responses=("mean",),
    measure="mean time lost",
    ratio_name="Ratio of {measure}",
    title="Regression of the Mean Time Lost",
    slopes_test="Wald",
    reading=(
        "exp(coef) is the ratio of {measure} before t0, per unit of the covariate, over "
        "everyone: those without the event lose none. Above 1, more is lost."
    ),
    meaning="A ratio of mean time lost is over everyone, and those with no event lose none.",
    averaged="all subjects",
    averaged_names=("Ratio of {measure}", "Difference in {measure}"),
)
