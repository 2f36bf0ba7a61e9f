"""The risk and time lost that a group would have at the general population's death rates.

The figures are smooth in the subjects' weights, so a replicate moves them by each subject's
influence, and need not follow everyone through the table again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.groups.death_rates import Lives, Rates
from qinact.estimation.groups.figures import Figures
from qinact.estimation.subjects import Subjects
from qinact.estimation.weights.base import Observation, Unadjusted

# A curve is kept at this many even steps.
CURVE_STEPS = 50
# Under delayed entry, the mean hazard of those at risk is taken within this many bins.
BINS = 80 * CURVE_STEPS
# Subjects are followed this many at a time, so that they stay in the cache.
CHUNK = 2**13
# This stands in for a hazard of 0, by which a step's time lived would be divided.
LEAST_HAZARD = 1e-200
# An influence or a time at risk below this share of its usual size is rounding.
ROUNDING = 1e-9


class _Group(NamedTuple):
    """One group's subjects. Times are in years."""

    lives: Lives
    weights: Array
    begin: Array
    end: Array

    def chunks(self) -> Iterator[tuple[slice, _Group]]:
        for first in range(0, len(self.weights), CHUNK):
            rows = slice(first, first + CHUNK)
            yield rows, _Group(self.lives.take(rows), *(a[rows] for a in self[1:]))


class _Found(NamedTuple):
    values: Array  # the risk, the mean and the quantiles
    influence: Array  # (subjects, figures), for a unit of weight
    curve: Array  # the risk at the even steps, the start included


class Expected:
    """Each group's expected figures at one horizon. It maps a block of weights to theirs.

    ``lives`` and ``groups`` are in the subjects' order, and ``years`` is the length of their
    unit of time.
    """

    def __init__(
        self,
        observation: Observation,
        lives: Lives,
        years: float,
        groups: Array,
        t0: float,
        q: Sequence[float],
    ) -> None:
        s = observation.subjects
        inside = np.flatnonzero(s.in_window(t0))
        rows = inside[np.argsort(groups[inside], kind="stable")]
        self.weighting = Unadjusted(observation, rows, s.share_after_start(rows))
        bounds = np.r_[0, np.cumsum(np.bincount(groups[rows]))]
        self._slices = list(map(slice, bounds[:-1], bounds[1:]))
        has_entry = len(s.late(t0)) > 0
        self._method = _of_those_at_risk if has_entry else _of_own_curves
        self._window = s.start * years, t0 * years
        self._q = np.array(q)
        # The times over which each of those subjects meets the population's rates.
        self.spans = np.empty((2, len(rows)))
        self.lives = lives.take(rows)
        for part in self._slices:
            self.spans[:, part] = _spans(s, rows[part], t0, has_entry) * years

        found = self._by_group(self.lives)
        self._units = units = Figures(1, years, np.full(len(q), years)).joined()
        self.values = np.array([each.values for each in found]) / units
        self.curves = np.array([each.curve for each in found])
        self._influences = [each.influence for each in found]
        # Without delayed entry, each subject has an expected risk of its own.
        self.own_risks = None if has_entry else np.zeros(len(s))
        for influence, values, part in zip(
            self._influences, self.values, self._slices, strict=True
        ):
            influence /= units
            sizes = self.weighting.fitted[part] @ np.abs(influence)
            influence[:, sizes < ROUNDING * values] = 0
            if self.own_risks is not None:
                gaps = Figures.of(influence).risk * self.weighting.fitted[part].sum()
                self.own_risks[rows[part]] = Figures.of(values).risk + gaps

    def _by_group(self, lives: Lives) -> list[_Found]:
        weights = self.weighting.fitted
        groups = (
            _Group(lives.take(part), weights[part], *self.spans[:, part])
            for part in self._slices
        )
        with np.errstate(invalid="ignore", divide="ignore"):  # no risk has no quantiles
            return [self._method(group, self._window, self._q) for group in groups]

    def values_at(self, rates: Rates) -> Array:
        """Return the (groups, figures) values that other rates would give."""
        found = self._by_group(self.lives._replace(rates=rates))
        return np.asarray(np.array([each.values for each in found]) / self._units)

    def influence(self) -> Array:
        """Return each subject's (figures, n) pull on its own group's figures."""
        return self.weighting.influence(np.nan_to_num(np.vstack(self._influences)))

    def __call__(self, weights: Array) -> Array:
        """Return the (B, groups, figures) values. Each group's influences add up to 0."""
        moves = []
        for part, influence in zip(self._slices, self._influences, strict=True):
            # Scaled to the fitted total, which makes a weighted mean exact.
            scale = self.weighting.fitted[part].sum() / weights[:, part].sum(axis=1)
            moves.append(weights[:, part] @ influence * scale[:, None])
        return np.asarray(self.values + np.stack(moves, axis=1))


