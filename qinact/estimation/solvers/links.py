"""Links between a prediction and its linear predictor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from qinact.common.linalg import Array


@dataclass(frozen=True)
class Link(ABC):
    """A rising function from a linear predictor to a prediction. It is a :class:`Curve`."""

    name: ClassVar[str]
    is_linear: ClassVar[bool] = False  # then any data have a finite estimate
    highest: float = np.inf  # no prediction reaches this

    def up_to(self, most: float) -> Link:
        """Return the link of an outcome that cannot exceed ``most``."""
        return self

    @abstractmethod
    def link(self, mean: float) -> float:
        """Return the linear predictor of a prediction."""

    @abstractmethod
    def inverse(self, linear: Array) -> Array:
        """Return the predictions."""

    @abstractmethod
    def log_slope(self, linear: Array) -> Array:
        """Return the derivative of the log of a prediction, in its linear predictor."""

    def gradient(self, linear: Array) -> Array:
        """Return the derivative of a prediction, in its linear predictor."""
        return self.slope(np.array(linear), slice(None))

    @abstractmethod
    def mean(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""

    @abstractmethod
    def slope(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""


@dataclass(frozen=True)
class Logit(Link):
    """The log odds of a risk, or of a time's share of the window."""

    name = "logit"
    highest: float = 1.0

    def up_to(self, most: float) -> Link:
        """See :class:`Link`."""
        return Logit(most)

    def link(self, mean: float) -> float:
        """See :class:`Link`."""
        return float(np.log(mean / (self.highest - mean)))

    def inverse(self, linear: Array) -> Array:
        """See :class:`Link`."""
        return np.asarray(self.highest * special.expit(linear))

    def log_slope(self, linear: Array) -> Array:
        """See :class:`Link`."""
        return np.asarray(special.expit(-linear))

    def mean(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        odds = np.exp(np.negative(linear, out=linear), out=linear)
        odds += 1
        return np.divide(self.highest, odds, out=odds)

    def slope(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        tail = np.exp(-np.abs(linear))
        return np.asarray(self.highest * tail / (1 + tail) ** 2)


class Log(Link):
    """The log of a time lost, whose coefficients give ratios."""

    name = "log"

    def link(self, mean: float) -> float:
        """See :class:`Link`."""
        return float(np.log(mean))

    def inverse(self, linear: Array) -> Array:
        """See :class:`Link`."""
        return np.asarray(np.exp(linear))

    def log_slope(self, linear: Array) -> Array:
        """See :class:`Link`."""
        return np.ones_like(linear)

    def mean(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        return np.exp(linear, out=linear)

    slope = mean


class Identity(Link):
    """The time lost itself, whose coefficients are differences."""

    name = "identity"
    is_linear = True

    def link(self, mean: float) -> float:
        """See :class:`Link`."""
        return mean

    def inverse(self, linear: Array) -> Array:
        """See :class:`Link`."""
        return np.array(linear)

    def log_slope(self, linear: Array) -> Array:
        """See :class:`Link`. A prediction of 0 or less has no log, and gets 0."""
        return np.asarray(1 / np.where(linear > 0, linear, np.inf))

    def mean(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        return linear

    def slope(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        return np.ones_like(linear)


LINKS: dict[str, type[Link]] = {link.name: link for link in (Logit, Log, Identity)}
