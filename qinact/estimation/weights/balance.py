"""Balanced weights: a life table whose risk set is raked, bin by bin, to a closed cohort.

They model neither entry nor censoring. The cohort starts with the sample's mix of
covariates, and loses each weighted event. In every bin, those at risk are tilted until
they have the mix of its survivors.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qinact.common.linalg import Array, row_key
from qinact.estimation.subjects import CENSORED, Subjects
from qinact.estimation.weights.base import (
    CURVE_PERCENTILES,
    LEVERAGES,
    Curves,
    Observation,
    RiskSet,
    Weighting,
    WeightModel,
    thinned,
)
from qinact.estimation.weights.moments import PIECE, Moments, gram, squared_lengths
from qinact.estimation.weights.raking import Raked, rake
from qinact.estimation.weights.refinements import Covariates, Refinements, Risks
from qinact.exceptions import NotEstimableError

N_BINS = 30
# The penalty on the variance of the log tilt. It leaves an imbalance of this many
# standard deviations for each standard deviation of tilt.
RIDGE = 0.001
# In a thin bin, the refinements of the design would add more noise than they take
# away bias. So their part of the tilt is held back, as if by this many balanced subjects.
REFINEMENT_PRIOR = 30
# The bias that the fine refinements take away shows only in large samples. So their part is
# held back by this many more subjects, which spares small samples their noise.
FINE_PRIOR = 300
# A smaller share of the cohort is lost in the rounding of the sums that it is left from.
FEWEST_SURVIVORS = 1e-10
# A tilt below this is as good as 0. It counts as this, since the solvers divide by weights.
SMALLEST_TILT = 1e-10
# Each replicate reads the moments of everyone at risk in every bin, so they share that.
LEAST_CHUNK = 64


@dataclass(frozen=True)
class Bin:
    """The raking of one stretch of time."""

    points: slice
    theta: Array
    pull: Array  # of the ridge, which is also the imbalance that is left
    inverse: Array  # of the derivative of the raking's equation
    at_risk: Array
    exposures: Array  # the weights of those at risk, averaged over the bin
    events: Array
    losses: Array  # their weights, which leave the cohort
    lost_gram: Array


class Balance(Observation):
    """The balanced life table up to t0.

    It is read at *points*: the times of events, of any cause, and last t0.
    """

    has_entry = True
    leverage: Array

    def __init__(
        self,
        subjects: Subjects,
        t0: float,
        covariates: Covariates,
        model: WeightModel = WeightModel.BALANCED,
    ) -> None:
        self.model = model
        s = self.subjects = subjects
        assert s.entry is not None
        self._t0 = t0
        self.mass = s.sampling_weights * s.in_window(t0)
        copies = _copies(s)
        self._novelty = 1 / copies
        self._has_event = (s.outcome != CENSORED) & (s.time < s.before(t0))
        self.points = _points(s, self._has_event, t0)
        # Each subject is at risk from its first point, up to but not at its stop.
        self._stop = self.points.searchsorted(s.time, "right")
        self._first = self.points.searchsorted(s.entry, "right")
        # An event is at risk at its own point, even if it entered just then.
        latest = np.where(self._has_event, self._stop - 1, self._stop)
        self._first = np.minimum(self._first, latest)

        refinements = Refinements(s, self.mass, copies, t0, covariates)
        is_coarse = model is WeightModel.COARSELY_BALANCED
        fine = [] if is_coarse else refinements.fine(self._risks())
        self.moments = Moments(s, self.mass, refinements.coarse(), fine)

        self.bin_of_point = _bins(self.points, s.start, t0)
        # At each point, the weight of a subject with a sampling weight and a tilt of 1.
        self._scales = np.empty(len(self.points))
        self.bins: list[Bin] = []
        self.leverage = np.zeros(len(s))
        self._latest: Raked | None = None
        survivors = self.moments.totals
        edges = np.flatnonzero(np.diff(self.bin_of_point, prepend=-1, append=-1))
        for first, stop in pairwise(edges):
            raked = self._rake(slice(first, stop), survivors)
            survivors = survivors - self.moments[raked.events].T @ raked.losses
            if not survivors[0] > FEWEST_SURVIVORS * self.moments.totals[0]:
                raise NotEstimableError(
                    f"The weights cannot be balanced after {self.points[stop - 1]:.6g}: by "
                    "then, the few subjects who stand for the whole cohort have all had "
                    "an event."
                )
            self.bins.append(raked)

    def _risks(self) -> Risks:
        """Fit a working model of the hazard of any event, which is log-linear in the design.

        It is a Poisson regression, offset by the Nelson-Aalen curve. Its equations are
        those of raking the expected events to the observed ones.
        """
        size = len(self.points)
        events = self.mass * self._has_event
        lost, at_risk = _counts(self.mass, self._first, self._stop, self._has_event, size)
        hazard = np.r_[0, np.cumsum(lost / np.where(lost > 0, at_risk, 1))]
        expected = self.mass * (hazard[self._stop] - hazard[self._first])
        rows = np.flatnonzero(expected)
        design = Moments(self.subjects, self.mass)
        g = design[rows]
        ridge = RIDGE * events.sum() * design.variance
        raked = rake(g, expected[rows], g.T @ events[rows], ridge, None)
        log_ratios = np.zeros(len(events))
        if raked is not None:
            log_ratios = design[np.arange(len(events))] @ raked.theta
        return Risks(log_ratios, hazard[-1], events.sum() / self.mass.sum())

    def _rake(self, points: slice, survivors: Array) -> Bin:
        """Balance one bin, and fill in the scales of its points."""
        size = points.stop - points.start
        first = np.maximum(self._first, points.start)
        stop = np.minimum(self._stop, points.stop)
        at_risk = np.flatnonzero(first < stop)
        first, stop = first[at_risk] - points.start, stop[at_risk] - points.start
        ends_here = self._has_event[at_risk] & (self._stop[at_risk] <= points.stop)
        mass = self.mass[at_risk]
        g = self.moments[at_risk]

        # Before the tilt, the weights are those of the product limit. An event keeps
        # its weight to the end of the bin, where it stands for those who have left.
        scales = survivors[0] * _product_limit(mass, first, stop, ends_here, size)
        cumulated = np.r_[0, np.cumsum(scales)]
        exposures = cumulated[stop] - cumulated[first]
        exposures += np.where(ends_here, scales[stop - 1] * (size - stop), 0)
        exposures *= mass / size

        ridge = RIDGE * self.moments.totals[0] * self.moments.variance
        per_subject = survivors[0] / self._novelty[at_risk].sum()
        ridge += REFINEMENT_PRIOR * per_subject * self.moments.refined_variance
        ridge += FINE_PRIOR * per_subject * self.moments.fine_variance
        raked = self._latest = rake(g, exposures, survivors, ridge, self._latest)
        if raked is None:
            begin, end = self.span(points)
            raise NotEstimableError(
                f"The weights cannot be balanced between {begin:.4g} and {end:.4g}: those at "
                "risk then are nothing like the cohort."
            )
        theta = raked.theta
        tilts = np.maximum(raked.tilts, SMALLEST_TILT)
        tilted = mass * tilts
        scales = survivors[0] * _product_limit(tilted, first, stop, ends_here, size)
        self._scales[points] = scales
        losses = (tilted * scales[stop - 1])[ends_here]
        exposures *= tilts
        inverse = raked.inverse
        # Only the weight with which a subject stands for others comes from the raking.
        self._note_leverage(at_risk, exposures - mass, inverse)
        return Bin(
            points=points,
            theta=theta,
            pull=ridge @ theta,
            inverse=inverse,
            at_risk=at_risk,
            exposures=exposures,
            events=at_risk[ends_here],
            losses=losses,
            lost_gram=gram(self.moments[at_risk[ends_here]], losses),
        )

    def _note_leverage(self, rows: Array, weights: Array, inverse: Array) -> None:
        """Keep each subject's highest leverage in any bin, if it can be high enough to matter."""
        bound = weights * self.moments.squared_norms[rows] * np.linalg.norm(inverse, 2)
        rows = rows[bound > LEVERAGES[0]]
        weights = weights[bound > LEVERAGES[0]]
        leverage = weights * squared_lengths(self.moments[rows], inverse)
        self.leverage[rows] = np.maximum(self.leverage[rows], leverage)

    def imbalance(self, theta: Array) -> float:
        """Return the standard deviations by which the ridge leaves the design unbalanced."""
        of_design = self.moments.variance - self.moments.refined_variance
        return RIDGE * float(np.sqrt(abs(theta @ of_design @ theta)))

    def span(self, points: slice) -> tuple[float, float]:
        """Return the times between which a bin's points lie."""
        edges = np.r_[self.subjects.start, self.points[:-1], self._t0]
        return float(edges[points.start]), float(edges[points.stop])

    def nearest_points(self, times: Array) -> Array:
        """Return the position of the point that each time stands for."""
        middles = (self.points[1:] + self.points[:-1]) / 2
        return np.asarray(middles.searchsorted(times))

    def by_bin(self, points: Array) -> list[Array]:
        """Return, for each bin, the positions of those of these points that are in it."""
        bins = self.bin_of_point[points]
        sizes = np.bincount(bins, minlength=len(self.bins))
        return np.split(np.argsort(bins, kind="stable"), np.cumsum(sizes)[:-1])

    def weighting(self, rows: Array, times: Array, shares: Array | None) -> Weighting:
        """See :class:`Observation`."""
        return BalancedWeighting(self, rows, times, shares)

    def log_chance(self, rows: Array, times: Array | float) -> Array:
        """See :class:`Observation`."""
        points = self.nearest_points(np.broadcast_to(times, len(rows)))
        log_weights = np.log(self._scales[points])
        for each, members in zip(self.bins, self.by_bin(points), strict=True):
            log_tilts = self.moments[rows[members]] @ each.theta
            log_weights[members] += np.maximum(log_tilts, np.log(SMALLEST_TILT))
        return np.asarray(-log_weights)

    def standing(self, rows: Array, times: Array, t0: float) -> Array:
        """See :class:`Observation`."""
        inverse = np.exp(-self.log_chance(rows, times))
        return np.asarray(self.subjects.sampling_weights[rows] * inverse)

    def risk_set(self, time: float, t0: float) -> RiskSet:
        """See :class:`Observation`. A bin is balanced as a whole, so this is a bin's."""
        raked = self.bins[self.bin_of_point[self.nearest_points(np.array(time))]]
        return RiskSet(self.points[raked.points.start], raked.at_risk, raked.exposures)

    def curves(self, t0: float) -> Curves:
        """Return, at each time, percentiles of the survivors' chances of being observed."""
        log_tilts = np.array([self._percentiles(each) for each in self.bins])
        times = thinned(np.r_[self.subjects.start, self.points[:-1], t0])
        points = self.nearest_points(times)
        logs = log_tilts[self.bin_of_point[points]].T - np.log(self._scales[points])
        strata = np.zeros(len(CURVE_PERCENTILES), np.intp)
        return Curves(times, np.exp(logs - logs.max()), strata, CURVE_PERCENTILES)

    def _percentiles(self, raked: Bin) -> Array:
        log_chances = -(self.moments[raked.at_risk] @ raked.theta)
        order = np.argsort(log_chances)
        percents = 100 * np.cumsum(raked.exposures[order]) / raked.exposures.sum()
        return np.asarray(log_chances[order[percents.searchsorted(CURVE_PERCENTILES)]])


