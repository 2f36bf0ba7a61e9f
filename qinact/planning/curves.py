"""An arm's curves of incidence, and the figures and variances that follow from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array

# The window is cut into this many even steps, and cut again wherever events are dense.
N_STEPS = 2000
N_REFINEMENTS = 3
# These shares of it are read too, since a density may have no bound at 0.
NEAR_ZERO = np.geomspace(1e-60, 1e-4, 200)
# A known density is read across this share of the quantile's nearer tail.
EXACT_BANDWIDTH = 0.01
TINY = np.finfo(float).tiny


class Endpoint(NamedTuple):
    """The measure that a trial will compare."""

    name: str  # as in the frames of time_lost
    q: float | None = None  # if it is a quantile

    @property
    def is_time(self) -> bool:
        """Whether it is in the unit of time."""
        return self.name != "risk"

    @property
    def worse(self) -> int:
        """The sign of a difference that is a harm."""
        return -1 if self.name == "rmst" else 1

    @property
    def title(self) -> str:
        """What a reader calls it."""
        if self.q is not None:
            return (
                "median time lost"
                if self.q == 0.5
                else f"{self.q:g} quantile of time lost"
            )
        titles = {"mean": "mean time lost", "rmst": "restricted mean survival time"}
        return titles.get(self.name, self.name)


@dataclass(frozen=True, eq=False)
class Curves:
    """The cumulative incidence of the event and of its competitors, from 0 to t0."""

    times: Array
    incidence: Array
    competing: Array
    # If the curves are a sample's, the half-width in q over which a quantile is smoothed.
    bandwidth: float | None = None

    @classmethod
    def of(cls, incidence_at: Callable[[Array], Array], t0: float) -> Curves:
        """Read a cumulative incidence at enough times. Nothing competes with it."""
        times = np.union1d(np.linspace(0, t0, N_STEPS + 1), t0 * NEAR_ZERO)
        for _ in range(N_REFINEMENTS):
            heights = incidence_at(times)
            even_heights = np.linspace(heights[0], heights[-1], N_STEPS + 1)
            times = np.union1d(times, np.interp(even_heights, heights, times))
        incidence = np.maximum.accumulate(np.r_[0, incidence_at(times[1:])])
        return cls(times, incidence, np.zeros(len(times)))

    @property
    def t0(self) -> float:
        """The horizon."""
        return float(self.times[-1])

    @property
    def risk(self) -> float:
        """The chance of the event by t0."""
        return float(self.incidence[-1])

    @property
    def survival(self) -> Array:
        """The chance of being free of any event, at each time."""
        return np.asarray((1 - self.incidence - self.competing).clip(0))

    @property
    def middles(self) -> Array:
        """The time at which the events of each step are placed."""
        return np.asarray((self.times[1:] + self.times[:-1]) / 2)

    def with_hazard_ratio(self, ratio: float) -> Curves:
        """Multiply the event's hazard, and leave those of its competitors as they are."""
        events, others = np.diff(self.incidence), np.diff(self.competing)
        share = events / np.maximum(events + others, TINY)
        hazards = -np.diff(np.log(np.maximum(self.survival, TINY)))
        of_event, of_others = ratio * share * hazards, (1 - share) * hazards
        leaving = -np.diff(np.exp(-np.r_[0, np.cumsum(of_event + of_others)]))
        events = leaving * of_event / np.maximum(of_event + of_others, TINY)
        return replace(
            self,
            incidence=np.r_[0, np.cumsum(events)],
            competing=np.r_[0, np.cumsum(leaving - events)],
        )

    def figure(self, endpoint: Endpoint) -> float:
        """Return the value of a measure."""
        if endpoint.q is not None:
            return float(self.quantiles(self.around(endpoint.q)).mean())
        if endpoint.name == "risk":
            return self.risk
        mean = float(np.diff(self.incidence) @ (self.t0 - self.middles))
        return self.t0 - mean if endpoint.name == "rmst" else mean

    def variance(self, endpoint: Endpoint, uncensored: Array) -> float:
        """Return one subject's variance, given its chance of being uncensored at each time.

        That is Var(φ) plus the integral of Var(φ | T ≥ t) S(t) d(1 / G), for the influence φ.
        """
        # Only the event has an influence, so these sum it over the events that are yet to come.
        first, second = (
            np.r_[np.cumsum((np.diff(self.incidence) * moment)[::-1])[::-1], 0]
            for moment in self._moments(endpoint)
        )
        # Rounding may leave the survival below the events that are yet to come.
        left = np.maximum(self.survival, self.risk - self.incidence + TINY)
        unknown = (second - first**2 / left).clip(0)
        in_each_step = (unknown[1:] + unknown[:-1]) / 2
        return float(unknown[0] + in_each_step @ np.diff(1 / uncensored))

    def _moments(self, endpoint: Endpoint) -> tuple[Array, Array]:
        """Return the mean of the influence and of its square, among each step's events."""
        if (q := endpoint.q) is None:
            lost = self.t0 - self.middles
            influence = lost if endpoint.is_time else np.ones(len(lost))
            return influence, influence**2
        past_quantile = self.incidence[1:] - (1 - q) * self.risk
        events = np.diff(self.incidence)
        below = past_quantile.clip(0, events) / np.maximum(events, TINY)
        sparsity = self.slope(q) / self.risk
        squares = below * (1 - q) ** 2 + (1 - below) * q**2
        return sparsity * (q - below), sparsity**2 * squares

    def slope(self, q: float) -> float:
        """Return how fast the quantile of time lost rises with q."""
        levels = self.around(q)
        return float(np.ptp(self.quantiles(levels)) / np.ptp(levels))

    def around(self, q: float) -> Array:
        """Return some levels on both sides of q."""
        tail = min(q, 1 - q)
        width = min(
            self.bandwidth or EXACT_BANDWIDTH * tail, (1 - EXACT_BANDWIDTH) * tail
        )
        return np.linspace(q - width, q + width, N_STEPS + 1)

    def quantiles(self, levels: Array) -> Array:
        """Return quantiles of time lost, among those with the event."""
        heights = (1 - levels) * self.risk
        return np.asarray(self.t0 - np.interp(heights, self.incidence, self.times))
