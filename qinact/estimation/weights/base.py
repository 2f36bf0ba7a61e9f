"""What every kind of weights provides to the fits, tests and plots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.subjects import Subjects

# Enough points to show a curve, and few enough to draw at once.
CURVE_POINTS = 400
CURVE_PERCENTILES = (5, 50, 95)
# A leverage below the first is too small to matter. One above the second counts as that.
LEVERAGES = (0.005, 0.75)


class WeightModel(Enum):
    """The kinds of weights. The values are part of the saved format."""

    PRODUCT_LIMIT = "product limit"
    COX = "cox"
    # The defaults under delayed entry, for a saturated design and for any other.
    CELLS = "cells"
    BALANCED = "balanced on risk"
    # Only saved fits have these. Version 1 fitted its Cox model to all follow-up,
    # version 2's default under delayed entry was Cox models of the design, and
    # version 3's balanced weights had only the coarse refinements.
    COX_OF_ALL_FOLLOW_UP = "cox of all follow-up"
    COX_OF_DESIGN = "cox of design"
    COARSELY_BALANCED = "balanced"

    @property
    def is_balanced(self) -> bool:
        """Whether these are raked weights, of any release."""
        return self in (WeightModel.BALANCED, WeightModel.COARSELY_BALANCED)


DEFAULTS = (WeightModel.CELLS, WeightModel.BALANCED, WeightModel.COARSELY_BALANCED)
RETIRED = (
    WeightModel.COX_OF_ALL_FOLLOW_UP,
    WeightModel.COX_OF_DESIGN,
    WeightModel.COARSELY_BALANCED,
)


class Curves(NamedTuple):
    """The chance of being under observation: by stratum, or at some percentiles."""

    times: Array
    chances: Array  # (curves, times), each holding up to its time
    strata: Array
    percentiles: tuple[int, ...]  # empty if the chance is the same throughout a stratum
    # If the covariates make only a few kinds of subject, each has a curve. This is each one's.
    kinds: Array | None = None


class RiskSet(NamedTuple):
    """Those who stand for the cohort's survivors just before a time, and their weights."""

    time: float
    rows: Array
    weights: Array


class Observation(ABC):
    """An account of who is under observation when, fitted up to one horizon."""

    subjects: Subjects
    model: WeightModel
    has_entry: bool  # someone enters after the start and before the horizon
    # Each subject's share in setting its own weight, if that can be large.
    leverage: Array | None = None

    def widening(self) -> tuple[Array, Array]:
        """Return the subjects of high leverage h, and 1 / sqrt(1 - h) for each.

        The weights adapt to such a subject, which hides part of its variance, as a
        regression's residual does. Its influence is widened by this factor, as in HC2.
        """
        if self.leverage is None:
            return np.empty(0, np.intp), np.empty(0)
        least, most = LEVERAGES
        rows = np.flatnonzero(self.leverage > least)
        return rows, 1 / np.sqrt(1 - np.minimum(self.leverage[rows], most))

    @abstractmethod
    def weighting(self, rows: Array, times: Array, shares: Array | None) -> Weighting:
        """Return the weights of some subjects at these times, times any ``shares``."""

    @abstractmethod
    def log_chance(self, rows: Array, times: Array | float) -> Array:
        """Return the log chance of being observed, up to a constant for each subject."""

    @abstractmethod
    def standing(self, rows: Array, times: Array, t0: float) -> Array:
        """Return the fitted weights of subjects who are at risk at these times.

        Unlike those of :meth:`weighting`, they have one scale in every call.
        """

    def risk_set(self, time: float, t0: float) -> RiskSet:
        """Return the weighted risk set at this time, or at the nearest that has one."""
        s = self.subjects
        assert s.entry is not None
        time = s.before(time)
        rows = np.flatnonzero((s.entry < time) & (s.time >= time))
        return RiskSet(time, rows, self.standing(rows, np.full(len(rows), time), t0))

    @abstractmethod
    def curves(self, t0: float) -> Curves:
        """Return curves that can be drawn."""


class Weighting(ABC):
    """The weights of some subjects, each read just before its own time."""

    observation: Observation
    rows: Array
    fitted: Array
    # Weights are made at least this many replicates at a time.
    least_chunk = 1
    # Each weight depends only on what happens before its own time, whatever the horizon.
    is_plain = False

    @property
    def subjects(self) -> Subjects:
        """Everyone, whether weighted or not."""
        return self.observation.subjects

    @abstractmethod
    def __call__(self, xi: Array, out: Array | None = None) -> Array:
        """Return the (B, m) weights, estimated again for (B, n) multipliers, left as they are."""

    @abstractmethod
    def influence(self, values: Array) -> Array:
        """Differentiate ``weights(xi) @ values`` in xi at 1: (m, k) gives (k, n)."""

    def widened_influence(self, values: Array) -> Array:
        """Return :meth:`influence`, allowing for the spread that replicates add for leverage."""
        influence = self.influence(values)
        rows, factors = self.observation.widening()
        influence[:, rows] *= factors
        return influence

    def score_covariance(self, values: Array) -> Array:
        """Return the covariance of ``weights @ values``, for (m, k) values."""
        return self.subjects.scheme.score_covariance(self.widened_influence(values))

    def positions_in(self, other: Weighting) -> Array | None:
        """Return where a later horizon has these same weights in every replicate, if it does."""
        if not (self.is_plain and other.is_plain):
            return None
        found = other.rows.searchsorted(self.rows)
        is_same = np.allclose(other.fitted[found], self.fitted, rtol=1e-10, atol=0)
        return found if is_same else None


class Unadjusted(Weighting):
    """Some subjects' sampling weights, times any ``shares``, however likely they are to be seen."""

    def __init__(
        self, observation: Observation, rows: Array, shares: Array | None = None
    ) -> None:
        self.observation = observation
        self.rows = rows
        self.fitted = observation.subjects.sampling_weights[rows]
        if shares is not None:
            self.fitted = self.fitted * shares

    def __call__(self, xi: Array, out: Array | None = None) -> Array:
        """See :class:`Weighting`."""
        out = xi.take(self.rows, axis=-1, out=out, mode="clip")
        out *= self.fitted
        return out

    def influence(self, values: Array) -> Array:
        """See :class:`Weighting`."""
        out = np.zeros((values.shape[1], len(self.subjects)))
        out[:, self.rows] = values.T * self.fitted
        return out


def thinned(times: Array) -> Array:
    """Keep as many of some sorted times as a curve needs."""
    kept = np.linspace(0, len(times) - 1, CURVE_POINTS).astype(int)
    return np.asarray(times[np.unique(kept)])
