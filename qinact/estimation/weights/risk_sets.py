"""Sums over risk sets, within strata, with or without entry times.

Every method works along the last axis, so one call serves a block of
replicates or a set of columns.
"""

from __future__ import annotations

from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from qinact.common.linalg import Array, GroupSums

Side = Literal["left", "right"]
LONG_CURVE = 2**12


class Spans(NamedTuple):
    """Stretches of follow-up, each at risk between its entry and its exit."""

    strata: Array  # numbered from 0
    entry: Array | None  # -inf for those there from the start
    exit: Array
    includes_exit: Array | bool
    includes_entry: bool = False


class RiskSets:
    """The times at which some rows are *marked*, and who is at risk at them.

    The mark is a censoring, or an entry. Each stratum has a *slot* for its start,
    at which nothing happens, and one for each of its distinct marked times.

    With ``spread_ties``, rows marked together are taken to leave one by one, so
    about half of them count as at risk. This is close to Efron's rule.
    """

    def __init__(
        self, spans: Spans, marked: Array, times: Array, spread_ties: bool = False
    ) -> None:
        self.strata = spans.strata
        self.marked = marked
        n = len(spans.exit)
        self._lay_out(spans.strata[marked], times)
        self.slot_of_marked = self.slot(spans.strata[marked], times, "right")
        self.times = np.full(self.size, -np.inf)
        self.times[self.slot_of_marked] = times
        self._marked = GroupSums(self.slot_of_marked, self.size, marked, n)
        self.n_marked = np.bincount(self.slot_of_marked, minlength=self.size)

        self._last = self.slot(spans.strata, spans.exit, "left")
        following = np.minimum(self._last + 1, self.size - 1)
        self._last[(self.times[following] == spans.exit) & spans.includes_exit] += 1
        self._first = None
        if spans.entry is not None:
            side: Side = "left" if spans.includes_entry else "right"
            self._first = self.slot(spans.strata, spans.entry, side)
        self._rows = self.ranges(self._first, self._last)

        self._absent = None
        self.n_at_risk = self.at_risk(np.ones(n))
        if spread_ties and self.n_marked.max() > 1:
            self._absent = 0.5 - 0.5 / np.maximum(self.n_marked, 1)

    def _lay_out(self, strata: Array, times: Array) -> None:
        """Put strata with equally many slots side by side, to accumulate them at once."""
        self._distinct, rank = np.unique(times, return_inverse=True)
        self._stride = len(self._distinct) + 1
        firsts = np.arange(int(self.strata.max()) + 1) * self._stride
        self._keys = np.sort(np.r_[firsts, strata * self._stride + rank + 1])
        self._keys = self._keys[np.diff(self._keys, prepend=-1) > 0]
        self.size = len(self._keys)
        sorted_starts = self._keys.searchsorted(firsts)
        lengths = np.diff(sorted_starts, append=self.size)
        order = np.argsort(lengths, kind="stable")
        self.starts = np.empty(len(order), np.intp)
        self.starts[order] = np.cumsum(lengths[order]) - lengths[order]
        self._shift = self.starts - sorted_starts
        length, count = np.unique(lengths, return_counts=True)
        stops = np.cumsum(length * count)
        self._blocks = list(zip(stops - length * count, stops, length, strict=True))

    def slot(self, strata: Array, times: Array | float, side: Side = "left") -> Array:
        """Return the last slot before each time or, with "right", up to it."""
        rank = self._distinct.searchsorted(times, side)
        if len(self.starts) == 1:
            return np.asarray(rank + np.zeros(len(strata), np.intp))
        found = self._keys.searchsorted(strata * self._stride + rank, "right") - 1
        return np.asarray(found + self._shift[strata])

    def ranges(self, first: Array | None, last: Array) -> GroupSums:
        """Prepare for :meth:`covering`: each range is after ``first``, up to ``last``."""
        rows = np.arange(len(last))
        if first is None:
            return GroupSums(last, self.size, rows, len(last))
        # Two entries for every row, since an uneven count mispredicts branches. Those
        # there from the start are taken off at the start's slot, which nothing reads.
        slots = np.r_[last, np.broadcast_to(first, len(last))]
        signs = np.repeat([1.0, -1.0], len(last))
        return GroupSums(slots, self.size, np.r_[rows, rows], len(last), signs)

    def covering(
        self, ranges: GroupSums, values: Array, scales: Array | None = None
    ) -> Array:
        """Sum, for each slot, the values of the ranges that cover it."""
        return self.curve(ranges(values, scales), backwards=True)

    def at_risk(self, values: Array, scales: Array | None = None) -> Array:
        """Sum rows' values, times any scales, over each risk set. A stratum's start holds 1."""
        sums = self.covering(self._rows, values, scales)
        if self._absent is not None:
            sums -= self._absent * self._marked(values, scales)
        sums[..., self.starts] = 1
        return sums

    def at_mark(self, values: Array) -> Array:
        """Sum rows' values over those marked at each time."""
        return self._marked(values)

    def curve(
        self, steps: Array, combine: np.ufunc = np.add, backwards: bool = False
    ) -> Array:
        """Accumulate a step for each slot, afresh in each stratum."""
        # Not a difference of running totals, which would lose small sums to rounding.
        out = np.empty(steps.shape)
        way = slice(None, None, -1 if backwards else 1)
        for start, stop, length in self._blocks:
            shape = (*steps.shape[:-1], (stop - start) // length, length)
            source, to = (
                a[..., start:stop].reshape(shape)[..., way] for a in (steps, out)
            )
            # Only along a lone axis does accumulate let other threads run.
            for line in product(*map(range, shape[:-1])) if length > LONG_CURVE else [()]:
                combine.accumulate(source[line], axis=-1, out=to[line])
        return out

    def exposure(self, steps: Array) -> Array:
        """Sum, for each row, the steps of the times at which it is at risk."""
        steps = np.where(self.n_marked > 0, steps, 0)
        curve = self.curve(steps)
        out = curve.take(self._last, axis=-1)
        if self._first is not None:
            out -= curve.take(self._first, axis=-1)
        if self._absent is not None:
            out[..., self.marked] -= (steps * self._absent)[..., self.slot_of_marked]
        return out

    def residuals(self, values: Array, hazard: Array, risk: Array | float) -> Array:
        """Integrate a value for each slot against each row's martingale."""
        out = self.exposure(values * hazard)
        out *= -risk
        out[..., self.marked] += values[..., self.slot_of_marked]
        return out