class BalancedWeighting(Weighting):
    """Some subjects' balanced weights.

    A replicate takes one Newton step from each bin's fitted theta, so that the steps
    are linear in the multipliers. It keeps the bins, the moments, and the product limit's
    shape within each bin.
    """

    observation: Balance
    least_chunk = LEAST_CHUNK

    def __init__(
        self, balance: Balance, rows: Array, times: Array, shares: Array | None
    ) -> None:
        self.observation = balance
        self.rows = rows
        self.fitted = balance.standing(rows, times, balance.points[-1])
        if shares is not None:
            self.fitted *= shares
        self._members = balance.by_bin(balance.nearest_points(times))

    def __call__(self, xi: Array, out: Array | None = None) -> Array:
        """See :class:`Weighting`."""
        balance = self.observation
        moments = self.observation.moments
        changes = _changes(xi)
        out = xi.take(self.rows, axis=1, out=out, mode="clip")
        out *= self.fitted
        survivors = moments.sums(np.arange(len(changes)), balance.mass, changes)
        growth = survivors[0] / balance.mass.sum()
        for each, members in zip(balance.bins, self._members, strict=True):
            present = moments.sums(each.at_risk, each.exposures, changes)
            step = each.inverse @ (survivors - present - np.outer(each.pull, growth))
            survivors -= moments.sums(each.events, each.losses, changes)
            survivors -= each.lost_gram @ step
            for start in range(0, len(members), PIECE):
                piece = members[start : start + PIECE]
                log_factors = step.T @ moments[self.rows[piece]].T
                out[:, _as_slice(piece)] *= _gentle_exp(log_factors)
        return out

    def influence(self, values: Array) -> Array:
        """See :class:`Weighting`. These are the steps of a replicate, in reverse."""
        balance = self.observation
        moments = self.observation.moments
        terms = values * self.fitted[:, None]
        out = np.zeros((len(self.subjects), terms.shape[1]))
        out[self.rows] = terms
        # The derivatives in the cohort's survivors, and in the total weight.
        by_survivors = np.zeros((moments.size, terms.shape[1]))
        by_growth = np.zeros(terms.shape[1])
        for each, members in zip(balance.bins[::-1], self._members[::-1], strict=True):
            by_step = moments[self.rows[members]].T @ terms[members]
            by_shortfall = each.inverse @ (by_step - each.lost_gram @ by_survivors)
            _add_products(out, moments, each.events, -each.losses, by_survivors)
            _add_products(out, moments, each.at_risk, -each.exposures, by_shortfall)
            by_growth -= each.pull @ by_shortfall
            by_survivors += by_shortfall
        by_survivors[0] += by_growth / balance.mass.sum()
        everyone = np.arange(len(out))
        _add_products(out, moments, everyone, balance.mass, by_survivors)
        return out.T


