"""Doubts about standard errors and tests."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from enum import Enum, auto
from itertools import compress

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.diagnostics import clusters, coarse, survey_doubts
from qinact.estimation.cohort import Cohort
from qinact.estimation.groups.figures import Figures
from qinact.estimation.quantiles import Cell, Replicates, effective_size
from qinact.estimation.solvers.regression import IrlsRegression
from qinact.exceptions import listing
from qinact.inference.hypotheses import HypothesisTest, true_size, two_sided_pvalues
from qinact.inference.uncertainty import Method, Uncertainty
from qinact.records import Description, Estimate, GroupEstimate, QuantileEstimate
from qinact.records.kinds import CohortKind

FEW_EVENTS = 5
# The log of a small time lost has a long tail, so a quantile under the first of these needs the
# second's events below it for normal limits to hold.
LOW_QUANTILE, EVENTS_BELOW = 0.2, 15
# With fewer replicates, their spread says too little to be doubted.
ENOUGH_DRAWS = 20
# Replicates of a continuous response seldom repeat the estimate.
STUCK_SHARE = 0.5
# The effective events that a joint test needs on the thin side of the quantile,
# for each constraint.
EVENTS_PER_CONSTRAINT = {"Wald": 20, "score": 2}
# Too few replicates may raise the size of a 5% test to this, at most.
WORST_SIZE = 0.07
# Two p-values are at odds if they lie on either side of this level, and differ by this factor.
USUAL_LEVEL, FAR_APART = 0.05, 3


class Thin(Enum):
    """The ways in which a quantile can rest on too few events."""

    ON_ONE_SIDE = auto()
    BELOW_A_LOW_ONE = auto()


def thin_quantile(effective_events: float, q: float) -> Thin | None:
    """Say what is wrong, if too few of a group's events lie on one side of a quantile."""
    thin = effective_events * min(q, 1 - q) + 1e-9  # so that rounding cannot decide
    if thin < FEW_EVENTS:
        return Thin.ON_ONE_SIDE
    return Thin.BELOW_A_LOW_ONE if q < LOW_QUANTILE and thin < EVENTS_BELOW else None


def _fewer_than_coefficients(size: int, k: int) -> Iterator[Doubt]:
    if size <= k:
        message = f"{size} replicates are too few for {k} coefficients. Raise n_perturb."
        yield Doubt("few replicates", f"{size}, {k}", message)


def cell_doubts(
    cell: Cell, replicates: Replicates, uncertainty: Uncertainty, about: Description
) -> Iterator[Doubt]:
    """Yield the doubts about one fit and its replicates."""
    names = about.exog_names
    k = len(names)
    q = cell.q
    size = len(replicates.params)
    at = f"At t0={cell.horizon.t0:g}, q={q:g}"
    if not cell.regression.converged or replicates.n_unconverged:
        estimate = "" if cell.regression.converged else "the estimate and "
        is_irls = isinstance(cell.regression, IrlsRegression)
        fix = (
            "Use method='exact'."
            if is_irls
            else "If the step is fine, leave resolution out."
        )
        yield Doubt(
            "quantile not converged",
            at,
            f"{at}, {'QuantReg' if is_irls else 'the solver'} reached its iteration limit in "
            f"{estimate}{replicates.n_unconverged} of {size} replicates. All are kept. {fix}",
        )
    if not size:
        return
    yield from _fewer_than_coefficients(size, k)
    if replicates.n_zero:
        yield Doubt(
            "zero quantile",
            at,
            f"{at}, {replicates.n_zero} of {size} replicates land on events exactly at t0, "
            "a zero quantile with no log. They are kept, and inflate the standard errors "
            "by an arbitrary amount. Raise q, or put t0 between two recorded times.",
        )
    stuck = (replicates.params == cell.params).mean(axis=0)
    if size >= ENOUGH_DRAWS and stuck.max() > STUCK_SHARE:
        yield Doubt(
            "stuck replicates",
            at,
            f"{at}, up to {stuck.max():.0%} of replicates equal the estimate of "
            f"{listing(np.array(names)[stuck > STUCK_SHARE])}: the times are too heavily "
            "tied, or the events too few, for standard errors and p-values to be "
            f"reliable. {coarse.STATE_THE_STEP}",
            places=tuple(compress(names, stuck > STUCK_SHARE)),
        )
    elif size >= ENOUGH_DRAWS:
        h = cell.horizon
        centre = np.bincount(h.subjects.rows[h.rows], h.weights, len(h.subjects.design))
        centre = centre @ h.subjects.design / h.weights.sum()
        error = np.exp(centre @ cell.params) * _spread_at(centre, uncertainty)
        yield from coarse.unstated_steps(
            h.subjects.time[h.rows], error, about.resolution, at
        )
        yield from coarse.of_quantile(cell, uncertainty, about)


