"""Score tests of the coefficients and of the censoring model.

Each returns a chi-squared statistic and its degrees of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qinact.estimation.censoring import CensoringModel
from qinact.estimation.cox import Cox, PartialLikelihood, within_strata
from qinact.estimation.fitting import Horizon
from qinact.estimation.linalg import (
    EIGENVALUE_TOLERANCE,
    Array,
    column_lengths,
    dependent_columns,
    orthogonaliser,
    quadratic_form,
)
from qinact.estimation.perturbation import Plan, perturb
from qinact.estimation.regression import ExactRegression, Rows
from qinact.estimation.solver import RESIDUAL_TOLERANCE
from qinact.estimation.subjects import TIME_TOLERANCE, Subjects


def full_score(horizon: Horizon, q: float, params: Array) -> tuple[float, int]:
    """Test a whole vector by Q' Gamma^-1 Q, with the analytic Gamma."""
    below = horizon.y <= horizon.x @ params + RESIDUAL_TOLERANCE
    terms = (horizon.x @ orthogonaliser(horizon.x)) * (q - below)[:, None]
    influence = horizon.censoring.influence(terms, horizon.events)
    return quadratic_form(horizon.weights @ terms, horizon.subjects.outer_sum(influence))


@dataclass(frozen=True)
class _NullScore:
    """The score of the tested columns, after refitting the free ones."""

    null: ExactRegression
    tested: Array  # (p, m)

    def at(self, weights: Array, below: Array) -> Array:
        signs = self.null.q - self.null.rows.expand(below)
        return np.asarray((weights * signs) @ self.tested.T)

    def __call__(self, weights: Array) -> Array:
        fits = self.null.solver.solve(self.null.rows.merge(weights), with_below=True)
        assert fits.below is not None
        return self.at(weights, fits.below)


def subset_score(
    horizon: Horizon, q: float, free: Array, tested: Array, offset: Array, plan: Plan
) -> tuple[float, int]:
    """Test that the fit is ``offset`` plus a combination of the free columns.

    The covariance is that of the same score in each replicate.
    """
    # Tied rows are merged so that they share one dual value.
    rows = Rows(free, horizon.y - offset, horizon.weights, always_merge=True)
    both = np.column_stack([free, tested])
    tested = both @ orthogonaliser(both)[:, free.shape[1] :]
    score = _NullScore(ExactRegression(rows, q), tested.T)
    (replicates,) = perturb(
        horizon.subjects, horizon.censoring, horizon.events, [score], plan
    )
    covariance = np.atleast_2d(np.cov(replicates, rowvar=False))
    return quadratic_form(score.at(horizon.weights, score.null.below), covariance)


def censoring_score(
    subjects: Subjects, censoring: CensoringModel, t0: float
) -> tuple[float, int]:
    """Test adding the covariates to the censoring hazard before t0.

    The variance is the information, or a sandwich with weights or clusters.
    """
    sets = censoring.risk_sets
    before_t0 = sets.times < t0 * (1 - TIME_TOLERANCE)
    cox = censoring if isinstance(censoring, Cox) else None
    covered = cox.z.T if cox else np.empty((len(subjects), 0))
    p = covered.shape[1]
    columns = np.column_stack([covered, within_strata(subjects.exog, sets)])
    lengths = np.r_[column_lengths(covered), column_lengths(subjects.exog)]
    columns = np.delete(columns, dependent_columns(columns, lengths), axis=1)
    if columns.shape[1] == p or not before_t0.any():
        return 0.0, 0

    columns[:, p:] = columns @ orthogonaliser(columns)[:, p:]
    log_risk = cox.log_risk if cox else np.zeros(len(subjects))
    used = before_t0 & cox.used if cox else before_t0
    fit = PartialLikelihood(sets, censoring.sampling_weights, columns.T, log_risk, used)
    own, shared = fit.information[p:, p:], fit.information[p:, :p]
    if subjects.weights is None and subjects.clusters is None:
        variance = (
            own - shared @ np.linalg.solve(cox.information, shared.T) if cox else own
        )
    else:
        influence = fit.score_residuals()[p:]
        if cox:
            influence -= shared @ cox.gamma_influence
        variance = subjects.outer_sum(influence.T)

    # Drop the directions in which nobody at risk of censoring differs.
    values, vectors = np.linalg.eigh(own)
    vectors = vectors[:, values > EIGENVALUE_TOLERANCE * max(values[-1], 1)]
    return quadratic_form(fit.score[p:] @ vectors, vectors.T @ variance @ vectors)
