"""Log time lost, known exactly or only to lie in an interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qinact.estimation.solvers.attempts import RESIDUAL_TOLERANCE
from qinact.linalg import Array

# The means of the sixths of a normal distribution.
NORMAL_POINTS = (-1.5, -0.68, -0.21, 0.21, 0.68, 1.5)


class Response(NamedTuple):
    """Each event's log time lost.

    With ``bounds``, (2, m) on the log scale, the time lost is uniform between them
    and ``y`` is the log of the middle.
    """

    y: Array
    bounds: Array | None = None

    def take(self, rows: Array | slice) -> Response:
        """Return some rows."""
        return Response(
            self.y[rows], None if self.bounds is None else self.bounds[:, rows]
        )

    def minus(self, offset: Array) -> Response:
        """Subtract a known part of the fit."""
        bounds = None if self.bounds is None else self.bounds - offset
        return Response(self.y - offset, bounds)

    def below(self, fitted: Array | float) -> Array:
        """Return each event's share at or below a fit."""
        if self.bounds is None:
            return np.asarray(self.y <= fitted + RESIDUAL_TOLERANCE, float)
        lower, upper = self.bounds
        inside = np.clip(fitted, lower, upper) - lower
        return np.asarray(np.expm1(inside) / np.expm1(upper - lower))

    def smoothly_below(self, fitted: Array | float, errors: Array | float) -> Array:
        """Return :meth:`below`, averaged over normal errors of the fit."""
        shares = sum(self.below(fitted + z * errors) for z in NORMAL_POINTS)
        return np.asarray(shares / len(NORMAL_POINTS))

    def distance(self, fitted: Array) -> Array:
        """Return how far a fit is from each event, or from its interval."""
        if self.bounds is None:
            return np.asarray(np.abs(self.y - fitted))
        return np.asarray(np.abs(np.clip(fitted, *self.bounds) - fitted))

    def loss(self, fitted: Array | float, q: float, weights: Array) -> float:
        """Return the weighted check loss, averaged over each interval."""
        if self.bounds is None:
            resid = self.y - fitted
            return float(weights @ (resid * np.where(resid < 0, q - 1, q)))
        lower, upper = self.bounds
        inside = np.clip(fitted, lower, upper) - lower
        width = np.expm1(upper - lower)
        mean = upper - 1 + (upper - lower) / width
        shortfall = (np.expm1(inside) - inside) / width + np.maximum(fitted - upper, 0)
        return float(weights @ (q * (mean - fitted) + shortfall))


class Quantiles:
    """Weighted quantiles of responses whose intervals, if they have any, don't overlap.

    Each response has the weight at its position in ``rows``, times its share. By default the
    weights are the responses' own.
    """

    def __init__(
        self, response: Response, rows: Array | None = None, shares: Array | None = None
    ) -> None:
        # A stable sort is quick here, as y is nearly sorted.
        order = np.argsort(response.y, kind="stable")
        self._rows = order if rows is None else rows[order]
        self._shares = None if shares is None or (shares == 1).all() else shares[order]
        self._ends = np.flatnonzero(np.diff(response.y[order], append=np.inf))
        self._cells = response.take(order[self._ends])

    def __call__(self, weights: Array, quantiles: Sequence[float]) -> Array:
        """Return the (B, quantiles) least values with that share of the weight at or below."""
        total = weights.take(self._rows, axis=1)
        if self._shares is not None:
            total *= self._shares
        np.cumsum(total, axis=1, out=total)
        targets = total[:, -1:] * np.asarray(quantiles)
        reached = list(map(np.ndarray.searchsorted, total, targets * (1 - 1e-12)))
        cell = self._ends.searchsorted(reached)
        if self._cells.bounds is None:
            return np.asarray(self._cells.y[cell])
        lower, upper = np.exp(self._cells.bounds[:, cell])
        through, before = (
            np.take_along_axis(total, self._ends[c], 1) for c in (cell, cell - 1)
        )
        above = (through - targets) / (through - np.where(cell > 0, before, 0))
        return np.asarray(np.log(upper - above * (upper - lower)))
