"""Rare replicates that carry a quantile across a gap in the times.

One such replicate in a thousand can hold most of a variance, and a run that has drawn none looks
precise. But the gap is in the data, so their chance and their length can be worked out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from qinact.common.linalg import Array

# No run is likely to draw anything rarer than this, which is 4.3 standard deviations out.
RAREST = 1e-5
# A move is a jump as far as it is over this many times that of a normal replicate.
LONG = 1.3
# Replicates speak for themselves once this many of a kind are expected.
SEEN = 10
# Chances are worked out where the loss's slope is this many standard deviations from 0.
SLOPES = np.linspace(-9, 9, 451)


class Jumps(NamedTuple):
    """The jumps of some estimates along one line."""

    direction: Array
    chances: Array
    tails: Array  # the chance of going at least as far
    squares: Array  # of the moves, less what a normal replicate would have


def along(
    direction: Array,
    crossings: Array,
    pulls: Array,
    q: float,
    design_effect: float,
) -> Iterator[Jumps]:
    """Yield any jumps of a fit that can move only in one direction.

    It passes each event after a move of ``crossings``. ``pulls`` are the events' weights, times
    how far a move of 1 raises their fitted values.
    """
    order = np.argsort(crossings)
    crossings, pulls = crossings[order], pulls[order]
    # An event that is passed holds the fit back, and one that is ahead draws it on.
    back = np.abs(pulls) * np.where(pulls > 0, 1 - q, q)
    on = np.abs(pulls) - back
    held, held_variance = np.cumsum([back, back**2], axis=1)[:, :-1]
    drawn, drawn_variance = np.cumsum(np.array([on, on**2])[:, ::-1], axis=1)[:, -2::-1]
    slopes = (held - drawn) / np.sqrt(design_effect * (held_variance + drawn_variance))
    at = np.unique(np.maximum.accumulate(slopes).searchsorted(SLOPES))
    at = at[at < len(slopes)]

    # Under exponential multipliers each side is nearly a gamma, so their ratio is a beta's odds.
    scales = held_variance[at] / held[at], drawn_variance[at] / drawn[at]
    shapes = drawn[at] / scales[1] / design_effect, held[at] / scales[0] / design_effect
    stops = np.maximum.accumulate(special.betainc(*shapes, scales[0] / sum(scales)))
    # What is rarer than that is taken to stop where the rest do.
    stops = np.r_[
        0, np.where(stops < RAREST, 0, np.where(stops > 1 - RAREST, 1, stops)), 1
    ]
    moves = crossings[np.r_[at, at.max(initial=-1) + 1]]

    chances = np.diff(stops)
    low, high = moves[stops[1:].searchsorted([0.16, 0.84])]
    z = np.abs(special.ndtri(np.clip(stops[:-1] + chances / 2, RAREST, 1 - RAREST)))
    squares = moves**2 - (LONG * np.maximum(z, 1) * (high - low) / 2) ** 2
    if (is_jump := (squares > 0) & (chances > 0)).any():
        tails = np.minimum(stops[1:], 1 - stops[:-1])
        yield Jumps(direction, chances[is_jump], tails[is_jump], squares[is_jump])


def unseen_errors(
    lines: Sequence[Jumps],
    shown: Callable[[Array], Array],
    factor: Array,
    precision: float,
) -> Array:
    """Return the Monte Carlo errors that come of jumps which may not have been drawn yet.

    ``factor`` is that of the figures that are ``shown``, with a row for each replicate.
    """
    variances = np.sum(factor**2, axis=0)
    errors = np.zeros(variances.shape)
    for line in lines:
        chances = line.chances * (line.tails * len(factor) < SEEN)
        reach = shown(line.direction) ** 2
        unseen = reach * (chances @ line.squares)
        noise = reach * np.sqrt(chances @ line.squares**2 / len(factor))
        matters = unseen > precision * variances
        errors = np.maximum(
            errors, noise / np.where(matters, 2 * (variances + unseen), np.inf)
        )
    return errors
