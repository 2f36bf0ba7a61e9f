"""The score test of a quantile fit's contrasts, at enough values to give their limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import linalg

from qinact.common.linalg import Array, orthogonaliser, weighted_gram
from qinact.estimation import score_tests
from qinact.estimation.quantiles import Horizon
from qinact.estimation.solvers.attempts import Points
from qinact.estimation.solvers.constrained import constrained_fits
from qinact.inference.hypotheses import HypothesisTest, as_z
from qinact.inference.score_profiles import Profile, Side

# The values that are tested first lie this many rough standard errors out.
STEPS = np.array([0.7, 1.3, 1.8, 2.3, 3.0, 4.0, 6.0, 10.0])
# If their statistics stay under this, a few more go on until the fit has moved this far on the
# log scale, which is past every event. The statistic can then rise no further.
HIGH, FAR, N_FAR = 4.0, 100.0, 4
# Around the usual critical values, more are tested until they lie within these ratios.
RESOLUTIONS = {1.645: 1.5, 1.96: 1.12, 2.576: 1.5}
MOST_ROUNDS = 4
BATCH_ELEMENTS = 2**20


@dataclass(frozen=True)
class ScoreTester:
    """Tests contrasts of one fit. The events are found again each time, to spare the memory."""

    horizon: Callable[[], Horizon]
    null: score_tests.Null
    params: Array
    df_of: Callable[[Array], float]  # of the test of some rows of contrasts

    def joint_test(self, contrasts: Array, values: Array) -> HypothesisTest:
        """Test that some independent rows of contrasts have these values."""
        fits = _NullFits(self.horizon(), self.null, self.params)
        df, contrasts = self.df_of(contrasts), contrasts @ fits.transform
        lengths = np.linalg.norm(contrasts, axis=1)
        contrasts, values = contrasts / lengths[:, None], values / lengths
        free, tested = fits.x @ linalg.null_space(contrasts), fits.x @ contrasts.T
        offset = fits.x @ np.linalg.pinv(contrasts) @ values
        return score_tests.coefficient_score(
            fits.horizon, self.null, free, tested, offset, df
        )

    def profiles(self, contrasts: Array) -> list[Profile]:
        """Return the profile of each row."""
        fits = _NullFits(self.horizon(), self.null, self.params)
        searches = [
            _Search(fits, line, sign, max(self.df_of(contrast[None]), 1))
            for contrast, line in zip(
                contrasts, fits.lines(contrasts @ fits.transform), strict=True
            )
            for sign in (-1, 1)
        ]
        for _ in range(MOST_ROUNDS):
            wanted = [search.wanted() for search in searches]
            sizes = list(map(len, wanted))
            if not any(sizes):
                break
            lines = [
                s.line
                for s, size in zip(searches, sizes, strict=True)
                for _ in range(size)
            ]
            signs = np.repeat([search.sign for search in searches], sizes)
            statistics = -signs * fits.statistics(lines, signs * np.concatenate(wanted))
            found = np.split(statistics, np.cumsum(sizes)[:-1])
            for search, *tested in zip(searches, wanted, found, strict=True):
                search.add(*tested)
        sides = [search.side() for search in searches]
        return list(map(Profile, sides[::2], sides[1::2]))


@dataclass(frozen=True)
class _Line:
    """The way that a fit would move with one contrast, in orthogonal columns."""

    estimate: float
    direction: Array  # raises the contrast by 1, at about the least cost
    free: Array  # the directions that leave it as it is
    error: float  # roughly, and with no replicates, so that no seed moves the limits


class _NullFits:
    """Fits under null hypotheses, and their score statistics."""

    def __init__(self, horizon: Horizon, null: score_tests.Null, params: Array) -> None:
        self.horizon = horizon
        self._null = null
        x = horizon.x
        self.transform = orthogonaliser(x)
        self.x = x @ self.transform
        self._params = np.linalg.solve(self.transform, params)

    def lines(self, contrasts: Array) -> list[_Line]:
        """Return the line of each row."""
        h, q = self.horizon, self._null.q
        fitted = self.x @ self._params
        hessian = weighted_gram(
            self.x, h.weights * score_tests.densities(h.response, fitted)
        )
        pulls = np.linalg.solve(hessian, contrasts.T)
        terms = self.x @ pulls
        below = h.response.below(fitted)
        seen = np.diag(h.weighting.score_covariance(terms * (q - below)[:, None]))
        if_independent = q * (1 - q) * h.weights**2 @ terms**2
        errors = np.sqrt(np.maximum(seen, if_independent))
        return [
            _Line(c @ self._params, pull / (c @ pull), linalg.null_space(c[None]), error)
            for c, pull, error in zip(contrasts, pulls.T, errors, strict=True)
        ]

    def statistic(self, line: _Line, gap: float) -> float:
        """Test the value that lies this far from the estimate, just as ``score_test`` does."""
        tested = self.x @ line.direction
        offset = tested * (line.estimate + gap)
        score, variance = score_tests.efficient_score(
            self.horizon, self._null, self.x @ line.free, tested[:, None], offset
        )
        return float(_statistics(score, np.diag(variance))[0])

    def statistics(self, lines: list[_Line], gaps: Array) -> Array:
        """Do as :meth:`statistic`, for many values at once."""
        h = self.horizon
        if (
            h.response.bounds is not None
        ):  # their loss is smooth, so pivots cannot solve it
            return np.array(list(map(self.statistic, lines, gaps)))
        points = Points(self.x, h.response.y, h.weights)
        directions = np.array([line.direction for line in lines])
        free = np.array([line.free for line in lines])
        starts = self._params + gaps[:, None] * directions
        size = len(lines) * max(len(h.subjects), self.x.size // 4)
        found = []
        for some in np.array_split(
            range(len(lines)), min(ceil(size / BATCH_ELEMENTS), len(lines))
        ):
            params, below = constrained_fits(
                points, self._null.q, starts[some], free[some]
            )
            tested = self._residuals(params, directions[some], free[some])
            score, plain, variance = score_tests.scores(h, self._null, tested, below.T)
            least = score_tests.LEAST_VARIANCE * np.diag(plain)
            found.append(_statistics(score, np.maximum(np.diag(variance), least)))
        return np.concatenate(found)

    def _residuals(self, params: Array, directions: Array, free: Array) -> Array:
        """Return (m, B) tested columns, less what the free ones explain near each fit."""
        h = self.horizon
        near = h.weights * score_tests.densities(h.response, params @ self.x.T)
        hessians = (self.x.T * near[:, None]) @ self.x
        on_free = free.swapaxes(1, 2) @ hessians
        explained = free @ np.linalg.solve(
            on_free @ free, on_free @ directions[..., None]
        )
        return np.asarray(self.x @ (directions - explained[..., 0]).T)


def _statistics(scores: Array, variances: Array) -> Array:
    return np.asarray(scores / np.sqrt(np.where(variances > 0, variances, np.inf)))


class _Search:
    """The values that were tested on one side of an estimate."""

    def __init__(self, fits: _NullFits, line: _Line, sign: int, df: float) -> None:
        self.line = line
        self.sign = sign
        self._df = df
        self._far = FAR / np.linalg.norm(line.direction)
        self._distances, self._statistics = np.zeros(1), np.zeros(1)
        self._farthest = 0.0
        # The test of 0 gives the p-value, so it is always one of them.
        self._of_zero = None
        if sign * line.estimate < -1e-9 * line.error:
            self._of_zero = max(-sign * fits.statistic(line, -line.estimate), 0)
            self._distances = np.array([0, abs(line.estimate)])
            self._statistics = np.array([0, self._of_zero])

    def add(self, distances: Array, statistics: Array) -> None:
        """Keep some more tests."""
        self._farthest = distances.max(initial=self._farthest)
        self._distances = np.r_[self._distances, distances]
        self._statistics = np.r_[self._statistics, statistics]

    def side(self) -> Side:
        """Return the highest statistic up to each distance, but none above that of 0 before it."""
        order = np.argsort(self._distances, kind="stable")
        distances, statistics = self._distances[order], self._statistics[order]
        if self._of_zero is not None:
            is_nearer = distances <= abs(self.line.estimate)
            statistics[is_nearer] = np.minimum(statistics[is_nearer], self._of_zero)
        return Side(distances, as_z(np.maximum.accumulate(statistics), self._df))

    def wanted(self) -> Array:
        """Return the distances to test next."""
        if not self._farthest:
            return np.asarray(STEPS * self.line.error)
        distances, statistics = self.side()
        found = []
        if statistics[-1] < HIGH and self._farthest < self._far / 2:
            found += list(np.geomspace(self._farthest, self._far, N_FAR + 1)[1:])
        past = {
            j
            for z, ratio in RESOLUTIONS.items()
            if (j := statistics.searchsorted(z)) < len(distances)
            and distances[j] > ratio * distances[j - 1]
        }
        for j in sorted(past):
            nearer = distances[j - 1] or distances[j] / 16
            found += list(np.geomspace(nearer, distances[j], 5)[1:-1])
        return np.array(found)
