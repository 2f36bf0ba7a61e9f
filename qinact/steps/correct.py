"""The step that prepares a fit's small-sample correction, unless no contrast could need it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from qinact.common.linalg import WIDE, Array, GroupSums, redundancy
from qinact.diagnostics import clusters
from qinact.diagnostics.reliability import FEW_EVENTS
from qinact.estimation.cohort import Cohort
from qinact.estimation.groups.expected import Expected
from qinact.estimation.groups.figures import Figures
from qinact.estimation.groups.leverage import GroupLeverages
from qinact.estimation.groups.scores import influence_on_groups
from qinact.estimation.leverage import Leverages, Rows
from qinact.estimation.quantiles import Cell, effective_size
from qinact.estimation.score_limits import ScoreTester
from qinact.estimation.subjects import Subjects
from qinact.inference.freedom import Freedom
from qinact.inference.sandwich import FADE, Sandwich, shortfall_of
from qinact.inference.score_profiles import Scores
from qinact.records import Estimate, QuantileEstimate
from qinact.records.kinds import CohortKind
from qinact.study import Study

# A row whose prediction is all but certain keeps this share of the largest curvature.
LEAST_CURVATURE = 1e-12
# A high quantile's thin side counts this much, since no time lost lies far above the others.
HIGH_SIDE = 1 / 8
# Any quantile is corrected if one side has just a few events, or one for each coefficient. That
# fades out between these multiples of them.
SCARCE = (1, 1.5)
# Degrees of freedom take a cluster's subjects as independent, which flatters uneven clusters. So
# clusters are corrected up to this many times as many of them.
CLUSTER_CAUTION = 1.5

Fit = TypeVar("Fit", bound=Estimate)


def eventless(cohort: Cohort, kind: CohortKind) -> Array:
    """Return, as columns, the changes of the coefficients that move no event's fit.

    A level with no events before t0 makes one. Only a linear model then has a finite estimate.
    """
    k = cohort.x.shape[1]
    if not kind.link.is_linear:
        return np.empty((k, 0))
    used, redundant = redundancy(cohort.x[kind.outcome(cohort) > 0])
    changes = np.eye(k)[:, ~used]
    changes[used] = -redundant
    return changes


def of_cohort(
    cohort: Cohort, kind: CohortKind, params: Array, always: bool, unseen: Array
) -> Sandwich | None:
    """Return the correction of a fit of the risk or the mean.

    No replicate varies along the ``unseen`` changes, just as if one cluster decided them.
    """
    s, weighting = cohort.subjects, cohort.weighting
    is_uneven = s.are_clustered or s.weights is not None
    if not (always or kind.needs_subject_leverage or is_uneven):
        return None
    linear = cohort.x @ params
    link = kind.link_in(cohort.window)
    slopes = link.gradient(linear)
    slopes = np.maximum(slopes, LEAST_CURVATURE * slopes.max())

    def scores() -> Array:
        residuals = kind.outcome(cohort) - link.inverse(linear)
        return _by_unit(s, weighting.widened_influence(cohort.x * residuals[:, None]))

    rows = Rows.of(cohort.x, weighting.fitted * slopes, weighting.fitted)
    units = s.units[cohort.rows]
    if not unseen.size:
        return _sandwich(s, rows, units, float(always), scores=scores)
    sandwich = _sandwich(s, rows, units, 1.0, scores=scores)
    assert sandwich is not None
    lone = np.linalg.qr(np.linalg.solve(rows.transform, unseen))[0].T
    codes = np.full(len(lone), sandwich.lone_clusters.max(initial=-1) + 1)
    return replace(
        sandwich,
        lone=np.vstack([sandwich.lone, lone]),
        lone_clusters=np.r_[sandwich.lone_clusters, codes],
        least_share=float(always),
    )


def of_quantile(cell: Cell, always: bool) -> Sandwich | None:
    """Return the correction of a quantile fit."""
    h, q = cell.horizon, cell.q
    s = h.subjects
    # Half the excess variance of an event's squared score, which is 0 at the median.
    tail = (1 - 2 * q) ** 2 / (2 * q * (1 - q)) * (1 if q < 0.5 else HIGH_SIDE)
    if s.weights is not None and not s.are_clustered:  # uneven weights make it vary too
        squares = s.weights[h.rows] ** 2
        tail += max(1 - effective_size(squares) / len(squares), 0)
    thin = effective_size(h.weights) * min(q, 1 - q) / max(FEW_EVENTS, len(cell.params))
    least_share = 1.0 if always else float(np.interp(thin, SCARCE, [1, 0]))
    if not (least_share or tail or s.are_clustered):
        return None
    rows = Rows.of(h.x, h.weights, h.weights)
    units = s.units[h.rows] if s.are_clustered else None
    return _sandwich(s, rows, units, least_share, tail=tail)


def scores_of(cell: Cell) -> Scores:
    """Return a quantile fit's score tests, of which none has been run."""
    return Scores(cell.params, np.linalg.norm(cell.regression.rows.transform, axis=1))


def applied(fit: Fit, study: Study, is_eventless: bool = False) -> Fit:
    """Return a new fit's record with its correction, or with a doubt if that was declined."""
    corrected = connected(fit, study)
    if fit.sandwich is None:
        return corrected
    figures = corrected.uncertainty
    doubts = [
        *fit.doubts,
        *clusters.doubts(
            figures,
            study.about.exog_names,
            fit.small_sample,
            fit.t0,
            fit.measure,
            is_eventless,
        ),
    ]
    if fit.small_sample is False:
        return connected(replace(fit, sandwich=None, doubts=doubts), study)
    # No seed moves the part of an error that is from the sandwich.
    mc_error = fit.mc_error * (1 - figures.corrected_shares * fit.sandwich.is_exact)
    return replace(corrected, doubts=doubts, mc_error=mc_error)


