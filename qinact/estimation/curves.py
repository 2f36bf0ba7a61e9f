"""The fitted chance of being under observation, as curves that can be drawn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qinact.estimation.linalg import Array
from qinact.estimation.weighting import Observation

# Enough points to show a curve, and few enough to draw at once.
MOST_POINTS = 400
RISK_PERCENTILES = (5, 50, 95)


class Curves(NamedTuple):
    """One curve for each stratum or, under an unstratified Cox model, for three risks."""

    times: Array
    chances: Array  # (curves, times), each holding up to its time
    strata: Array
    percentiles: tuple[int, ...]  # of the risk of censoring; empty without covariates


def observation_curves(observation: Observation, t0: float) -> Curves:
    """Return G or, under delayed entry, K relative to its highest value."""
    s = observation.subjects
    models = [m for m in (observation.censoring, observation.entry) if m is not None]
    times = np.unique(np.concatenate([[s.start, t0], *(m.sets.times for m in models)]))
    times = times[(times >= s.start) & (times <= t0)]
    times = times[np.unique(np.linspace(0, len(times) - 1, MOST_POINTS).astype(int))]

    risk = observation.censoring.log_risk[observation.first_rows(np.arange(len(s)))]
    bounds = np.flatnonzero(np.diff(s.strata, prepend=-1, append=-1))
    percentiles = RISK_PERCENTILES if len(bounds) == 2 and np.ptp(risk) else (50,)
    places = bounds[:-1, None] + np.outer(np.diff(bounds) - 1, percentiles) // 100
    rows = np.lexsort([risk, s.strata])[places.ravel()]
    logs = observation.log_chance(np.repeat(rows, len(times)), np.tile(times, len(rows)))
    logs = logs.reshape(len(rows), -1)
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    return Curves(times, chances, s.strata[rows], percentiles if np.ptp(risk) else ())