def cohort_doubts(
    cohort: Cohort,
    kind: CohortKind,
    uncertainty: Uncertainty,
    n_unconverged: int,
    about: Description,
) -> Iterator[Doubt]:
    """Yield the doubts about a fit of the risk or the mean."""
    size = uncertainty.n_draws
    k = len(about.exog_names)
    weights = cohort.weighting.fitted
    at = f"At t0={cohort.t0:g}"
    if not size:
        return
    if n_unconverged:
        yield Doubt(
            "not converged",
            f"{at}: {kind.measure}",
            f"{at}, {n_unconverged} of {size} replicates did not converge. All are kept.",
        )
    yield from _fewer_than_coefficients(size, k)
    has_event = cohort.event > 0
    sides = {"have the event": has_event}
    if kind.needs_event_free:
        sides["are free of the event"] = cohort.event < 1
    for what, rows in sides.items():
        if (count := effective_size(weights[rows])) < FEW_EVENTS * max(k, 2):
            yield Doubt(
                "few events",
                f"{at}: {what}",
                f"{at}, in effect only {count:.0f} subjects {what}, "
                f"which is too few for {k} coefficients. Standard errors are unreliable.",
            )
    if size >= ENOUGH_DRAWS:
        yield from coarse.of_cohort(cohort, kind, uncertainty, about)
    if kind.is_time and size >= ENOUGH_DRAWS:
        centre = weights @ cohort.x / weights.sum()
        typical = weights @ cohort.lost / (weights @ cohort.event)
        slope = kind.link.log_slope(centre @ uncertainty.estimates)
        error = typical * float(slope) * _spread_at(centre, uncertainty)
        yield from coarse.unstated_steps(
            cohort.times[has_event], error, about.resolution, at
        )


def _spread_at(centre: Array, uncertainty: Uncertainty) -> float:
    """Return the replicates' root mean square deviation, at one row of the design."""
    (se,) = uncertainty.linear(centre[None]).se
    return float(se * np.sqrt(1 - 1 / uncertainty.n_draws))


def group_doubts(
    cohort: Cohort,
    members: list[Array],
    fit: GroupEstimate,
    about: Description,
) -> Iterator[Doubt]:
    """Yield the doubts about figures by group. ``members`` lists each group's cohort."""
    if not fit.n_events.any():
        yield Doubt(
            "no events",
            f"{fit.t0:g}",
            f"Nobody has the event by t0={fit.t0:g}. Check the unit of t0.",
        )
    if not fit.uncertainty.is_known:
        return
    at = _where(fit)
    yield from _thin_groups(cohort, members, fit)
    yield from survey_doubts.doubts(cohort.subjects)
    yield from coarse.of_groups(cohort, members, fit, about, at)
    if (varies := fit.n_events > 1).any():
        figures = Figures.of(fit.uncertainty[varies])
        errors = figures.quantiles.se
        if not fit.quantiles:  # that of the mean among those with the event
            errors = figures.mean.se / figures.risk.estimates
        yield from coarse.unstated_steps(
            cohort.times[cohort.event > 0], float(errors.min()), about.resolution, at
        )


