"""The censoring interface, and its Kaplan-Meier model."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from qinact.estimation.linalg import Array
from qinact.estimation.risk_sets import Events, RiskSets
from qinact.estimation.subjects import Subjects

# Beside a weight this large, the others are lost to rounding.
LARGEST_WEIGHT = 1e15


class CensoringModel(ABC):
    """An estimate of G, the probability of remaining uncensored."""

    def __init__(self, subjects: Subjects, ties: str) -> None:
        self.risk_sets = RiskSets(subjects, ties)
        self.sampling_weights = subjects.sampling_weights
        self._is_weighted = subjects.weights is not None

    @abstractmethod
    def _inverse_survival(self, mass: Array, events: Events) -> Array:
        """Return 1 / G(Y-) of the events, refitted on (B, n) subject weights."""

    @abstractmethod
    def _influence_through_survival(self, terms: Array, events: Events) -> Array:
        """Differentiate the sum of (k, n) weighted terms in xi, through G alone."""

    def survival(self, events: Events) -> Array:
        """Return the fitted G(Y-) of the events."""
        return 1 / self._inverse_survival(self.sampling_weights[None], events)[0]

    def weights(self, xi: Array, events: Events, out: Array | None = None) -> Array:
        """Return the events' (B, m) regression weights for (B, n) multipliers."""
        mass = xi * self.sampling_weights if self._is_weighted else xi
        inverse = self._inverse_survival(mass, events)
        if not inverse.max(initial=1) < LARGEST_WEIGHT:
            raise ValueError(
                "The probability of remaining uncensored is all but 0 at some event, in "
                "the fit or in a replicate, so its weight is unbounded. Choose an earlier "
                "t0 or a simpler censoring model, or look for extreme covariates or weights."
            )
        return np.multiply(mass.take(events.rows, axis=-1), inverse, out=out)

    def fitted_weights(self, events: Events) -> Array:
        """Return the events' regression weights in the unperturbed sample."""
        return self.weights(np.ones((1, len(self.sampling_weights))), events)[0]

    def influence(self, values: Array, events: Events) -> Array:
        """Differentiate ``weights(xi) @ values`` in xi at 1: (m, k) gives (n, k)."""
        terms = np.zeros((values.shape[1], len(self.sampling_weights)))
        terms[:, events.rows] = values.T * self.fitted_weights(events)
        return (terms + self._influence_through_survival(terms, events)).T


class KaplanMeier(CensoringModel):
    """One product-limit curve for each stratum."""

    def _inverse_survival(self, mass: Array, events: Events) -> Array:
        at_risk = self.risk_sets.at_risk(mass)
        remaining = at_risk - self.risk_sets.at_censoring(mass)
        # Nobody remains only at a stratum's last time, which no event reads.
        with np.errstate(divide="ignore", invalid="ignore"):
            curve = self.risk_sets.curve(at_risk / remaining, np.multiply)
        return curve.take(events.slots, axis=-1)

    def _influence_through_survival(self, terms: Array, events: Events) -> Array:
        sets, mass = self.risk_sets, self.sampling_weights
        at_risk, censored = sets.at_risk(mass), sets.at_censoring(mass)
        remaining = np.where(at_risk > censored, at_risk - censored, np.inf)
        later = sets.after(terms) / remaining
        return mass * sets.residuals(later, censored / at_risk, 1.0)
