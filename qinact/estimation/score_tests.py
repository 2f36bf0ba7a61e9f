"""Score tests of the coefficients and of the censoring model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qinact.common.linalg import (
    EIGENVALUE_TOLERANCE,
    Array,
    centre_within,
    column_lengths,
    dependent_columns,
    orthogonaliser,
    quadratic_form,
    times_matrix,
    triangle,
)
from qinact.estimation.quantiles import Horizon, exact_regressions
from qinact.estimation.solvers.regression import Rows
from qinact.estimation.solvers.response import Response
from qinact.estimation.subjects import Subjects
from qinact.estimation.weights.censoring import CensoringModel
from qinact.estimation.weights.cox import Cox, PartialLikelihood
from qinact.estimation.weights.hazards import HazardModels
from qinact.inference.hypotheses import HypothesisTest, quadratic_test, untestable

# The density at the null fit is estimated from this many times m^(2/3) of m events.
NEAREST = 2.0
# Every event counts this much as well, in case a level has none that is near.
FAR_WEIGHT = 0.01
# The corrected variance is kept above this share of the plain one, in any direction.
LEAST_VARIANCE = 0.25
# The coefficients for each event on the thin side, from which variance is restored, and in full.
CROWDED = (1, 4)


class Null(NamedTuple):
    """What a score test assumes of the events' sides."""

    q: float
    # A row that the fit passes through shows less variance than an event has. This share of the
    # rest is put back.
    restored: float

    @classmethod
    def of(cls, q: float, effective_events: float, n_coefficients: int) -> Null:
        """Restore variance if the fit passes through more events than lie on its thin side."""
        excess = n_coefficients / (effective_events * min(q, 1 - q))
        return cls(q, float(np.interp(excess, CROWDED, [0, 1])))


def coefficient_score(
    horizon: Horizon, null: Null, free: Array, tested: Array, offset: Array, df: float
) -> HypothesisTest:
    """Test that the fit is ``offset`` plus a combination of the free columns."""
    score, variance = efficient_score(horizon, null, free, tested, offset)
    return _test(horizon.subjects, score, variance, df)


def efficient_score(
    horizon: Horizon, null: Null, free: Array, tested: Array, offset: Array
) -> tuple[Array, Array]:
    """Return that test's score and its variance. One column's is positive if its slope is."""
    response = horizon.response.minus(offset)
    weights = horizon.weights
    both = np.column_stack([free, tested])
    both = both @ orthogonaliser(both)
    tested = both[:, free.shape[1] :]
    if free.shape[1]:
        # Tied rows are merged so that they share one dual value.
        rows = Rows(free, response, weights, always_merge=True)
        (fit,) = exact_regressions(rows, [null.q])
        below = rows.expand(fit.below)
        near = weights * densities(response, free @ fit.params)
        free = both[:, : free.shape[1]]
        tested = tested - free @ np.linalg.solve(
            (free.T * near) @ free, (free.T * near) @ tested
        )
    else:
        below = response.below(0.0)
    score, plain, variance = scores(horizon, null, tested, below[:, None])
    return score, _at_least(variance, plain)


def scores(
    horizon: Horizon, null: Null, tested: Array, below: Array
) -> tuple[Array, Array, Array]:
    """Return the scores of (m, k) columns, their plain covariance, and the corrected one.

    ``below`` has each event's share below the fit: in one column, or in one for each score.
    """
    weights, q = horizon.weights, null.q
    terms = tested * (q - below)
    plain = horizon.weighting.score_covariance(terms)

    # The plain variance rests on the few events on the thin side of the fit, though
    # the null fixes their share. This term has mean 0, and cancels most of that noise.
    thin = below if q < 0.5 else 1 - below
    thin = np.where(thin.any(axis=0), thin, 1)
    typical = weights**2 @ thin / (weights @ thin)
    correction = (1 - 2 * q) * typical * ((terms.T * weights) @ tested)
    if null.restored:
        spread = tested * (weights[:, None] * np.sqrt((below * (1 - below)).clip(0)))
        correction += null.restored * spread.T @ spread
    return weights @ terms, plain, plain + correction


