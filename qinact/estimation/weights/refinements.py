"""What balanced weights keep right beyond the design's own columns."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from qinact.common.linalg import Array, weighted_gram
from qinact.estimation.subjects import Subjects

# Ranks are drawn in to this share of their range, so that no score passes about 2.2.
RANK_RANGE = 0.97
# A level with a smaller share of the cohort is too rare to balance within.
COMMON_LEVEL = 0.05
# A product is a coarse refinement if it is tied to the time of observation by this many
# standard errors. A weaker tie biases a slope by a small part of its own.
CLEAR_TIE = 4.0
# Each product costs time and adds noise, so at most this many are coarse, and as many fine.
MOST_PRODUCTS = 10
# A set of steps has four columns, so fewer of those are multiplied by another covariate.
MOST_CROSSED_STEPS = 4
# The risk that is balanced is that over this share of the window's hazard. It is nearly
# proportional to a subject's hazard but, unlike that, is bounded.
HAZARD_SHARE = 0.1
# The normal scores that cut a number into fifths, and those that cut off its tails.
FIFTHS, TAILS = (
    special.ndtri(0.5 + RANK_RANGE * (np.array(ranks) - 0.5))
    for ranks in ([0.2, 0.4, 0.6, 0.8], [0.05, 0.1, 0.9, 0.95])
)


class Covariates(NamedTuple):
    """What a design is made of, in the user's order of subjects."""

    numbers: list[Array]
    factors: list[Array]  # the position of each subject's level


class Risks(NamedTuple):
    """A working model of the hazard of any event."""

    log_ratios: Array  # of each subject's hazard to the baseline
    baseline: float  # summed over the window
    event_share: float  # of the sample, by t0


class Refinements:
    """Functions of the *simple* columns, which are normal scores and common levels.

    ``copies`` counts the subjects who are just like each one.
    """

    def __init__(
        self, s: Subjects, mass: Array, copies: Array, t0: float, covariates: Covariates
    ) -> None:
        assert s.entry is not None
        share = self._share = mass / mass.sum()
        self._effective_size = 1 / (share**2 @ copies)
        self._scores = [
            _normal_scores(values[s.rows], share) for values in covariates.numbers
        ]
        self._squares = [score**2 for score in self._scores]
        by_covariate = [[score] for score in self._scores]
        by_covariate += [
            _indicators(codes[s.rows], share) for codes in covariates.factors
        ]
        self._simple = [column for columns in by_covariate for column in columns]
        self._pairs = np.triu_indices(len(self._simple), 1)
        owners = np.array([j for j, columns in enumerate(by_covariate) for _ in columns])
        # The product of two levels of one factor adds nothing.
        self._is_crossed = np.not_equal.outer(owners, owners)[self._pairs]
        middles = (np.clip(s.entry, s.start, t0) + np.minimum(s.time, t0)) / 2
        self._timing = _Timing(self._simple, self._squares, middles, share, copies)
        self._ties = self._timing.ties_of_products()[self._pairs]
        clearest = _highest(self._ties)
        self._tied = clearest[self._ties[clearest] > CLEAR_TIE]

    def coarse(self) -> list[Array]:
        """Return each number's normal score and its square, and the clearly tied products.

        The square lets a number's spread change over time, and a product lets the
        correlation of two covariates change.
        """
        return self._scores + self._squares + self._products(self._tied)

    def fine(self, risks: Risks) -> list[Array]:
        """Return the other products that matter most, each subject's risk, and any steps.

        Two covariates that both change the hazard become correlated among the survivors,
        whatever the entry. And those at the highest risk, who have many of the early events,
        lie in tails that means and products do not keep right. A number whose middle or
        tail is seen at times of its own needs steps there, since a mean and a spread miss that.
        """
        needs = np.hypot(self._ties, self._selection(risks))
        left = np.setdiff1d(np.flatnonzero(self._is_crossed), self._tied)
        with np.errstate(over="ignore"):  # that is a risk of 1
            hazards = HAZARD_SHARE * risks.baseline * np.exp(risks.log_ratios)
        found = [*self._products(left[_highest(needs[left])]), -np.expm1(-hazards)]
        return found + self._steps()

    def _steps(self) -> list[Array]:
        """Return the steps of numbers that are tied to time, and their clearest products.

        Another covariate's tie may differ between a number's steps. That is looked for where
        the steps are tied, and where the product of the two is.
        """
        found, crossed = [], []
        tied = [{*pair} for pair in np.transpose(self._pairs)[self._tied].tolist()]
        for (j, score), cuts in product(enumerate(self._scores), [FIFTHS, TAILS]):
            steps = 1.0 * (score[:, None] > cuts)
            if are_tied := self._timing.ties_of(steps).max() > CLEAR_TIE:
                found += list(steps.T)
            for i, other in enumerate(self._simple):
                if i != j and (are_tied or {i, j} in tied):
                    crossed.append((steps, other[:, None]))
        ties = np.array([self._timing.ties_of(a * b).max() for a, b in crossed])
        for position in _highest(ties)[:MOST_CROSSED_STEPS]:
            if ties[position] > CLEAR_TIE:
                found += list(np.multiply(*crossed[position]).T)
        return found

    def _products(self, pairs: Array) -> list[Array]:
        first, second = self._pairs
        return [self._simple[first[pair]] * self._simple[second[pair]] for pair in pairs]

    def _selection(self, risks: Risks) -> Array:
        """Return about how far the events move each pair's correlation, in standard errors."""
        share = self._share
        centred = share * (risks.log_ratios - share @ risks.log_ratios)
        effects = np.array(
            [
                centred @ column / np.sqrt(share @ column**2 + 1e-300)
                for column in self._simple
            ]
        )
        correlations = risks.event_share * np.outer(effects, effects)[self._pairs]
        return np.asarray(correlations * np.sqrt(self._effective_size))


