"""statsmodels' ``QuantReg`` on weighted rows."""

from __future__ import annotations

from types import FunctionType, SimpleNamespace

import numpy as np
from statsmodels.regression.quantile_regression import QuantReg

from qinact.estimation.linalg import Array

MAX_ITERATIONS = 5000
START_ITERATIONS = 4
START_ROWS = 2000

# QuantReg.fit itself, but with a ``warnings`` that is silent: callers report the
# iteration limit. Filters would do it too, but all threads share those.
_quiet_fit = FunctionType(
    QuantReg.fit.__code__,
    {**QuantReg.fit.__globals__, "warnings": SimpleNamespace(warn=lambda *_, **__: None)},
    argdefs=QuantReg.fit.__defaults__,
    closure=QuantReg.fit.__closure__,
)
_quiet_fit.__kwdefaults__ = QuantReg.fit.__kwdefaults__


def solve_irls(
    x: Array, y: Array, q: float, weights: Array, max_iter: int = MAX_ITERATIONS
) -> tuple[Array, bool]:
    """Return ``QuantReg``'s estimate, and whether it stopped before the limit."""
    # The check loss is homogeneous, so scaling a row is weighting it.
    model = QuantReg(y * weights, x * weights[:, None], hasconst=False)
    with np.errstate(all="ignore"):  # QuantReg's covariance is not used
        fit = _quiet_fit(model, q=q, vcov="iid", max_iter=max_iter)
    return np.asarray(fit.params), fit.iterations < max_iter


def rough_start(x: Array, y: Array, q: float, weights: Array) -> Array:
    """Return a point near the optimum: a few iterations on evenly spread rows."""
    rows = slice(None, None, max(1, len(y) // max(START_ROWS, 5 * x.shape[1])))
    return solve_irls(x[rows], y[rows], q, weights[rows], START_ITERATIONS)[0]