def cause_doubts(
    cohort: Cohort, members: list[Array], fit: GroupEstimate, about: Description
) -> Iterator[Doubt]:
    """Yield the doubts about one cause's figures that those about all causes don't cover."""
    if fit.uncertainty.is_known:
        yield from _thin_groups(cohort, members, fit)
        yield from coarse.of_groups(cohort, members, fit, about, _where(fit))


def _where(fit: GroupEstimate) -> str:
    cause = f", for the cause {listing([fit.cause])}" if fit.is_one_cause else ""
    return f"At t0={fit.t0:g}{cause}"


def _thin_groups(
    cohort: Cohort, members: list[Array], fit: GroupEstimate
) -> Iterator[Doubt]:
    """Check each group's quantiles, whose limits have no score test to fall back on."""
    found: dict[Thin | None, list[tuple[str, float]]] = defaultdict(list)
    for name, rows in zip(fit.labels, members, strict=True):
        if len(weights := cohort.weighting.fitted[rows[cohort.event[rows] > 0]]):
            events = effective_size(weights)
            for q in fit.quantiles:
                found[thin_quantile(events, q)].append((name, q))

    def listed(fault: Thin) -> tuple[str, str]:
        names, quantiles = zip(*found[fault], strict=True)
        return listing(dict.fromkeys(names)), listing(sorted(set(quantiles)))

    def places(fault: Thin) -> tuple[tuple[str, str], ...]:
        return tuple((name, f"q{q}") for name, q in found[fault])

    if found[Thin.ON_ONE_SIDE]:
        groups, quantiles = listed(Thin.ON_ONE_SIDE)
        yield Doubt(
            "thin quantile",
            _where(fit),
            f"{_where(fit)}, there are too few events in {groups} for reliable intervals of the "
            f"quantiles: in effect, under {FEW_EVENTS} lie on one side of q={quantiles}. Raise t0, "
            "or report the risk and the mean alone, with q=[].",
            places=places(Thin.ON_ONE_SIDE),
        )
    if found[Thin.BELOW_A_LOW_ONE]:
        groups, quantiles = listed(Thin.BELOW_A_LOW_ONE)
        yield Doubt(
            "low quantile",
            _where(fit),
            f"{_where(fit)}, in effect under {EVENTS_BELOW} events lie below q={quantiles} in "
            f"{groups}, so its interval is a little too narrow. Raise q or t0, or fit that "
            "quantile with quantinact, which gives score limits.",
            places=places(Thin.BELOW_A_LOW_ONE),
        )


def of_measures(observed: Figures, fit: GroupEstimate) -> Iterator[Doubt]:
    """Yield the doubts about groups that rest on one cluster, or are too small for plain limits."""
    by_code: dict[str, Doubt] = {}  # of the first measure that has each
    for each in observed.listed():
        of = each.title + (f" of {listing([fit.cause])}" if fit.is_one_cause else "")
        for doubt in clusters.doubts(
            each.figures, fit.labels, fit.small_sample, fit.t0, of
        ):
            first = by_code.setdefault(doubt.code, doubt._replace(places=()))
            places = ((group, each.name) for group in doubt.places)
            by_code[doubt.code] = first._replace(places=(*first.places, *places))
    yield from by_code.values()
    if fit.small_sample is not False:
        return
    is_few = {
        each.name: each.events < FEW_EVENTS - 1e-9
        for each in (observed.risk, observed.mean)
    }
    if names := [name for name, few in is_few.items() if few.any()]:
        groups = np.array(fit.labels)[np.any(list(is_few.values()), axis=0)]
        yield Doubt(
            "plain limits",
            _where(fit),
            f"{_where(fit)}, {listing(groups)} is worth under {FEW_EVENTS} events, or under "
            f"{FEW_EVENTS} subjects without one, once censoring, weights and clusters are allowed "
            f"for. The plain limits of the {' and the '.join(names)} may be far too narrow, and "
            "their p-values too small. Leave out small_sample=False, or choose another t0.",
            places=tuple(
                (group, name)
                for name in names
                for group in compress(fit.labels, is_few[name])
            ),
        )


