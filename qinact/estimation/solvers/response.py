"""Log time lost, known exactly or only to lie in an interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array, GroupSums
from qinact.estimation.solvers.attempts import RESIDUAL_TOLERANCE

# A share of the weight that falls short of a quantile only by rounding has reached it.
ALL_BUT_ROUNDING = 1 - 1e-12
# With so many responses, weights are first summed in stretches, and cumulated in only one.
MANY_RESPONSES, STRETCH = 2**13, 2**8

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

    Each response has the weight at its position in ``rows``, of ``n_weights``, times its share.
    By default the weights are the responses' own.
    """

    def __init__(
        self,
        response: Response,
        rows: Array | None = None,
        shares: Array | None = None,
        n_weights: int = 0,
    ) -> None:
        # A stable sort is quick here, as y is nearly sorted.
        order = np.argsort(response.y, kind="stable")
        self._rows = order if rows is None else rows[order]
        self._shares = None if shares is None or (shares == 1).all() else shares[order]
        self._ends = np.flatnonzero(np.diff(response.y[order], append=np.inf))
        self._cells = response.take(order[self._ends])
        self._by_stretch = None
        is_plain = response.bounds is None and self._shares is None
        if is_plain and n_weights and len(order) > MANY_RESPONSES:
            stretches = np.arange(len(order)) // STRETCH
            self._by_stretch = GroupSums(
                stretches, stretches[-1] + 1, self._rows, n_weights
            )

    def __call__(self, weights: Array, quantiles: Sequence[float]) -> Array:
        """Return the (B, quantiles) least values with that share of the weight at or below."""
        if self._by_stretch is not None:
            reached = self._reached(
                weights, self._by_stretch(weights), np.asarray(quantiles)
            )
            return np.asarray(self._cells.y[self._ends.searchsorted(reached)])
        total = weights.take(self._rows, axis=1)
        if self._shares is not None:
            total *= self._shares
        np.cumsum(total, axis=1, out=total)
        targets = total[:, -1:] * np.asarray(quantiles)
        cell = self._ends.searchsorted(
            list(map(np.ndarray.searchsorted, total, targets * ALL_BUT_ROUNDING))
        )
        if self._cells.bounds is None:
            return np.asarray(self._cells.y[cell])
        lower, upper = np.exp(self._cells.bounds[:, cell])
        through, before = (
            np.take_along_axis(total, self._ends[c], 1) for c in (cell, cell - 1)
        )
        above = (through - targets) / (through - np.where(cell > 0, before, 0))
        return np.asarray(np.log(upper - above * (upper - lower)))

    def _reached(self, weights: Array, by_stretch: Array, quantiles: Array) -> Array:
        """Find the stretch in which the weight reaches each quantile, and then the response."""
        through = np.cumsum(by_stretch, axis=1)
        targets = through[:, -1:] * quantiles * ALL_BUT_ROUNDING
        stretch = np.sum(through[:, None] < targets[:, :, None], axis=2)
        left = targets - np.take_along_axis(through - by_stretch, stretch, axis=1)
        last = len(self._rows) - 1
        places = np.minimum(stretch[:, :, None] * STRETCH + np.arange(STRETCH), last)
        within = weights[np.arange(len(weights))[:, None, None], self._rows[places]]
        n_passed = np.sum(np.cumsum(within, axis=2) < left[:, :, None], axis=2)
        return np.asarray(np.minimum(stretch * STRETCH + n_passed, last))
