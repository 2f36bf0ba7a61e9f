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
        """Return the profile of each row. Each is found alone, so that no other can move it."""
        fits = _NullFits(self.horizon(), self.null, self.params)
        return [
            _profile(
                _Line(fits, contrast @ fits.transform), max(self.df_of(contrast[None]), 1)
            )
            for contrast in contrasts
        ]


def _profile(line: _Line, df: float) -> Profile:
    below, above = _Search(line, -1, df), _Search(line, 1, df)
    for _ in range(MOST_ROUNDS):
        down, up = below.wanted(), above.wanted()
        if not len(gaps := np.r_[-down, up]):
            break
        of_lower, of_higher = np.split(line.statistics(gaps), [len(down)])
        below.add(down, of_lower)
        above.add(up, -of_higher)
    return Profile(below.side(), above.side())


class _NullFits:
    """What the fits under any null hypothesis share, in orthogonal columns."""

    def __init__(self, horizon: Horizon, null: score_tests.Null, params: Array) -> None:
        self.horizon = horizon
        self.null = null
        x, response = horizon.x, horizon.response
        self.transform = orthogonaliser(x)
        self.x = x @ self.transform
        self.params = np.linalg.solve(self.transform, params)
        self.points = Points(self.x, response.y, horizon.weights)
        fitted = self.x @ self.params
        self.below = response.below(fitted)
        self.hessian = weighted_gram(
            self.x, horizon.weights * score_tests.densities(response, fitted)
        )


class _Line:
    """The score tests of one contrast, at values that lie some gaps from its estimate."""

    def __init__(self, fits: _NullFits, contrast: Array) -> None:
        self._fits = fits
        h, q = fits.horizon, fits.null.q
        self.estimate = float(contrast @ fits.params)
        pull = np.linalg.solve(fits.hessian, contrast)
        # This raises the contrast by 1 at about the least cost. The free ones leave it as it is.
        self.direction = pull / (contrast @ pull)
        self._free = linalg.null_space(contrast[None])
        # A rough error, from no replicates, so that no seed moves the limits.
        terms = fits.x @ pull
        seen = h.weighting.score_covariance((terms * (q - fits.below))[:, None]).item()
        self.error = float(np.sqrt(max(seen, q * (1 - q) * h.weights**2 @ terms**2)))

    def statistic(self, gap: float) -> float:
        """Test one value, just as ``score_test`` does."""
        fits = self._fits
        tested = fits.x @ self.direction
        offset = tested * (self.estimate + gap)
        score, variance = score_tests.efficient_score(
            fits.horizon, fits.null, fits.x @ self._free, tested[:, None], offset
        )
        return float(_standardised(score, np.diag(variance))[0])

    def statistics(self, gaps: Array) -> Array:
        """Do as :meth:`statistic`, for many values at once."""
        fits, h = self._fits, self._fits.horizon
        # The loss of rounded times is smooth, so pivots cannot solve it.
        if h.response.bounds is not None:
            return np.array(list(map(self.statistic, gaps)))
        size = len(gaps) * max(len(h.subjects), fits.x.size // 4)
        found = []
        for some in np.array_split(gaps, min(ceil(size / BATCH_ELEMENTS), len(gaps))):
            starts = fits.params + np.outer(some, self.direction)
            params, below = constrained_fits(fits.points, fits.null.q, starts, self._free)
            score, plain, variance = score_tests.scores(
                h, fits.null, self._tested(params), below.T
            )
            least = score_tests.LEAST_VARIANCE * np.diag(plain)
            found.append(_standardised(score, np.maximum(np.diag(variance), least)))
        return np.concatenate(found)

    def _tested(self, params: Array) -> Array:
        """Return the tested column for each fit, less what the free ones explain near that fit."""
        x, h, free = self._fits.x, self._fits.horizon, self._free
        near = h.weights * score_tests.densities(h.response, params @ x.T)
        on_free = free.T @ (x.T * near[:, None] @ x)
        explained = free @ np.linalg.solve(
            on_free @ free, on_free @ self.direction[:, None]
        )
        return np.asarray(x @ (self.direction - explained[..., 0]).T)


def _standardised(scores: Array, variances: Array) -> Array:
    return np.asarray(scores / np.sqrt(np.where(variances > 0, variances, np.inf)))


class _Search:
    """The values that were tested on one side of an estimate."""

    def __init__(self, line: _Line, sign: int, df: float) -> None:
        self._line = line
        self._df = df
        self._far = FAR / np.linalg.norm(line.direction)
        self._distances, self._statistics = np.zeros(1), np.zeros(1)
        self._farthest = 0.0
        # The test of 0 gives the p-value, so it is always one of them.
        self._of_zero = None
        if sign * line.estimate < -1e-9 * line.error:
            self._of_zero = max(-sign * line.statistic(-line.estimate), 0)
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
            is_nearer = distances <= abs(self._line.estimate)
            statistics[is_nearer] = np.minimum(statistics[is_nearer], self._of_zero)
        return Side(distances, as_z(np.maximum.accumulate(statistics), self._df))

    def wanted(self) -> Array:
        """Return the distances to test next."""
        if not self._farthest:
            return np.asarray(STEPS * self._line.error)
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