def _changes(xi: Array) -> Array:
    """Return xi - 1 with a row for each subject, whose replicates are then read at once."""
    changes = np.empty(xi.shape[::-1], np.float32)
    for start in range(0, len(changes), PIECE):
        changes[start : start + PIECE] = (xi[:, start : start + PIECE] - 1).T
    return changes


def _as_slice(positions: Array) -> slice | Array:
    """Return rising positions as a slice if they have no gaps, since that is faster."""
    first, last = positions[0], positions[-1]
    return slice(first, last + 1) if last - first + 1 == len(positions) else positions


def _add_products(
    out: Array, moments: Moments, rows: Array, weights: Array, slopes: Array
) -> None:
    out[rows] += weights[:, None] * (moments[rows] @ slopes)


def _gentle_exp(x: Array) -> Array:
    """Return exp(asinh(x)), which is exp(x) to second order, but grows only as 2x.

    In a thin bin, one Newton step can overshoot far enough for exp itself to overflow.
    """
    root = np.square(x)
    root += 1
    np.sqrt(root, out=root)
    root += x
    return np.asarray(root)


def _copies(s: Subjects) -> Array:
    """Count the subjects who are just like each one, since a copy adds no information."""
    assert s.entry is not None
    key = row_key(s.design)[s.rows] + row_key(s.time, np.maximum(s.entry, s.start))
    _, which, counts = np.unique(key, return_inverse=True, return_counts=True)
    return np.asarray(counts[which])


