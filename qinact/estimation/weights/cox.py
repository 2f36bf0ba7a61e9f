"""A Cox model for censoring or entry, with Breslow's baseline."""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import (
    Array,
    centre_within,
    column_lengths,
    dependent_columns,
    orthogonaliser,
    triangle,
    weighted_gram,
)
from qinact.estimation.weights.censoring import CensoringModel, Paths
from qinact.estimation.weights.risk_sets import RiskSets

MAX_NEWTON_STEPS = 50
MAX_HALVINGS = 12
# Newton's error squares at each step, so a step this small leaves only rounding.
STEP_TOLERANCE = 1e-8
# Information, as a share of that at the start, below which a coefficient has in
# effect reached infinity. That is no error: the weights have reached their limit.
VANISHED_INFORMATION = 1e-11
# Log risks stay within this range, beyond which their exponentials overflow.
WIDEST_LOG_RISK = 300.0
# One Newton step describes a replicate badly in a direction along which some
# subject's log risk has a standard error above this. There gamma is held fixed.
LARGEST_ERROR = 2.0


class PartialLikelihood:
    """The partial likelihood of (p, rows) covariates at given log risks.

    Only the slots marked in ``used`` contribute.
    """

    def __init__(
        self, sets: RiskSets, mass: Array, z: Array, log_risk: Array, used: Array
    ) -> None:
        self.risk = np.exp(log_risk)
        self.at_risk = sets.at_risk(mass * self.risk)
        self.means = sets.at_risk(z, mass * self.risk) / self.at_risk
        marked = sets.at_mark(mass) * used
        self.hazard = marked / self.at_risk

        marked_mass = np.zeros(len(mass))
        marked_mass[sets.marked] = mass[sets.marked] * used[sets.slot_of_marked]
        self.value = log_risk @ marked_mass - marked @ np.log(self.at_risk)
        self.score = z @ marked_mass - self.means @ marked
        expected = mass * self.risk * sets.exposure(self.hazard)
        self.information = weighted_gram(z.T, expected) - weighted_gram(
            self.means.T, marked
        )
        self._sets = sets
        self._mass = mass
        self._z = z
        self._used = used

    def score_residuals(self) -> Array:
        """Return the (p, rows) derivatives of the score in each row's multiplier."""
        martingale = self._sets.residuals(
            self._used.astype(float), self.hazard, self.risk
        )
        mean = self._sets.residuals(self.means * self._used, self.hazard, self.risk)
        return np.asarray(self._mass * (self._z * martingale - mean))


class Cox(CensoringModel):
    """G(t | z) = exp(-Lambda(t) exp(z'gamma)), with gamma from the slots in ``used``.

    A replicate takes one Newton step from the fitted gamma, then recomputes the
    baseline. Columns that the strata or earlier columns span get coefficient 0.
    """

    def __init__(self, sets: RiskSets, mass: Array, z: Array, used: Array) -> None:
        super().__init__(sets, mass)
        centred = centre_within(z.copy(), sets.strata)
        factor = triangle(centred)
        spanned = dependent_columns(factor, column_lengths(z))
        self.used = used & (sets.n_at_risk > 1) & (sets.n_marked > 0)
        kept = np.delete(np.arange(z.shape[1]), spanned)
        kept = kept if self.used.any() else kept[:0]

        transform = np.zeros((z.shape[1], len(kept)))
        if len(kept):
            transform[kept] = orthogonaliser(factor[:, kept], len(z))
        self.z = transform.T @ centred.T
        self._gamma, fit = self._maximise()
        self.params = transform @ self._gamma
        self.log_risk = self._gamma @ self.z
        self.cumulative_hazard = sets.curve(sets.at_mark(mass) / fit.at_risk)

        values, vectors = np.linalg.eigh(fit.information)
        reach = np.abs(vectors.T @ self.z).max(axis=1)
        known = values > (reach / LARGEST_ERROR) ** 2
        self.covariance = (vectors[:, known] / values[known]) @ vectors[:, known].T
        self.gamma_influence = self.covariance @ fit.score_residuals()
        self._update = (self.gamma_influence / mass).T

    def _likelihood(self, log_risk: Array, used: Array) -> PartialLikelihood:
        with np.errstate(all="ignore"):  # an overshoot is halved by the caller
            return PartialLikelihood(self.sets, self.mass, self.z, log_risk, used)

    def _maximise(self) -> tuple[Array, PartialLikelihood]:
        gamma = np.zeros(len(self.z))
        fit = self._likelihood(gamma @ self.z, self.used)
        floor = VANISHED_INFORMATION * max(np.trace(fit.information), 1)
        for _ in range(MAX_NEWTON_STEPS):
            values, vectors = np.linalg.eigh(fit.information)
            vectors, values = vectors[:, values > floor], values[values > floor]
            step = vectors @ (fit.score @ vectors / values)
            if (ascent := self._ascend(gamma, step, fit.value)) is None:
                break
            gamma, fit = ascent
            if np.abs(step).max(initial=0) < STEP_TOLERANCE:
                break
        return gamma, fit

    def _ascend(
        self, gamma: Array, step: Array, value: float
    ) -> tuple[Array, PartialLikelihood] | None:
        """Halve a step until the likelihood is finite and no lower."""
        worst = value - 1e-10 * (1 + abs(value))  # rounding is no descent
        for halvings in range(MAX_HALVINGS):
            trial = gamma + step / 2**halvings
            if np.ptp(log_risk := trial @ self.z) < WIDEST_LOG_RISK:
                fit = self._likelihood(log_risk, self.used)
                if worst <= fit.value < np.inf and np.isfinite(fit.information).all():
                    return trial, fit
        return None

    def inverse_survival(self, mass: Array, paths: Paths) -> Array:
        """See :class:`CensoringModel`."""
        risk = (self._gamma + mass @ self._update) @ self.z
        np.exp(risk, out=risk)
        steps = self.sets.at_mark(mass) / self.sets.at_risk(mass * risk)
        hazard = _along(self.sets.curve(steps), paths)
        hazard *= risk.take(paths.rows, axis=-1)
        if paths.by_owner is not None:
            hazard = paths.by_owner(hazard)
        return np.exp(hazard, out=hazard)

    def influence(self, terms: Array, paths: Paths) -> Array:
        """See :class:`CensoringModel`."""
        sets = self.sets
        fit = self._likelihood(self.log_risk, sets.n_marked > 0)
        if paths.owners is not None:
            terms = terms[:, paths.owners]
        terms = terms * fit.risk[paths.rows]
        later = sets.covering(sets.ranges(paths.begins, paths.ends), terms) / fit.at_risk
        through_baseline = self.mass * sets.residuals(later, fit.hazard, fit.risk)

        baseline = _along(self.cumulative_hazard, paths)
        drift = _along(sets.curve(fit.means * fit.hazard), paths)
        slope = terms @ (self.z[:, paths.rows] * baseline - drift).T
        return np.asarray(through_baseline + slope @ self.gamma_influence)


def _along(curve: Array, paths: Paths) -> Array:
    """Return the rise of a curve over each stretch."""
    rise = curve.take(paths.ends, axis=-1)
    if paths.begins is not None:
        rise -= curve.take(paths.begins, axis=-1)
    return rise
