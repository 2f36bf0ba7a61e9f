"""Where to look for gaps in the times, across which a quantile's replicates may jump."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from qinact.common.linalg import Array
from qinact.estimation.quantiles import Cell
from qinact.estimation.solvers.response import Response
from qinact.inference import jumps
from qinact.inference.jumps import Jumps

# There is no gap if, within the first of these many standard errors, the slope of the loss
# rises by the second of its own.
SHORT_MOVE, STEEP = 6.0, 4.5
GOLDEN_RATIO = 0.6180339887498949


def of_regression(
    cell: Cell, fitted: Array, errors: Array, hessian: Array, covariance: Array
) -> Iterator[Jumps]:
    """Look along each edge of the optimum, and where all fitted values move together.

    An edge moves a factor's level on its own. ``errors`` are those of the fitted values, and the
    rest describe the score. All are for the regression's merged rows.
    """
    rows, q = cell.regression.rows, cell.q
    x, k = rows.x, rows.x.shape[1]
    distances = rows.response.distance(fitted) / (errors + 1e-300)
    near = np.flatnonzero(distances <= SHORT_MOVE)
    near_x, response, weights = x[near], rows.response.take(near), rows.weights[near]
    _, basis = linalg.qr(near_x.T / (distances[near] + 1e-6), mode="r", pivoting=True)
    # The columns are orthogonal, so their sums are the way to a constant.
    directions = np.vstack(
        [np.linalg.pinv(near_x[basis[:k]]).T, np.ones(len(x)) @ x / len(x)]
    )
    gradient = (rows.weights * (rows.response.below(fitted) - q)) @ x
    below = response.below(fitted[near])

    def is_steep(direction: Array, sd: float) -> bool:
        rises = near_x @ direction
        move = SHORT_MOVE * sd / (direction @ hessian @ direction)
        crossed = response.below(fitted[near] + move * rises) - below
        return bool(gradient @ direction + (weights * rises) @ crossed > STEEP * sd)

    for direction in directions:
        variance = direction @ covariance @ direction
        if variance <= 0 or all(
            is_steep(way * direction, variance**0.5) for way in (1, -1)
        ):
            continue
        rises = rows.expand(x @ direction)
        moved = np.flatnonzero(np.abs(rises) > 1e-9 * np.abs(rises).max())
        bounds = rows.response.bounds
        each = Response(
            rows.expand(rows.y), None if bounds is None else rows.expand(bounds)
        )
        residuals = (_points(each) - rows.expand(fitted))[moved]
        pulls = (rises * cell.horizon.weights)[moved]
        effect = _design_effect(variance, pulls, q)
        crossings = residuals / rises[moved]
        yield from jumps.along(rows.transform @ direction, crossings, pulls, q, effect)


def of_group(
    direction: Array,
    response: Response,
    mass: Array,
    q: float,
    fitted: float,
    variance: float,
) -> Iterator[Jumps]:
    """Look on each side of one group's log quantile, whose score has this variance."""
    crossings = np.exp(_points(response)) - np.exp(fitted)
    return jumps.along(direction, crossings, mass, q, _design_effect(variance, mass, q))


def _design_effect(variance: float, pulls: Array, q: float) -> float:
    """Return what clusters, and weights that are estimated, multiply a score's variance by."""
    return max(variance / (q * (1 - q) * float(pulls @ pulls)), 1)


def _points(response: Response) -> Array:
    """Return the responses. Those that share an interval are spread evenly over it."""
    if response.bounds is None:
        return response.y
    lower, upper = np.exp(response.bounds)
    shares = np.arange(1, len(lower) + 1) * GOLDEN_RATIO % 1
    return np.asarray(np.log(lower + shares * (upper - lower)))
