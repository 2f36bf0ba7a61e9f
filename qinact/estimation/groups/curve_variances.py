"""The variances of Aalen-Johansen curves, from each subject's influence, with no replicates."""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.cohort import Cohort
from qinact.estimation.groups.sizes import has_own_curves
from qinact.estimation.subjects import CENSORED


def are_known(cohort: Cohort, ties: str) -> bool:
    """Say whether each group's curve is its own product limit, of independent subjects."""
    s, observation = cohort.subjects, cohort.weighting.observation
    return (
        has_own_curves(cohort)
        and ties != "pooled"
        and s.are_independent
        and s.intervals is None
        and bool(s.in_window(cohort.t0).all())
        and not observation.has_entry
    )


def of_groups(cohort: Cohort, times: Array) -> Array:
    """Return the variances at each group's times, where they :func:`are_known`."""
    s = cohort.subjects
    is_counted = np.zeros(len(s), bool)
    is_counted[cohort.rows] = cohort.event > 0
    variances = []
    for rows, at in zip(s.by_cell(), times, strict=True):
        by_subject = (
            s.sampling_weights[rows],
            s.outcome[rows] != CENSORED,
            is_counted[rows],
        )
        n_gone = s.time[rows].searchsorted(at * (1 + s.tolerance), "right")
        variances.append(_of_curve(*by_subject, n_gone))
    return np.array(variances)


def _of_curve(mass: Array, has_event: Array, is_counted: Array, n_gone: Array) -> Array:
    """Return a curve's variances once so many subjects have left. They are in order of time.

    Tied events may leave one by one, since that gives the same curve for any weights. When the
    curve is at F, a subject's influence is its mass times p - F q. Both p and q are its own step,
    if it has had an event, less the steps that were expected of it while it was at risk.
    """
    at_risk = np.cumsum(mass[::-1])[::-1]
    remaining = np.r_[at_risk[1:], np.inf]  # nothing follows the last subject's event
    shares = mass / at_risk
    survival = np.r_[1, np.cumprod(1 - shares * has_event)[:-1]]
    step = survival * is_counted / at_risk
    incidence = np.cumsum(step * mass)

    q = has_event / remaining
    p = step + incidence * q
    expected_p, expected_q = np.cumsum(p * shares), np.cumsum(q * shares)
    p, q = mass * (p - expected_p), mass * (q - expected_q)

    def by_then(values: Array) -> Array:
        return np.where(n_gone > 0, values[n_gone - 1], 0)

    height = by_then(incidence)
    pp, pq, qq = (by_then(np.cumsum(each)) for each in (p * p, p * q, q * q))
    of_gone = pp - 2 * height * pq + height**2 * qq
    squared_mass_left = np.r_[np.cumsum(mass[::-1] ** 2)[::-1], 0][n_gone]
    of_left = (
        squared_mass_left * (by_then(expected_p) - height * by_then(expected_q)) ** 2
    )
    return np.asarray((of_gone + of_left).clip(0))
