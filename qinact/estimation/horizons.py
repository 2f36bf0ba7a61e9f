"""The replicates of a risk's or a mean's regressions, at one horizon or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.cohort import Cohort
from qinact.estimation.replication import CHUNK_ELEMENTS, Task
from qinact.estimation.solvers.mean_regression import MeanRegression
from qinact.estimation.weights.censoring import KaplanMeier
from qinact.estimation.weights.hazards import HazardModels


@dataclass(frozen=True)
class _Alone:
    """Maps a block of one horizon's weights to its (B, 1, k + 1) fits."""

    regression: MeanRegression

    def __call__(self, weights: Array) -> Array:
        return self.regression(weights)[:, None]


class _Reader(NamedTuple):
    """A horizon's regression, with its subjects and where each reads the curve of censoring."""

    regression: MeanRegression
    rows: Array
    slots: Array


@dataclass(frozen=True)
class _Together:
    """Maps multipliers to (B, horizons, k + 1) fits, with one Kaplan-Meier curve for all."""

    censoring: KaplanMeier
    sampling_weights: Array | None
    readers: Sequence[_Reader]

    def __call__(self, xi: Array) -> Array:
        mass = xi if self.sampling_weights is None else xi * self.sampling_weights
        step = max(CHUNK_ELEMENTS // xi.shape[1], 1)
        chunks = [slice(start, start + step) for start in range(0, len(xi), step)]
        curves = [self.censoring.inverse_curve(mass[chunk]) for chunk in chunks]
        room = np.empty(len(xi) * max(len(each.rows) for each in self.readers))
        fits = []
        for regression, rows, slots in self.readers:
            weights = room[: len(xi) * len(rows)].reshape(len(xi), -1)
            for chunk, curve in zip(chunks, curves, strict=True):
                mass[chunk].take(rows, axis=1, out=weights[chunk], mode="clip")
                weights[chunk] *= curve.take(slots, axis=1, mode="clip")
            fits.append(regression(weights))
        return np.stack(fits, axis=1)


def tasks_of(
    cells: Sequence[tuple[Cohort, MeanRegression]],
) -> tuple[list[Task], list[tuple[int, int]]]:
    """Return the tasks that refit some rising horizons, and each one's task and place in it."""
    if len(cells) > 1 and (together := _together(cells)):
        task = Task(cells[-1][0].weighting, together, is_raw=True)
        return [task], [(0, j) for j in range(len(cells))]
    tasks = [Task(cohort.weighting, _Alone(regression)) for cohort, regression in cells]
    return tasks, [(j, 0) for j in range(len(cells))]


def _together(cells: Sequence[tuple[Cohort, MeanRegression]]) -> _Together | None:
    """Return a joint refit, if the last horizon's curve of censoring gives every weight."""
    latest = cells[-1][0].weighting.observation
    if not all(cohort.weighting.is_plain for cohort, _ in cells):
        return None
    assert isinstance(latest, HazardModels) and isinstance(latest.censoring, KaplanMeier)
    if latest.owners is not None:
        return None
    s = latest.subjects
    curve = latest.censoring.inverse_curve(s.sampling_weights)
    readers = []
    for cohort, regression in cells:
        slots = latest.censoring_paths(cohort.rows, cohort.times, None).ends
        weights = s.sampling_weights[cohort.rows] * curve[slots]
        # A censoring within rounding of an earlier horizon is not before it.
        if not np.allclose(weights, cohort.weighting.fitted, rtol=1e-10, atol=0):
            return None
        readers.append(_Reader(regression, cohort.rows, slots))
    return _Together(latest.censoring, s.weights, readers)
