r"""The paper's simulated trial, and its true quantiles of time lost.

Event times follow a Weibull proportional-hazards model,

.. math:: S(t \mid z) = \exp\{-(\rho t)^\eta e^{\beta z}\},

with z = 0 in the control group and 1 in the treated group.
"""

from __future__ import annotations

from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

__all__ = ["inactivity_quantile", "weibull_trial"]


def weibull_trial(
    n_per_group: int,
    *,
    beta: float = 0.0,
    censored_share: float = 0.2,
    rho: float = 0.2,
    eta: float = 2.0,
    rng: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate a two-arm trial with uniform censoring.

    Parameters
    ----------
    n_per_group : int
        Subjects in each arm.
    beta : float
        The log hazard ratio of treatment. It is not the coefficient of time lost;
        :func:`inactivity_quantile` gives that.
    censored_share : float
        The expected share of all subjects that is censored, from 0 to below 1.
        Censoring is Uniform(0, b) in both arms, with b solved for this share.
    rho, eta : float
        The Weibull rate and shape. The defaults are the paper's.
    rng : int, numpy.random.Generator or None
        The source of randomness.

    Returns
    -------
    DataFrame
        ``time``, ``status`` (1 for an event) and ``group`` (1 for treated).
    """
    _check_model(beta, rho, eta)
    if not isinstance(n_per_group, Integral) or n_per_group < 1:
        raise ValueError(
            f"n_per_group must be a positive whole number, not {n_per_group!r}."
        )
    if not 0 <= censored_share < 1:
        raise ValueError(f"censored_share must be in [0, 1), not {censored_share!r}.")
    generator = np.random.default_rng(rng)
    group = np.repeat([0, 1], n_per_group)
    event = generator.weibull(eta, len(group)) * np.exp(-beta * group / eta) / rho
    censoring = np.full(len(group), np.inf)
    if censored_share:
        bound = _censoring_bound(censored_share, beta, rho, eta)
        censoring = generator.uniform(0, bound, len(group))
    status = (event <= censoring).astype(int)
    return pd.DataFrame(
        {"time": np.minimum(event, censoring), "status": status, "group": group}
    )


def inactivity_quantile(
    t0: Any,
    q: Any = 0.5,
    *,
    group: Any = 0,
    beta: float = 0.0,
    rho: float = 0.2,
    eta: float = 2.0,
) -> Any:
    """Return the true quantile of time lost among those with the event by t0.

    Parameters
    ----------
    t0, q, group : float or array_like
        The horizon, the quantile and the arm. They broadcast together.
    beta, rho, eta : float
        See :func:`weibull_trial`.

    Returns
    -------
    float or ndarray
        The true coefficient of ``group`` is the log ratio of this between the arms.
    """
    _check_model(beta, rho, eta)
    t0 = np.asarray(t0, dtype=float)
    q = np.asarray(q, dtype=float)
    if not np.all((t0 > 0) & (t0 < np.inf)):
        raise ValueError(f"t0 must be positive and finite, not {t0}.")
    if not np.all((q > 0) & (q < 1)):
        raise ValueError(f"q must be strictly between 0 and 1, not {q}.")
    risk = np.exp(beta * np.asarray(group))
    by_t0 = -np.expm1(-((rho * t0) ** eta) * risk)
    return t0 - (-np.log1p(-(1 - q) * by_t0) / risk) ** (1 / eta) / rho


def _check_model(beta: float, rho: float, eta: float) -> None:
    if not (np.isfinite(beta) and 0 < rho < np.inf and 0 < eta < np.inf):
        raise ValueError(
            f"beta must be finite, and rho and eta positive, not {beta}, {rho} and {eta}."
        )


@lru_cache(maxsize=256)
def _censoring_bound(share: float, beta: float, rho: float, eta: float) -> float:
    """Solve P(C < T) = share, which is the mean of S over (0, b) and both arms."""
    scale = np.exp(-beta * np.array([0, 1]) / eta) / rho
    means = scale * special.gamma(1 + 1 / eta)

    def excess(bound: float) -> float:
        restricted = means * special.gammainc(1 / eta, (bound / scale) ** eta)
        return float(restricted.mean() / bound - share)

    return float(optimize.brentq(excess, 1e-12 * scale.min(), 2 * means.max() / share))
