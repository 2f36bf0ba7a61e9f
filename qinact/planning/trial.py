"""A two-arm trial on paper: its follow-up, its variance, its power and its size."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from qinact.common.linalg import Array
from qinact.inference.hypotheses import critical_value
from qinact.planning.curves import Curves, Endpoint

# An arm that rounding leaves this near to a whole number of subjects has that number.
WHOLE = 1e-9


class Schedule(NamedTuple):
    """How subjects enter, and how they are censored."""

    accrual: float
    follow_up: float | None  # after the last one enters. None follows everyone to t0.
    dropout: float  # the share that is lost in each unit of time

    def retained(self, times: Array | float) -> Array:
        """Return the chance of not having dropped out by some times."""
        return np.asarray((1 - self.dropout) ** np.asarray(times))

    def uncensored(self, times: Array) -> Array:
        """Return the chance of being under observation at some times within the trial."""
        if self.follow_up is None or not self.accrual:
            return self.retained(times)
        entered_in_time = (self.accrual + self.follow_up - times) / self.accrual
        return np.asarray(self.retained(times) * entered_in_time.clip(0, 1))


class Arm(NamedTuple):
    """What is assumed of one arm."""

    curves: Curves
    figure: float  # the value of the endpoint


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """All that is planned but the size. Arrays have the control arm first."""

    arms: tuple[Arm, Arm]
    endpoint: Endpoint
    schedule: Schedule
    alpha: float
    allocation: float
    margin: float

    @property
    def t0(self) -> float:
        """The horizon."""
        return self.arms[0].curves.t0

    @property
    def most(self) -> float:
        """The top of the endpoint's range."""
        return self.t0 if self.endpoint.is_time else 1

    @property
    def difference(self) -> float:
        """The treated arm's figure, less the control's."""
        return self.arms[1].figure - self.arms[0].figure

    @cached_property
    def critical(self) -> float:
        """The standard errors between an estimate and its limits."""
        return critical_value(self.alpha)

    @cached_property
    def variances(self) -> Array:
        """The variance of each arm's figure, times its size."""
        return np.array(
            [
                curves.variance(self.endpoint, self.schedule.uncensored(curves.times))
                for curves, _ in self.arms
            ]
        )

    @cached_property
    def event_shares(self) -> Array:
        """The share of each arm whose event is seen by t0."""
        return np.array(
            [
                np.diff(curves.incidence) @ self.schedule.uncensored(curves.middles)
                for curves, _ in self.arms
            ]
        )

    @cached_property
    def followed_shares(self) -> Array:
        """The share of each arm that is still at risk at t0."""
        event_free = np.array([curves.survival[-1] for curves, _ in self.arms])
        return np.asarray(event_free * self.schedule.uncensored(np.array(self.t0)))

    def distance(self, difference: Any = None) -> Any:
        """Return how far a difference lies from what the trial must rule out.

        It is negative on the wrong side: past the margin, or against the planned effect.
        """
        difference = self.difference if difference is None else difference
        if self.margin:
            return self.margin - self.endpoint.worse * difference
        return np.sign(self.difference) * difference

    def split(self, n: Any) -> Array:
        """Return the arms' sizes, along a last axis, for one total or several."""
        smaller = np.ceil(np.divide(n, 1 + self._imbalance) - 0.5)
        control = smaller if self.allocation >= 1 else n - smaller
        return np.stack([control, n - control], axis=-1)

    def se(self, n: Any) -> Array:
        """Return the standard error of the difference."""
        return np.asarray(np.sqrt(np.sum(self.variances / self.split(n), axis=-1)))

    def power(self, n: Any, difference: float | None = None) -> Array:
        """Return the power at one total or several."""
        return self._power_at(self.distance(difference) / self.se(n))

    def size(self, power: float, difference: float | None = None) -> int:
        """Return the least total that has this power, with each arm rounded up."""
        power = min(power, 1 - WHOLE)
        enough = self.critical + special.ndtri(power) + 1
        errors = optimize.brentq(lambda z: self._power_at(z) - power, 0, enough)
        per_smaller = np.array([1, self.allocation]) / min(self.allocation, 1)
        variance = np.sum(self.variances / per_smaller)
        smaller = np.ceil(variance * (errors / self.distance(difference)) ** 2)
        return self.total(max(smaller, 1))

    def total(self, n_smaller: float) -> int:
        """Return the total that goes with a smaller arm of this size."""
        return int(n_smaller + np.ceil(self._imbalance * n_smaller - WHOLE))

    @property
    def _imbalance(self) -> float:
        return max(self.allocation, 1 / self.allocation)

    def _power_at(self, errors: Any) -> Array:
        """Return the power, if the truth is so many standard errors from what is ruled out."""
        other_side = 0 if self.margin else special.ndtr(-errors - self.critical)
        return np.asarray(special.ndtr(errors - self.critical) + other_side)
