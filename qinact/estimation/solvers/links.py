"""Links between a prediction and its linear predictor."""

from __future__ import annotations

import numpy as np
from scipy import special

from qinact.common.linalg import Array


class Logit:
    """The link of a risk."""

    name = "logit"
    highest = 1.0  # no prediction reaches this
    inverse = special.expit

    def link(self, mean: float) -> float:
        """Return the linear predictor of a prediction."""
        return float(np.log(mean / (1 - mean)))

    def log_slope(self, linear: Array) -> Array:
        """Return the derivative of the log of a prediction, in its linear predictor."""
        return np.asarray(special.expit(-linear))

    def mean(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        odds = np.exp(np.negative(linear, out=linear), out=linear)
        odds += 1
        return np.reciprocal(odds, out=odds)

    def slope(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        tail = np.exp(-np.abs(linear))
        return np.asarray(tail / (1 + tail) ** 2)


class Log:
    """The link of a time lost. Its members are those of :class:`Logit`."""

    name = "log"
    highest = np.inf
    inverse = np.exp

    def link(self, mean: float) -> float:
        """See :class:`Logit`."""
        return float(np.log(mean))

    def log_slope(self, linear: Array) -> Array:
        """See :class:`Logit`."""
        return np.ones_like(linear)

    def mean(self, linear: Array, rows: slice) -> Array:
        """See :class:`Curve`."""
        return np.exp(linear, out=linear)

    slope = mean


Link = Logit | Log