def _points(s: Subjects, has_event: Array, t0: float) -> Array:
    """Return the times at which weights are read, in order."""
    times = s.time[has_event]
    if s.intervals is not None:  # the part before t0 of an interval that lies across it
        lower, upper = s.intervals[:, s.outcome != CENSORED]
        across = (lower < s.before(t0)) & (upper * (1 - s.tolerance) > t0)
        times = np.r_[times, (np.maximum(lower[across], s.start) + t0) / 2]
    return np.asarray(np.r_[np.unique(times), s.before(t0)])


def _bins(points: Array, start: float, t0: float) -> Array:
    """Return each point's bin. Bins are short both in time and in events; t0 has its own."""
    count = len(points) - 1
    by_time = (points[:-1] - start) / (t0 - start)
    by_events = (np.arange(count) + 0.5) / max(count, 1)
    # The small offset keeps round times off the edges, where rounding would decide.
    bins = np.floor(N_BINS * (by_time + by_events) / 2 - 1e-4 / np.pi).clip(min=0)
    return np.unique(np.r_[bins, N_BINS], return_inverse=True)[1]


def _counts(
    mass: Array, first: Array, stop: Array, has_event: Array, size: int
) -> tuple[Array, Array]:
    """Return the weight of the events, and of those at risk, at each of ``size`` points."""
    arrivals = np.bincount(first, mass, size + 1) - np.bincount(stop, mass, size + 1)
    lost = np.bincount(stop[has_event] - 1, mass[has_event], size)
    return lost, np.maximum(np.cumsum(arrivals)[:size], lost)


def _product_limit(
    mass: Array, first: Array, stop: Array, has_event: Array, size: int
) -> Array:
    """Return S(t-) / R(t) at a bin's points, where S is 1 at its start."""
    lost, at_risk = _counts(mass, first, stop, has_event, size)
    survival = np.cumprod(np.r_[1, 1 - lost[:-1] / at_risk[:-1]])
    return np.asarray(survival / at_risk)