def _test(s: Subjects, score: Array, variance: Array, df: float) -> HypothesisTest:
    # With a constraint for each cluster, the statistic would be their number, whatever the data.
    most = s.units.max() if s.are_clustered else np.inf
    if len(score) > min(df, most):
        return untestable(len(score))
    return quadratic_test(*quadratic_form(score, variance), df)


def densities(response: Response, fitted: Array) -> Array:
    """Return a rough density of each response at a fit, or at each row of (B, m) fits."""
    m = fitted.shape[-1]
    rank = min(int(NEAREST * m ** (2 / 3)), m - 1)
    width = np.partition(response.distance(fitted), rank)[..., [rank]] + 1e-6
    near = response.below(fitted + width) - response.below(fitted - width)
    return np.asarray(
        (near + FAR_WEIGHT * near.mean(axis=-1, keepdims=True)) / (2 * width)
    )


def _at_least(variance: Array, plain: Array) -> Array:
    values, vectors = np.linalg.eigh(variance - LEAST_VARIANCE * plain)
    return np.asarray(variance - (vectors * np.minimum(values, 0)) @ vectors.T)


def censoring_score(
    observation: HazardModels,
    t0: float,
    as_if_independent: bool = False,
    x: Array | None = None,
) -> HypothesisTest:
    """Test adding the covariates, or some other x, to the hazards of censoring and entry before t0.

    The variance is the information, or a sandwich with weights, clusters or entry.
    """
    s = observation.subjects
    entry = observation.entry
    is_plain = s.are_independent and s.weights is None and entry is None

    def added(rows: Array | slice) -> Array:
        return s.exog(rows) if x is None else x[s.rows[rows]]

    by_row = added(slice(None) if observation.owners is None else observation.owners)
    score, spread = _added(observation.censoring, by_row, s.before(t0), is_plain)
    if is_plain:
        return _test(s, score, spread, np.inf)
    influence = observation.by_subject(spread)
    if entry is not None:
        entry_score, spread = _added(entry, added(slice(None)), s.before(t0), False)
        score = np.r_[score, entry_score]
        influence = np.vstack([influence, spread])
    if as_if_independent:
        return quadratic_test(*quadratic_form(score, influence @ influence.T))
    return _test(s, score, s.scheme.score_covariance(influence), s.scheme.df)


def _added(
    model: CensoringModel, x: Array, until: float, is_plain: bool
) -> tuple[Array, Array]:
    """Return the score for adding x, and its variance or its (p, rows) influence. It changes x."""
    sets = model.sets
    cox = model if isinstance(model, Cox) else None
    used = (sets.times < until) & (cox.used if cox else sets.n_marked > 0)
    lengths = column_lengths(x)
    x = centre_within(x, sets.strata)
    p = 0
    if cox:
        p = len(cox.z)
        x = np.ascontiguousarray(np.column_stack([cox.z.T, x]))
        lengths = np.r_[column_lengths(cox.z.T), lengths]
    factor = triangle(x)
    kept = np.delete(np.arange(x.shape[1]), dependent_columns(factor, lengths))
    if len(kept) == p or not used.any():
        return np.empty(0), np.empty((0, 0 if is_plain else len(x)))

    transform = np.eye(x.shape[1])[:, kept]
    transform[kept, p:] = orthogonaliser(factor[:, kept], len(x))[:, p:]
    x = times_matrix(x, transform, overwrite=True).T
    fit = PartialLikelihood(sets, model.mass, x, model.log_risk, used)
    information = fit.information[p:, p:]
    shared = fit.information[p:, :p]
    # Drop the directions in which nobody at risk differs.
    values, vectors = np.linalg.eigh(information)
    vectors = vectors[:, values > EIGENVALUE_TOLERANCE * max(values[-1], 1)]
    if is_plain:
        variance = (
            information - shared @ cox.covariance @ shared.T if cox else information
        )
        return fit.score[p:] @ vectors, vectors.T @ variance @ vectors
    influence = fit.score_residuals()[p:]
    if cox:
        influence -= shared @ cox.gamma_influence
    return fit.score[p:] @ vectors, vectors.T @ influence