def _spans(s: Subjects, rows: Array, t0: float, has_entry: bool) -> Array:
    """Return the whole window for each subject or, under delayed entry, its time at risk."""
    if s.entry is None or not has_entry:
        return np.array([[s.start], [t0]])
    return np.array([np.maximum(s.entry[rows], s.start), np.minimum(s.time[rows], t0)])


def _of_own_curves(group: _Group, window: tuple[float, float], q: Array) -> _Found:
    """Average the subjects' own curves: Ederer I."""
    grid = np.linspace(*window, CURVE_STEPS + 1)
    total = group.weights.sum()
    by_subject = np.empty((len(group.weights), Figures.count(q)))
    named = Figures.of(by_subject)
    survival = np.zeros(len(grid))
    for rows, chunk in group.chunks():
        hazards, lived = _follow(chunk, grid)
        survival += np.exp(-hazards) @ chunk.weights / total
        named.risk[rows] = -np.expm1(-hazards[-1])
        named.mean[rows] = np.maximum(window[1] - window[0] - lived, 0)

    # Quantiles are read off the grid, and then corrected by a Newton step from everyone's
    # exact risk by that time.
    times, density = _quantile_times(grid, -np.log(survival), q)
    for rows, chunk in group.chunks() if len(q) else ():
        hazards = np.zeros((len(q), len(chunk.weights)))
        for begin, end, hazard in chunk.lives.steps(
            chunk.begin, chunk.end.clip(None, times.max())
        ):
            hazards += hazard * (np.clip(times[:, None], begin, end) - begin)
        beyond = -np.expm1(-hazards.T) - np.outer(named.risk[rows], 1 - q)
        named.quantiles[rows] = window[1] - times + beyond / density
    values = group.weights @ by_subject / total
    by_subject -= values
    by_subject /= total
    return _Found(values, by_subject, 1 - survival)


def _follow(chunk: _Group, grid: Array) -> tuple[Array, Array]:
    """Return some subjects' (times, n) cumulative hazards on an even grid, and their time lived."""
    n = len(chunk.weights)
    everyone = np.arange(n)
    # A cumulative hazard is a sum of ramps: one for each change in the hazard.
    slopes, offsets = np.zeros((2, (len(grid) + 1) * n))
    survival = np.ones(n)
    lived = np.zeros(n)
    previous = np.zeros(n)
    for begin, end, hazard in chunk.lives.steps(chunk.begin, chunk.end):
        since = begin - grid[0]
        places = (_bins(begin, grid) + 1) * n + everyone
        slopes[places] += hazard - previous
        offsets[places] += (hazard - previous) * since
        previous = hazard
        dying, living = _through(survival, hazard, end - begin)
        survival -= dying
        lived += living
    slopes, offsets = (a.reshape(-1, n)[:-1].cumsum(axis=0) for a in (slopes, offsets))
    return slopes * (grid - grid[0])[:, None] - offsets, lived


def _through(
    survival: Array, hazard: Array, length: Array | float
) -> tuple[Array, Array]:
    """Return the share who die in a step of constant hazard, and the time lived in it."""
    hazard = np.maximum(hazard, LEAST_HAZARD)
    dying = -survival * np.expm1(-hazard * length)
    return dying, dying / hazard


