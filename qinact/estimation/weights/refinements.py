"""What balanced weights keep right beyond the design's own columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qinact.common.linalg import Array, weighted_gram
from qinact.estimation.subjects import Subjects

# Ranks are drawn in to this share of their range, so that no score passes about 2.2.
RANK_RANGE = 0.97
# A level with a smaller share of the cohort is too rare to balance within.
COMMON_LEVEL = 0.05
# A product is balanced if it is tied to the time of observation by this many standard
# errors. A weaker tie biases a slope by a small part of its own.
CLEAR_TIE = 4.0
# Each product costs time and adds noise, so only the clearest are taken.
MOST_PRODUCTS = 10


class Covariates(NamedTuple):
    """What a design is made of, in the user's order of subjects."""

    numbers: list[Array]
    factors: list[Array]  # the position of each subject's level


def refinements(
    s: Subjects, mass: Array, copies: Array, t0: float, covariates: Covariates
) -> list[Array]:
    """Return each number's normal score and its square, and some products of covariates.

    The square lets a number's spread change over time, and a product lets the correlation
    of two covariates change. ``copies`` counts the subjects who are just like each one.
    """
    share = mass / mass.sum()
    scores = [_normal_scores(values[s.rows], share) for values in covariates.numbers]
    squares = [score**2 for score in scores]
    simple = list(scores)
    for codes in covariates.factors:
        simple += _indicators(codes[s.rows], share)
    if len(simple) < 2:
        return scores + squares
    assert s.entry is not None
    middles = (np.clip(s.entry, s.start, t0) + np.minimum(s.time, t0)) / 2
    return scores + squares + _tied_products(simple, squares, middles, share, copies)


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


def _tied_products(
    simple: list[Array], squares: list[Array], middles: Array, share: Array, copies: Array
) -> list[Array]:
    """Return the products of two simple columns that help to predict when a subject is seen."""
    main = np.array([np.ones(len(share)), *simple, *squares]).T
    slopes = np.linalg.lstsq(
        weighted_gram(main, share), (share * middles) @ main, rcond=1e-10
    )[0]
    left = share * (middles - main @ slopes)
    columns = main[:, 1 : 1 + len(simple)]
    variances = weighted_gram(columns**2, left**2 * copies)
    z = np.abs(weighted_gram(columns, left)) / np.sqrt(variances + 1e-300)
    first, second = np.triu_indices(len(simple), 1)
    clearest = np.argsort(-z[first, second], kind="stable")[:MOST_PRODUCTS]
    return [
        simple[first[pair]] * simple[second[pair]]
        for pair in clearest
        if z[first[pair], second[pair]] > CLEAR_TIE
    ]