def connected(fit: Fit, study: Study) -> Fit:
    """Give a single fit's errors its sandwich, and its score tests any data that the study has."""
    scores = None
    if isinstance(fit, QuantileEstimate):
        if study.sample is not None:
            horizon = partial(study.horizon, fit.t0, fit.weight_model)
            fit.scores.tester = ScoreTester(horizon, fit.null, fit.params, fit.score_df)
        # With many coefficients, score limits would take far longer than the fit.
        scores = fit.scores if len(fit.params) <= WIDE else None
    return replace(fit, uncertainty=fit.uncertainty.corrected(fit.sandwich, scores))


def of_groups(
    cohort: Cohort, figures: Figures, always: bool
) -> list[Sandwich | None] | None:
    """Return the correction of each measure by group, which is that of a saturated fit."""
    s, weights = cohort.subjects, cohort.weighting.fitted
    if not s.are_clustered:
        return None

    leverages = GroupLeverages(s, cohort.rows, weights)

    def of_average(outcomes: Array, variances: Array) -> Sandwich | None:
        # A survey's replicates allow for its strata, which the sandwich would not.
        if s.is_survey:
            return _of_measure(s, leverages, variances, always, leverages.inflation())
        (influence,) = influence_on_groups(cohort, outcomes[None].copy())
        return _of_measure(
            s, leverages, variances, always, leverages.cr2(influence), is_exact=True
        )

    # A large cluster shrinks the replicates of a mean, but not those of a quantile.
    of_events = GroupLeverages(s, cohort.rows, weights * cohort.event)
    inflation = of_events.inflation(as_if_even=True)
    return Figures(
        of_average(cohort.event, figures.risk * (1 - figures.risk)),
        of_average(cohort.lost, figures.mean),
        [_of_measure(s, of_events, q**2, always, inflation) for q in figures.quantiles.T],
    ).listed()


def of_expected(expected: Expected, always: bool) -> list[Sandwich | None] | None:
    """Return the correction of each figure that a life table gives the groups."""
    weighting = expected.weighting
    s = weighting.subjects
    if not s.are_clustered:
        return None
    leverages = GroupLeverages(s, weighting.rows, weighting.fitted)
    roots = [
        leverages.inflation() if s.is_survey else leverages.cr2(each)
        for each in expected.influence()
    ]
    return [
        _of_measure(s, leverages, values**2, always, root, is_exact=not s.is_survey)
        for values, root in zip(expected.values.T, roots, strict=True)
    ]


def _of_measure(
    s: Subjects,
    leverages: GroupLeverages,
    variances: Array,
    always: bool,
    root: Array,
    is_exact: bool = False,
) -> Sandwich | None:
    """Return one measure's correction. ``variances`` are a subject's in each group, to a scale."""
    freedom = leverages.freedom.times(_in_strata(s))
    lone, lone_clusters = leverages.lone()
    # No contrast has fewer degrees of freedom than the poorest of its groups.
    most = shortfall_of(
        freedom.of_each(np.eye(len(root))).max(), s.scheme.df, _caution(s)
    )
    if not (always or len(lone) or most > 1 / FADE[1]):
        return None
    variances = np.nan_to_num(variances / leverages.totals)
    errors = np.sqrt(np.maximum(variances, LEAST_CURVATURE * (variances.max() or 1)))
    return Sandwich(
        transform=np.diag(errors),
        root=root / errors if is_exact else root,
        is_exact=is_exact,
        of_clusters=freedom,
        of_tail=None,
        lone=lone,
        lone_clusters=lone_clusters,
        caution=_caution(s),
        least_share=float(always),
    )


def _caution(s: Subjects) -> float:
    return CLUSTER_CAUTION if s.are_clustered and not s.is_survey else 1.0


def _in_strata(s: Subjects) -> float:
    """Return how many times fewer degrees of freedom a survey's strata leave its PSUs."""
    return float(max(s.units.max() / s.scheme.df, 1) if s.is_survey else 1)


def _by_unit(s: Subjects, influence: Array) -> Array:
    if s.clusters is None:
        return influence.T
    return GroupSums(s.clusters, int(s.clusters.max()) + 1)(influence).T


def _sandwich(
    s: Subjects,
    rows: Rows,
    units: Array | None,
    least_share: float,
    *,
    scores: Callable[[], Array] | None = None,
    tail: float = 0.0,
) -> Sandwich | None:
    """Sum up the leverages. ``tail`` is how far the subjects' own count, beside the clusters'."""
    df, in_strata = s.scheme.df, _in_strata(s)
    if not least_share:
        most = tail * rows.most_reciprocal(None) if tail else 0
        if units is not None:
            reciprocal = in_strata * rows.most_reciprocal(units)
            most += float(shortfall_of(reciprocal, df, _caution(s)))
        if most < 1 / FADE[1]:
            return None
    subjects = np.arange(len(rows.z))
    leverages = Leverages(rows, subjects if units is None else units)
    of_tail: Freedom | None = None
    if tail:
        of_tail = (leverages if units is None else Leverages(rows, subjects)).freedom()
    # A survey's replicates allow for its strata, which the sandwich would not.
    is_exact = scores is not None and not s.is_survey
    lone, lone_clusters = leverages.lone()
    return Sandwich(
        transform=rows.transform,
        root=leverages.cr2(scores()) if scores and is_exact else leverages.inflation(),
        is_exact=is_exact,
        of_clusters=None if units is None else leverages.freedom().times(in_strata),
        of_tail=of_tail and of_tail.times(tail),
        lone=lone,
        lone_clusters=lone_clusters,
        caution=_caution(s),
        least_share=least_share,
    )