def joint_doubts(fit: Estimate, test: HypothesisTest) -> Iterator[Doubt]:
    """Yield the doubts about a Wald test."""
    yield from few_replicates(fit.effective_replicates, test.df or 0)
    yield from untested(test)
    if isinstance(fit, QuantileEstimate):
        yield from thin_side(fit, test.df or 0, "Wald")


def score_doubts(fit: QuantileEstimate, test: HypothesisTest) -> Iterator[Doubt]:
    """Yield the doubts about a score test."""
    yield from untested(test)
    yield from thin_side(fit, test.df or 0, "score")


def skewed_replicates(fit: QuantileEstimate, about: Description) -> Iterator[Doubt]:
    """Yield a doubt if the score test overturns a slope's plain p-value.

    It is run only where the replicates themselves are at odds with that, so most fits pay nothing.
    """
    shown, names = fit.uncertainty, np.array(about.exog_names)
    if fit.small_sample is not None or not shown.is_known:
        return
    plain = shown.pvalues
    is_plain = (shown.methods == Method.PLAIN) & ~np.isin(names, about.intercepts)
    found = {}
    for j in np.flatnonzero(is_plain & _are_at_odds(plain, shown.percentile_pvalues)):
        (profile,) = fit.scores.profiles_of(np.eye(len(names))[[j]])
        score = profile and two_sided_pvalues(np.array(profile.statistic(fit.params[j])))
        if score is not None and _are_at_odds(plain[j], score):
            name = about.exog_names[j]
            found[name] = f"{name!r} has p = {score:.2g}, not {plain[j]:.2g}"
    if found:
        yield Doubt(
            "skewed replicates",
            f"{fit.t0:g}, {fit.q:g}",
            "Some replicates are skewed, which a standard error cannot show. By the score test, "
            f"{'; '.join(found.values())}. Trust that test, whose limits small_sample=True gives.",
            places=tuple(found),
        )


def _are_at_odds(first: Array, second: Array) -> Array:
    low, high = np.minimum(first, second), np.maximum(first, second)
    return np.asarray(
        (low < USUAL_LEVEL) & (high > USUAL_LEVEL) & (high > FAR_APART * low)
    )


def untested(test: HypothesisTest) -> Iterator[Doubt]:
    """Yield a doubt if a joint test has no p-value."""
    if np.isnan(test.pvalue):
        yield Doubt(
            "untestable",
            "",
            "A joint test has no p-value, since the clusters or events give it too few degrees of "
            "freedom. Test fewer constraints at once, and none that rests on one cluster.",
        )


def few_replicates(size: int, df: int) -> Iterator[Doubt]:
    """Yield a doubt if a joint test's covariance is too noisy."""
    if df > 1 and true_size(df, size) > WORST_SIZE:
        yield Doubt(
            "few replicates for a joint test",
            f"{size}, {df}",
            f"{size} replicates are too few for a joint test of {df} constraints, so its "
            f"p-value is too small. Fit again with n_perturb={100 * df}.",
        )


def thin_side(fit: QuantileEstimate, df: int, test: str) -> Iterator[Doubt]:
    """Yield a doubt if a joint test that was not corrected rests on too few events."""
    is_thin = df > 1 and fit.thin_events < EVENTS_PER_CONSTRAINT[test] * df
    if is_thin and fit.small_sample is False:
        yield Doubt(
            "thin joint test",
            f"{test}, {df}: {fit.t0:g}, {fit.q:g}",
            f"At q={fit.q:g}, only about {fit.thin_events:.0f} effective events lie on the thin "
            f"side of the quantile. That is too few for a plain joint {test} test of {df} "
            "constraints, whose p-value tends to be too small. Fit without small_sample=False.",
        )