def _normal_scores(values: Array, share: Array) -> Array:
    """Return the normal scores of the weighted mid-ranks."""
    which = np.unique(values, return_inverse=True)[1]
    of_value = np.bincount(which, share)
    rank = np.cumsum(of_value) - of_value / 2
    return np.asarray(special.ndtri(0.5 + RANK_RANGE * (rank - 0.5)).take(which))


def _indicators(codes: Array, share: Array) -> list[Array]:
    """Return a centred 0/1 column for each common level. Of two levels, one is enough."""
    shares = np.bincount(np.maximum(codes, 0), share)
    levels = np.flatnonzero((shares >= COMMON_LEVEL) & (shares <= 1 - COMMON_LEVEL))
    if np.count_nonzero(shares) == 2:
        levels = levels[:1]
    return [np.where(codes == level, 1, 0) - shares[level] for level in levels]


class _Timing:
    """What the simple columns and squares leave unexplained of when each subject is seen."""

    def __init__(
        self,
        simple: list[Array],
        squares: list[Array],
        middles: Array,
        share: Array,
        copies: Array,
    ) -> None:
        self._main = np.array([np.ones(len(share)), *simple, *squares]).T
        self._simple = self._main[:, 1 : 1 + len(simple)]
        self._share = share
        self._gram = weighted_gram(self._main, share)
        self._left = share * self._residuals(middles)
        self._variances = self._left**2 * copies

    def _residuals(self, values: Array) -> Array:
        products = ((self._share * values.T) @ self._main).T
        slopes = np.linalg.lstsq(self._gram, products, rcond=1e-10)[0]
        return np.asarray(values - self._main @ slopes)

    def ties_of_products(self) -> Array:
        """Return the standard errors by which each product of simple columns predicts it."""
        variances = weighted_gram(self._simple**2, self._variances)
        products = weighted_gram(self._simple, self._left)
        return np.asarray(np.abs(products) / np.sqrt(variances + 1e-300))

    def ties_of(self, columns: Array) -> Array:
        """Return the same for some further columns, of which any that add nothing have 0."""
        new = self._residuals(columns)
        new[:, self._share @ new**2 < 1e-12] = 0
        return np.asarray(
            np.abs(self._left @ new) / np.sqrt(self._variances @ new**2 + 1e-300)
        )


def _highest(values: Array) -> Array:
    """Return the positions of as many of the highest values as there may be products."""
    return np.argsort(-values, kind="stable")[:MOST_PRODUCTS]
