"""statsmodels' ``QuantReg`` on weighted rows."""

from __future__ import annotations

from functools import cache
from types import FunctionType, SimpleNamespace

import numpy as np

from qinact.estimation.linalg import Array

MAX_ITERATIONS = 5000
START_ITERATIONS = 4
START_ROWS = 2000


@cache
def _quantreg() -> tuple[type, FunctionType]:
    """Return ``QuantReg``, and its own ``fit`` but with a ``warnings`` that is silent.

    Callers report the iteration limit. Filters would do it too, but all threads share those.
    """
    from statsmodels.regression.quantile_regression import QuantReg  # slow to import

    fit, silent = QuantReg.fit, SimpleNamespace(warn=lambda *_, **__: None)
    names = {**fit.__globals__, "warnings": silent}
    quiet = FunctionType(fit.__code__, names, None, fit.__defaults__, fit.__closure__)
    quiet.__kwdefaults__ = fit.__kwdefaults__
    return QuantReg, quiet


def solve_irls(
    x: Array, y: Array, q: float, weights: Array, max_iter: int = MAX_ITERATIONS
) -> tuple[Array, bool]:
    """Return ``QuantReg``'s estimate, and whether it stopped before the limit."""
    quantreg, quiet_fit = _quantreg()
    # The check loss is homogeneous, so scaling a row is weighting it.
    model = quantreg(y * weights, x * weights[:, None], hasconst=False)
    # QuantReg's covariance is not used, so ask for the quickest.
    with np.errstate(all="ignore"):
        fit = quiet_fit(
            model, q=q, vcov="iid", bandwidth="chamberlain", max_iter=max_iter
        )
    return np.asarray(fit.params), fit.iterations < max_iter


def rough_start(x: Array, y: Array, q: float, weights: Array) -> Array:
    """Return a point near the optimum: a few iterations on evenly spread rows."""
    rows = slice(None, None, max(1, len(y) // max(START_ROWS, 5 * x.shape[1])))
    return solve_irls(x[rows], y[rows], q, weights[rows], START_ITERATIONS)[0]
