"""The interface of a model for censoring or entry, and its product-limit form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array, GroupSums
from qinact.estimation.weights.risk_sets import RiskSets


class Paths(NamedTuple):
    """Stretches of a curve, whose product is one subject's 1 / G."""

    rows: Array  # the rows of the risk sets whose covariates apply
    begins: Array | None  # a slot each, or one for all; None for the stratum's start
    ends: Array
    owners: Array | None = None  # whose each stretch is, if subjects have several
    by_owner: GroupSums | None = None


class CensoringModel(ABC):
    """An estimate of G, the chance of remaining unmarked.

    ``mass`` is each row's sampling weight. The same models describe entry, as
    censoring in reverse time.
    """

    cumulative_hazard: Array  # the fitted -log G at each slot, for a risk of 1
    log_risk: Array

    def __init__(self, sets: RiskSets, mass: Array) -> None:
        self.sets = sets
        self.mass = mass

    @abstractmethod
    def inverse_survival(self, mass: Array, paths: Paths) -> Array:
        """Return the subjects' (B, m) values of 1 / G, refitted on (B, rows) weights."""

    @abstractmethod
    def influence(self, terms: Array, paths: Paths) -> Array:
        """Differentiate ``terms @ -log G`` in each row's multiplier: (k, m) to (k, rows)."""

    def hazard_before(self, rows: Array, times: Array | float) -> Array:
        """Return the fitted -log G of some rows, just before these times."""
        slots = self.sets.slot(self.sets.strata[rows], times)
        return np.asarray(self.cumulative_hazard[slots] * np.exp(self.log_risk[rows]))


class KaplanMeier(CensoringModel):
    """One product-limit curve for each stratum."""

    def __init__(self, sets: RiskSets, mass: Array) -> None:
        super().__init__(sets, mass)
        # Where nobody remains, either no curve is read any more, or the censoring
        # and entry curves divide by the same number. So any number serves.
        self._emptied = np.flatnonzero(sets.n_at_risk == sets.n_marked)
        self.log_risk = np.broadcast_to(0.0, len(mass))
        with np.errstate(all="ignore"):  # weights refuse what isn't finite
            self.cumulative_hazard = sets.curve(np.log(np.divide(*self._counts(mass))))

    def _counts(self, mass: Array) -> tuple[Array, Array]:
        remaining = self.sets.at_mark(mass)
        at_risk = self.sets.at_risk(mass)
        np.subtract(at_risk, remaining, out=remaining)
        remaining[..., self._emptied] = 1
        return at_risk, remaining

    def inverse_curve(self, mass: Array) -> Array:
        """Return 1 / G at each slot, refitted on (B, rows) weights."""
        steps, remaining = self._counts(mass)
        steps /= remaining
        return self.sets.curve(steps, np.multiply)

    def inverse_survival(self, mass: Array, paths: Paths) -> Array:
        """See :class:`CensoringModel`."""
        curve = self.inverse_curve(mass)
        inverse = curve.take(paths.ends, axis=-1, mode="clip")
        if paths.begins is not None:
            inverse /= curve.take(paths.begins, axis=-1)
        return inverse

    def influence(self, terms: Array, paths: Paths) -> Array:
        """See :class:`CensoringModel`."""
        sets = self.sets
        at_risk, remaining = self._counts(self.mass)
        remaining[self._emptied] = np.inf
        later = sets.covering(sets.ranges(paths.begins, paths.ends), terms)
        out = sets.exposure(later * (1 / at_risk - 1 / remaining))
        out[:, sets.marked] += (later / remaining)[:, sets.slot_of_marked]
        out *= self.mass
        return out
