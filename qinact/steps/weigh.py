"""The steps that every kind of fit shares: making the weights, and describing them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.diagnostics import entry, follow_up, levels, refusals, survey_doubts
from qinact.diagnostics.window import census
from qinact.estimation.cohort import Cohort
from qinact.estimation.quantiles import effective_size
from qinact.estimation.replication import Plan
from qinact.estimation.subjects import CENSORED
from qinact.estimation.weights.base import DEFAULTS, Observation, Weighting
from qinact.exceptions import NotEstimableError
from qinact.inference.hypotheses import HypothesisTest
from qinact.records import Weighted, WeightedFit, extended
from qinact.reporting.value_labels import cell_text
from qinact.steps import count
from qinact.study import Study


class Observed(NamedTuple):
    """The model of the weights up to one horizon, and the test of it."""

    t0: float
    observation: Observation
    censoring_test: HypothesisTest


@contextmanager
def naming_cell(is_grid: bool, **place: float) -> Iterator[None]:
    """In a grid, say which cell an error is about."""
    try:
        yield
    except NotEstimableError as error:
        if not is_grid:
            raise
        raise NotEstimableError(
            f"The cell {cell_text(place)} cannot be fitted. {error}"
        ) from None


def observe(study: Study, t0: float) -> Observed:
    """Fit and test the model of the weights, if someone is at risk throughout."""
    entry.check_someone_at_risk(study, t0)
    with entry.explaining(study, t0):
        observed = Observed(t0, study.observation(t0), study.censoring_test(t0))
    entry.check_cells_go_on(study, observed.observation, t0)
    return observed


def weigh_cohort(study: Study, observed: Observed) -> Cohort:
    """Weight everyone whose state at t0 is known, if someone is followed that long."""
    t0, observation, _ = observed
    with entry.explaining(study, t0):
        refusals.check_followed(
            observation.subjects, t0, study.stratum_labels(observation)
        )
        return Cohort(observation, t0)


def describe_weights(
    study: Study,
    observed: Observed,
    weighting: Weighting,
    counted: Array | slice,
    plan: Plan,
) -> Weighted:
    """Record some weights, and the doubts about them. ``counted`` picks the events."""
    t0, observation, test = observed
    doubts: list[Doubt] = []
    if observation.model not in DEFAULTS:
        doubts += follow_up.doubts(study, weighting, t0, test)
    if observation.has_entry:
        doubts += entry.doubts(study, observation, weighting.fitted[counted], t0)
        if plan.n_perturb:
            doubts += entry.clusters_apart(observation.subjects, t0)
    smallest_risk_set = None
    if study.about.start is not None or "entry" in study.about.names:
        smallest_risk_set = census.smallest_risk_set(study.subjects, t0)
    s = observation.subjects
    weight_moments = None
    if (w := s.weights) is not None:
        time = np.minimum(study.data.columns["endog"][s.rows], t0)
        weight_moments = np.array([w @ w, w @ time, time.sum()]) / len(s)
    return Weighted(
        t0=t0,
        n_subjects=int(s.in_window(t0).sum()),
        n_competing=int(s.is_competing(t0).sum()),
        start=s.start,
        seed=plan.seed,
        precision=plan.precision,
        small_sample=plan.small_sample,
        weight_model=observation.model,
        n_late=len(s.late(t0)),
        smallest_risk_set=smallest_risk_set,
        weight_moments=weight_moments,
        doubts=doubts,
    )


def describe_fit(
    study: Study,
    observed: Observed,
    weighting: Weighting,
    counted: Array | slice,
    plan: Plan,
) -> WeightedFit:
    """Record what any regression with these weights has, whatever its coefficients."""
    s = weighting.subjects
    t0 = observed.t0
    weighted = describe_weights(study, observed, weighting, counted, plan)
    if plan.n_perturb:
        doubts = [
            *weighted.doubts,
            *survey_doubts.doubts(s),
            *levels.rare(study, s.rows[weighting.rows[counted]], t0, "events"),
        ]
        weighted = replace(weighted, doubts=doubts)

    ipcw = np.zeros(study.about.nobs)
    ipcw[s.rows[weighting.rows]] = weighting.fitted
    recorded = study.data.columns["endog"][s.rows]
    is_lost = (s.outcome == CENSORED) & (recorded < s.before(t0))
    counts, dummies = count.level_counts(study, t0)
    event_weights = weighting.fitted[counted]
    return extended(
        weighted,
        WeightedFit,
        ipcw=ipcw,
        n_events=len(event_weights),
        n_censored_by_t0=int(is_lost.sum()),
        largest_weight=float(weighting.fitted.max()),
        effective_events=effective_size(event_weights),
        counts=counts,
        dummies=dummies,
        censoring_test=observed.censoring_test,
    )
