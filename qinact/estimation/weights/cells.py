"""The product limit within the cells of a saturated design, which balances them exactly."""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import Array, dependent_columns, row_key
from qinact.estimation.subjects import Subjects
from qinact.estimation.weights.base import WeightModel
from qinact.estimation.weights.hazards import HazardModels


def find_cells(s: Subjects, t0: float) -> Array | None:
    """Return each subject's cell, if the design has a coefficient for each in the window."""
    key = row_key(s.design)[s.rows]
    inside = np.flatnonzero(s.in_window(t0))
    distinct, first = np.unique(key[inside], return_index=True)
    if len(distinct) > s.design.shape[1] + 1:
        return None
    cells = np.column_stack([np.ones(len(distinct)), s.exog(inside[first])])
    if cells.shape[1] - len(dependent_columns(cells)) < len(distinct):
        return None
    # A cell that is only seen after t0 is never at risk, so any number serves for it.
    return np.asarray(np.minimum(distinct.searchsorted(key), len(distinct) - 1))


class Cells(HazardModels):
    """Product-limit weights, for subjects whose strata are the design's cells.

    Each cell's weights add up to its weight in the sample, as balanced weights do.
    """

    def __init__(self, subjects: Subjects, ties: str, t0: float) -> None:
        super().__init__(subjects, ties, t0)
        self.model = WeightModel.CELLS
        s = subjects
        assert s.entry is not None
        in_sample = np.bincount(s.strata, s.sampling_weights * s.in_window(t0))
        at_start = np.bincount(
            s.strata, np.where(s.entry == -np.inf, s.sampling_weights, 0)
        )
        # The curves count an empty risk set as 1.
        self._per_starter = in_sample / np.where(at_start > 0, at_start, 1)

    def levels(self, rows: Array, since: Array) -> Array:
        """See :class:`HazardModels`."""
        per_starter = self._per_starter[self.subjects.strata[rows]]
        return np.asarray(per_starter * np.exp(-self.log_chance(rows, since)))
