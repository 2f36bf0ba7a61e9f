"""Everyone whose state at t0 is known, whom risks and mean times lost rest on."""

from __future__ import annotations

import copy

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.subjects import EVENT
from qinact.estimation.weights.base import Observation


class Cohort:
    """Those with an event of any cause by t0, and those still followed at t0.

    ``event`` is 1 for a counted event, or its chance if its interval lies across t0.
    """

    def __init__(self, observation: Observation, t0: float) -> None:
        s = self.subjects = observation.subjects
        self.t0 = t0
        self.window = t0 - s.start
        rows = self.rows = np.flatnonzero(s.is_known(t0))
        time = s.time[rows]
        self.times = np.minimum(time, t0)
        self.event = np.where(s.outcome[rows] == EVENT, s.share_by(t0)[rows], 0.0)
        shares = s.share_after_start(rows)
        if s.intervals is not None:
            self.event /= shares
            time = s.intervals[:, rows].clip(s.start, t0).mean(axis=0)
            # The part of an interval that is before t0 is weighted at its own middle.
            across = np.flatnonzero((self.event > 0) & (self.event < 1))
            as_placed = observation.log_chance(rows[across], self.times[across])
            at_middle = observation.log_chance(rows[across], time[across])
            self.event[across] *= np.exp(as_placed - at_middle)
        self.lost = np.where(time < s.before(t0), self.event * (t0 - time), 0)
        self.x = s.exog(rows)
        self.weighting = observation.weighting(rows, self.times, shares)

    def of_cause(self, has_cause: Array) -> Cohort:
        """Return the cohort in which only the marked subjects' events count."""
        cohort = copy.copy(self)
        cohort.event = self.event * has_cause[self.rows]
        cohort.lost = self.lost * has_cause[self.rows]
        return cohort
