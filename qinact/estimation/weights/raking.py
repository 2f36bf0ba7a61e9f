"""Raking: tilting weights by exp(theta'g), so that the weighted sum of g meets a target."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.weights.moments import Matrix, gram

MOST_STEPS = 200
# The solution is taken once a step would move the typical log weight by less than this.
TOLERANCE = 1e-10
# A Hessian is kept for as long as each step is this much shorter than the last.
FAST = 0.1
# The loss may rise by this share of its size, since rounding hides what a last step gains.
ROUNDING = 1e-12
MOST_HALVINGS = 100


class Raked(NamedTuple):
    """A solution, and the derivative of its equation."""

    theta: Array
    tilts: Array  # exp(theta'g) for each row
    hessian: Array
    inverse: Array  # of the Hessian


def rake(
    g: Matrix, weights: Array, target: Array, ridge: Array, similar: Raked | None
) -> Raked | None:
    """Solve ``sum(weights * exp(g @ theta) * g) + ridge @ theta == target``.

    This is where a convex loss is least. The first column of g is 1, and the ridge
    on the others makes sure that there is a solution. The search starts from a
    ``similar`` problem's solution, if that is better than no tilt.

    It returns None if the target is so far out of reach that the arithmetic fails.
    """
    try:
        with np.errstate(all="ignore"):  # an overflow is an overshoot
            raked = _minimise(g, weights, target, ridge, similar)
    except np.linalg.LinAlgError:
        return None
    return raked if np.isfinite([raked.hessian, raked.inverse]).all() else None


def _minimise(
    g: Matrix, weights: Array, target: Array, ridge: Array, similar: Raked | None
) -> Raked:
    def evaluate(theta: Array) -> tuple[Array, float]:
        tilts = np.exp(g @ theta)
        loss = weights @ tilts - theta @ target + theta @ ridge @ theta / 2
        return tilts, float(loss)

    theta = np.zeros(len(target))
    theta[0] = np.log(target[0] / weights.sum())
    tilts, loss = evaluate(theta)
    hessian = None
    if similar is not None:
        its_tilts, its_loss = evaluate(similar.theta)
        if its_loss < loss:
            theta = similar.theta
            tilts = its_tilts
            loss = its_loss
            hessian = similar.hessian * (weights @ tilts / similar.hessian[0, 0])
    if hessian is None:
        hessian = gram(g, weights * tilts) + ridge

    last_length = np.inf
    for _ in range(MOST_STEPS):
        shortfall = target - ridge @ theta - g.T @ (weights * tilts)
        step, length = _newton_step(hessian, shortfall, target[0])
        if length < TOLERANCE:
            break
        if length > FAST * last_length:
            hessian = gram(g, weights * tilts) + ridge
            step, length = _newton_step(hessian, shortfall, target[0])
        last_length = length
        worst = loss + ROUNDING * (abs(loss) + target[0])
        for _ in range(MOST_HALVINGS):
            tilts, loss = evaluate(theta + step)
            if loss < worst:
                break
            step = step / 2
        else:
            raise np.linalg.LinAlgError("No step lowers the loss.")
        theta = theta + step
    hessian = gram(g, weights * tilts) + ridge
    return Raked(theta, tilts, hessian, np.linalg.inv(hessian))


def _newton_step(hessian: Array, shortfall: Array, total: float) -> tuple[Array, float]:
    """Return the step, and the root mean square by which it moves the log weights."""
    step = np.linalg.solve(hessian, shortfall)
    return step, float(np.sqrt(abs(step @ shortfall) / total))