def _bins(times: Array, grid: Array) -> Array:
    """Return the bin of an even grid that each time is in."""
    bins = ((times - grid[0]) / (grid[1] - grid[0])).astype(np.intp)
    return np.asarray(np.minimum(bins, len(grid) - 2))


def _quantile_times(grid: Array, hazards: Array, q: Array) -> tuple[Array, Array]:
    """Return when those die who lose each quantile of time, and the density of deaths then."""
    wanted = -np.log1p((1 - q) * np.expm1(-hazards[-1]))
    after = hazards.searchsorted(wanted).clip(1, len(grid) - 1)
    rate = (hazards[after] - hazards[after - 1]) / (grid[1] - grid[0])
    return grid[after] - (hazards[after] - wanted) / rate, np.exp(-wanted) * rate


def _of_those_at_risk(group: _Group, window: tuple[float, float], q: Array) -> _Found:
    """Cumulate the mean hazard of those at risk: Ederer II."""
    grid = np.linspace(*window, BINS + 1)
    width = grid[1] - grid[0]
    exposure = _spread(group.weights, group.begin, group.end, grid)
    deaths = np.zeros(BINS)
    for _, chunk in group.chunks():
        for begin, end, hazard in chunk.lives.steps(chunk.begin, chunk.end):
            deaths += _spread(chunk.weights * hazard, begin, end, grid)
    seen = np.flatnonzero(exposure > ROUNDING * width * group.weights.mean())
    rates = np.interp(np.arange(BINS), seen, deaths[seen] / exposure[seen]).clip(0)

    hazards = np.r_[0, np.cumsum(rates) * width]
    survival = np.exp(-hazards)
    lived = _through(survival[:-1], rates, width)[1]
    times, density = _quantile_times(grid, hazards, q)
    risk = -np.expm1(-hazards[-1])
    mean_lost = max(window[1] - window[0] - lived.sum(), 0)
    values = Figures(risk, mean_lost, window[1] - times).joined()

    # How each figure moves with the rate in each bin, and so with a death in that bin.
    on_risk = np.full(BINS, survival[-1] * width)
    on_mean = (np.cumsum(lived[::-1])[::-1] - lived / 2) * width
    by_then = (times - grid[:-1, None]).clip(0, width) * (1 - (1 - q) * risk)
    on_quantiles = (by_then - np.outer(on_risk, 1 - q)) / density
    per_death = np.zeros((BINS, len(values)))
    per_death[seen] = Figures(on_risk, on_mean, on_quantiles).joined()[seen]
    per_death[seen] /= exposure[seen, None]
    of_deaths = _Integral(per_death, grid)
    mean = _Integral(per_death * rates[:, None], grid)
    influence = np.empty((len(group.weights), len(values)))
    for rows, chunk in group.chunks():
        total = mean(chunk.begin) - mean(chunk.end)
        before = of_deaths(chunk.begin)
        for _, end, hazard in chunk.lives.steps(chunk.begin, chunk.end):
            after = of_deaths(end)
            total += hazard[:, None] * (after - before)
            before = after
        influence[rows] = total
    return _Found(values, influence, 1 - survival[:: BINS // CURVE_STEPS])


def _spread(heights: Array, begin: Array, end: Array, grid: Array) -> Array:
    """Integrate, over each bin of an even grid, the sum of heights that hold between two times."""
    times = np.r_[begin, end]
    jumps = np.r_[heights, -heights]
    bins = _bins(times, grid)
    size = len(grid) - 1
    whole_bins = np.cumsum(np.bincount(bins, jumps, size)) * (grid[1] - grid[0])
    return np.asarray(whole_bins - np.bincount(bins, jumps * (times - grid[bins]), size))


class _Integral:
    """The integrals up to any time of (bins, k) heights, on an even grid."""

    def __init__(self, heights: Array, grid: Array) -> None:
        self._heights = heights
        self._grid = grid
        self._before = (np.cumsum(heights, axis=0) - heights) * (grid[1] - grid[0])

    def __call__(self, times: Array) -> Array:
        bins = _bins(times, self._grid)
        within = self._heights.take(bins, axis=0) * (times - self._grid[bins])[:, None]
        return np.asarray(self._before.take(bins, axis=0) + within)
