"""statsmodels' ``QuantReg`` on weighted rows."""

from __future__ import annotations

import warnings
from contextlib import suppress
from threading import Lock
from typing import Any

import numpy as np
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.tools.sm_exceptions import ConvergenceWarning, IterationLimitWarning

from qinact.common.linalg import Array

MAX_ITERATIONS = 5000
START_ITERATIONS = 4
START_ROWS = 2000
QUANTREG_WARNINGS = [
    (r"Maximum number of iterations \(", IterationLimitWarning),
    ("Convergence cycle detected", ConvergenceWarning),
]


class _Silence:
    """Ignores QuantReg's warnings of its iteration limit, which callers report themselves.

    All threads share the filters of warnings, and ``catch_warnings`` would undo what other
    threads do to them. So the first thread to enter adds two, and the last to leave takes
    those two out.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._n_inside = 0
        self._filters: Any = []
        self._added: list[Any] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                before = list(warnings.filters)
                for message, category in QUANTREG_WARNINGS:
                    warnings.filterwarnings("ignore", message, category)
                self._filters = warnings.filters
                self._added = [each for each in self._filters if each not in before]
            self._n_inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                for added in self._added:
                    with suppress(ValueError):  # the user has reset the filters
                        self._filters.remove(added)


_SILENCE = _Silence()


def solve_irls(
    x: Array, y: Array, q: float, weights: Array, max_iter: int = MAX_ITERATIONS
) -> tuple[Array, bool]:
    """Return ``QuantReg``'s estimate, and whether it stopped before the limit."""
    # The check loss is homogeneous, so scaling a row is weighting it.
    model = QuantReg(y * weights, x * weights[:, None], hasconst=False)
    with _SILENCE, np.errstate(all="ignore"):
        # QuantReg's covariance is not used, so ask for the quickest.
        fit = model.fit(q=q, vcov="iid", bandwidth="chamberlain", max_iter=max_iter)
    return np.asarray(fit.params), fit.iterations < max_iter


def rough_start(x: Array, y: Array, q: float, weights: Array) -> Array:
    """Return a point near the optimum: a few iterations on evenly spread rows."""
    rows = slice(None, None, max(1, len(y) // max(START_ROWS, 5 * x.shape[1])))
    return solve_irls(x[rows], y[rows], q, weights[rows], START_ITERATIONS)[0]
