"""A Cox model for censoring, with Breslow's baseline and ties."""

from __future__ import annotations

import numpy as np

from qinact.estimation.censoring import CensoringModel
from qinact.estimation.linalg import (
    Array,
    column_lengths,
    dependent_columns,
    orthogonaliser,
)
from qinact.estimation.risk_sets import Events, RiskSets
from qinact.estimation.subjects import Subjects

MAX_NEWTON_STEPS = 50
MAX_HALVINGS = 30
# Newton's error squares at each step, so a step this small leaves only rounding.
STEP_TOLERANCE = 1e-8
# Information, as a share of that at the start, below which a coefficient is
# running off to infinity.
VANISHED_INFORMATION = 1e-8
# A tie that censors everyone left, and holds over this share of all
# censorings, is the close of the study. It says nothing of the covariates, but
# Breslow's likelihood would read it as evidence that they have no effect.
CLOSING_SHARE = 0.05


class NoConvergenceError(ValueError):
    """The partial likelihood has no finite maximum along this column."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


class PartialLikelihood:
    """Breslow's partial likelihood of (p, n) covariates at given log risks.

    Only the censoring times marked in ``used`` contribute.
    """

    def __init__(
        self, sets: RiskSets, mass: Array, z: Array, log_risk: Array, used: Array
    ) -> None:
        self.risk = np.exp(log_risk)
        self.at_risk = sets.at_risk(mass * self.risk)
        self.means = sets.at_risk(z * (mass * self.risk)) / self.at_risk
        censored = sets.at_censoring(mass) * used
        self.hazard = censored / self.at_risk

        observed = sets.at_censoring(mass * log_risk) @ used
        self.value = observed - censored @ np.log(self.at_risk)
        self.score = sets.at_censoring(z * mass) @ used - self.means @ censored
        expected = mass * self.risk * sets.exposure(self.hazard)
        self.information = (z * expected) @ z.T - (self.means * censored) @ self.means.T
        self._sets, self._mass, self._z, self._used = sets, mass, z, used

    def score_residuals(self) -> Array:
        """Return the (p, n) derivatives of the score in each subject's multiplier."""
        own = self._sets.residuals(self._used * 1.0, self.hazard, self.risk)
        mean = self._sets.residuals(self.means * self._used, self.hazard, self.risk)
        return np.asarray(self._mass * (self._z * own - mean))


def within_strata(x: Array, sets: RiskSets) -> Array:
    """Centre (n, p) columns within strata, which a baseline absorbs."""
    return np.vstack([x[rows] - x[rows].mean(axis=0) for rows in sets.strata])


class Cox(CensoringModel):
    """G(t | z) = exp(-Lambda(t) exp(z'gamma)), fitted on all follow-up.

    A replicate takes one Newton step from the fitted gamma, then recomputes the
    baseline. Columns that the strata or earlier columns span get coefficient 0.
    """

    def __init__(self, subjects: Subjects, ties: str) -> None:
        super().__init__(subjects, ties)
        assert subjects.censor_exog is not None
        centred = within_strata(subjects.censor_exog, self.risk_sets)
        spanned = dependent_columns(centred, column_lengths(subjects.censor_exog))
        self.used = self._informative_times()
        own = np.delete(np.arange(centred.shape[1]), spanned)
        own = own if self.used.any() else own[:0]

        self._transform = np.zeros((centred.shape[1], len(own)))
        if len(own):
            self._transform[own] = orthogonaliser(centred[:, own])
        self._spread = column_lengths(centred)
        self.z = np.ascontiguousarray((centred @ self._transform).T)
        self._gamma, fit = self._maximise()
        self.params = self._transform @ self._gamma
        self.log_risk = self._gamma @ self.z
        self.information = fit.information
        self.gamma_influence = np.linalg.solve(fit.information, fit.score_residuals())
        self._update = (self.gamma_influence / self.sampling_weights).T

    def _informative_times(self) -> Array:
        sets, mass = self.risk_sets, self.sampling_weights
        tied = sets.at_censoring(np.ones(len(mass)))
        has_survivors = sets.after(mass) > 0
        closing = ~has_survivors & (tied > 1)
        censored = sets.at_censoring(mass)
        is_close = censored @ closing > CLOSING_SHARE * censored.sum()
        return np.asarray(~(closing & is_close) & (sets.ends - sets.starts > 1))

    def _likelihood(self, gamma: Array) -> PartialLikelihood:
        with np.errstate(all="ignore"):  # an overshoot is halved by the caller
            return PartialLikelihood(
                self.risk_sets, self.sampling_weights, self.z, gamma @ self.z, self.used
            )

    def _maximise(self) -> tuple[Array, PartialLikelihood]:
        gamma = np.zeros(len(self.z))
        fit = self._likelihood(gamma)
        if not len(gamma):
            return gamma, fit
        floor = VANISHED_INFORMATION * max(np.trace(fit.information), 1)
        for _ in range(MAX_NEWTON_STEPS):
            values, vectors = np.linalg.eigh(fit.information)
            if values[0] <= floor:
                break
            step = np.linalg.solve(fit.information, fit.score)
            if np.abs(step).max() < STEP_TOLERANCE:
                return gamma + step, self._likelihood(gamma + step)
            if (ascent := self._ascend(gamma, step, fit.value)) is None:
                break
            gamma, fit = ascent
        flat = np.abs(self._transform @ vectors[:, 0]) * self._spread
        raise NoConvergenceError(int(flat.argmax()))

    def _ascend(
        self, gamma: Array, step: Array, value: float
    ) -> tuple[Array, PartialLikelihood] | None:
        """Halve a step until the likelihood is finite and no lower."""
        worst = value - 1e-10 * (1 + abs(value))  # rounding is no descent
        for halvings in range(MAX_HALVINGS):
            trial = gamma + step / 2**halvings
            fit = self._likelihood(trial)
            if worst <= fit.value < np.inf and np.isfinite(fit.information).all():
                return trial, fit
        return None

    def _inverse_survival(self, mass: Array, events: Events) -> Array:
        sets = self.risk_sets
        risk = (self._gamma + mass @ self._update) @ self.z
        with np.errstate(all="ignore"):  # the caller refuses an overflow
            np.exp(risk, out=risk)
            baseline = sets.curve(sets.at_censoring(mass) / sets.at_risk(mass * risk))
            hazard = baseline.take(events.slots, axis=-1)
            hazard *= risk.take(events.rows, axis=-1)
            return np.exp(hazard, out=hazard)

    def _influence_through_survival(self, terms: Array, events: Events) -> Array:
        sets, mass = self.risk_sets, self.sampling_weights
        every_time = np.ones(len(sets.times))
        fit = PartialLikelihood(sets, mass, self.z, self.log_risk, every_time)
        terms = terms * fit.risk
        later = sets.after(terms) / fit.at_risk
        through_baseline = mass * sets.residuals(later, fit.hazard, fit.risk)

        baseline = sets.curve(fit.hazard)[events.slots]
        drift = sets.curve(fit.means * fit.hazard)[:, events.slots]
        slope = terms[:, events.rows] @ (self.z[:, events.rows] * baseline - drift).T
        return np.asarray(through_baseline + slope @ self.gamma_influence)
