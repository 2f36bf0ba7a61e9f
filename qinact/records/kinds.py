"""The kinds of regression, each with its link and its wording."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter

from qinact.common.linalg import Array
from qinact.estimation.cohort import Cohort
from qinact.estimation.solvers.links import Identity, Link, Log, Logit


@dataclass(frozen=True, kw_only=True)
class Kind:
    """What sets one kind of fit apart. In its wording, ``{measure}`` is filled in."""

    name: str  # as fit_grid's ``measure`` has it
    link: Link  # a fit's own also knows its window
    is_time: bool  # predictions are in units of time, and cannot exceed the window
    responses: tuple[str, ...]  # the words for ``which`` that ask for such a prediction
    measure: str  # what is predicted
    # Whether a coefficient gives a "ratio" or a "difference". If neither, tables use averages.
    scale: str | None = "ratio"
    effect_name: str  # of that ratio or difference
    title: str
    slopes_test: str  # the name of the summary's test of all slopes
    reading: str  # how to read a coefficient, in a summary
    meaning: str  # how to read a ratio, in a table for a paper
    averaged: str  # whom its predictions are averaged over
    # The names of the ratio of two averages, and of their difference.
    averaged_names: tuple[str, str]
    # How to get only possible predictions, if this kind can give others.
    remedy: str = ""

    def __deepcopy__(self, memo: dict[int, object]) -> Kind:
        """Stay the one object of its kind, by which a file names it."""
        return self

    def link_in(self, window: float) -> Link:
        """Return the link of a fit whose window has this length."""
        return self.link.up_to(window) if self.is_time else self.link


@dataclass(frozen=True, kw_only=True)
class CohortKind(Kind):
    """A regression of a mean, over everyone whose state at t0 is known."""

    outcome: Callable[[Cohort], Array]
    needs_event_free: bool  # its coefficients rest on those without the event too
    needs_subject_leverage: bool  # plain limits fall short even without clusters
    separated: str  # who has the event, in a level that has no finite estimate


QUANTILE = Kind(
    name="quantile",
    link=Log(),
    is_time=True,
    responses=("quantile",),
    measure="quantile of time lost",
    effect_name="Ratio of {measure}",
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
    name="risk",
    link=Logit(),
    outcome=attrgetter("event"),
    is_time=False,
    needs_event_free=True,
    needs_subject_leverage=False,
    separated="everyone or nobody",
    responses=("risk", "mean"),
    measure="risk",
    effect_name="Odds ratio",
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
    name="mean",
    link=Log(),
    outcome=attrgetter("lost"),
    is_time=True,
    needs_event_free=False,
    needs_subject_leverage=True,
    separated="nobody",
    responses=("mean",),
    measure="mean time lost",
    effect_name="Ratio of {measure}",
    remedy=' With link="logit", every prediction lies in the window.',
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

MEAN_DIFFERENCE = replace(
    MEAN,
    link=Identity(),
    scale="difference",
    effect_name="Difference in {measure}",
    reading=(
        "coef is the difference in {measure} before t0, in the unit of time and per unit of the "
        "covariate, over everyone: those without the event lose none. Above 0, more is lost."
    ),
    meaning=(
        "A difference in mean time lost is over everyone, and those with no event lose none."
    ),
)

MEAN_SHARE = replace(
    MEAN,
    link=Logit(),
    scale=None,
    reading=(
        "coef is on the logit of the {measure} as a share of the window, over everyone: those "
        "without the event lose none. Above 0, more is lost. exp(coef) is not a ratio of times "
        "lost; ratio_table gives those."
    ),
)

# The kinds of each measure, by their links. The first is the default.
COHORT_KINDS = {
    "risk": {"logit": RISK},
    "mean": {"log": MEAN, "identity": MEAN_DIFFERENCE, "logit": MEAN_SHARE},
}
