"""Estimates with their uncertainty: the one source of errors, limits, tests and bands."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from qinact.common.linalg import Array, dependent_columns, triangle
from qinact.exceptions import UnavailableError
from qinact.inference import rubins_rules, simultaneous
from qinact.inference.hypotheses import (
    HypothesisTest,
    as_t,
    critical_value,
    f_test,
    inverted_pvalues,
    quadratic_test,
    two_sided_pvalues,
    untestable,
)
from qinact.inference.sandwich import Correction, Need, Sandwich, Source
from qinact.inference.score_profiles import (
    MOST_CONTRASTS,
    PooledProfile,
    Profile,
    Scores,
)


class Method(IntEnum):
    """How an estimate's limits are found. Limits that combine two have the later of these."""

    PLAIN = 0  # normal or t, on some scale
    PERCENTILE = 1
    SANDWICH = 2  # t, with errors and degrees of freedom that allow for leverage
    UNSEEN = 3  # allows for an outcome that nobody had
    SCORE = 4
    UNBOUNDED = 5  # the estimate rests on one cluster


class Rule(NamedTuple):
    """Limits other than the estimate plus and minus z standard errors."""

    # Takes z, of which each estimate may have its own, as in ``Uncertainty.limits_at``.
    limits_at: Callable[[Array | float], Array]
    methods: Array | Method


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """An array of estimates, and all that is known of their errors.

    Each row of ``factor`` is an independent source of error, in the shape of the estimates,
    so that the covariance of a vector is ``factor.T @ factor``. Estimates from the same
    draws share those rows, and can be stacked or subtracted. Working on the factor keeps
    the digits that a covariance would lose, as it does for ``year + year**2``.

    With a ``correction``, each estimate moves from that plain factor toward a small-sample one
    as far as it needs. So does any contrast that is made from them.

    Every array of limits has the lower ones first and the upper ones second.
    """

    estimates: Array
    factor: Array  # it has no rows if the fit had no replicates
    df: float = np.inf  # of the covariance, in one complete data set
    draws: Array | None = None  # the replicates, which most transforms do not keep
    # If the estimates are pooled, this many last rows hold the spread between imputations.
    n_imputations: int = 0
    correction: Correction | None = None
    # Replaces the plain limits. Nothing that is made from these estimates inherits it.
    rule: Rule | None = field(default=None, init=False)

    @classmethod
    def pool(cls, parts: Sequence[Uncertainty]) -> Uncertainty:
        """Combine each imputation's estimates by Rubin's rules. One alone is left as it is."""
        if (m := len(parts)) == 1:
            return parts[0]
        first = parts[0]
        # About the first, so that equal estimates give exactly 0.
        with np.errstate(invalid="ignore"):  # the log of a risk of 0 is infinite
            gaps = np.stack([part.estimates - first.estimates for part in parts])
            between = (gaps - gaps.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))
        estimates = np.mean([part.estimates for part in parts], axis=0)

        def joined(factors: list[Array]) -> Array:
            factor = np.concatenate([*factors, between])
            factor[:-m] /= np.sqrt(m)
            return factor

        correction = None
        if sources := [s for p in parts if p.correction for s in p.correction.sources]:
            factors = [(part.correction or part).factor for part in parts]
            correction = Correction(joined(factors), tuple(sources))
        factor = joined([part.factor for part in parts])
        draws = None
        if size := min(part.n_draws for part in parts):
            # Bands need draws of this covariance. The imputations take turns to give one.
            normal = np.random.default_rng(0).standard_normal((size, m))
            draws = estimates + np.tensordot(normal, between, 1)
            for j, part in enumerate(parts):
                part_draws = part.require_draws()
                draws[j::m] += part_draws[j:size:m] - part_draws.mean(axis=0)
        return cls(
            estimates, factor, min(part.df for part in parts), draws, m, correction
        )

    @classmethod
    def stack(cls, parts: Sequence[Uncertainty]) -> Uncertainty:
        """Join estimates from one fit, along a new first axis."""
        draws = [part.draws for part in parts if part.draws is not None]
        factors = [part.factor for part in parts]
        join = partial(np.stack, axis=1)
        return replace(
            parts[0],
            estimates=np.stack([part.estimates for part in parts]),
            factor=join(factors),
            draws=join(draws) if len(draws) == len(parts) else None,
            correction=Correction.combined([p.correction for p in parts], factors, join),
        )

    def corrected(
        self, sandwich: Sandwich | None, scores: Scores | None = None
    ) -> Uncertainty:
        """Return a fit's coefficients with their correction, if they have one."""
        if sandwich is None or not self.is_known:
            return self
        source = Source(sandwich, scores, np.eye(len(self.estimates)))
        return replace(
            self, correction=Correction(sandwich.corrected(self.factor), (source,))
        )

    def plain(self) -> Uncertainty:
        """Return what the replicates alone say."""
        return replace(self, correction=None)

    def settled(self) -> Uncertainty:
        """Return the errors as they are shown, to be joined with those of another fit."""
        return replace(self, factor=self._shown_factor, correction=None)

    def without_scores(self) -> Uncertainty:
        """Return estimates whose small-sample limits come from t, and never from a score test."""
        return replace(
            self, correction=self.correction and self.correction.without_scores()
        )

    @property
    def is_known(self) -> bool:
        """Whether there are standard errors."""
        return len(self.factor) > 0

    @property
    def n_draws(self) -> int:
        """The number of replicates that are kept."""
        return 0 if self.draws is None else len(self.draws)

    def require(self) -> Uncertainty:
        """Return this, or say why it has no standard errors."""
        if not self.is_known:
            raise UnavailableError(
                "This fit has no standard errors, intervals or tests, because it was "
                "run with n_perturb=0. Fit again with n_perturb=400."
            )
        return self

    def require_draws(self) -> Array:
        """Return the replicates, or say why there are none."""
        self.require()
        assert self.draws is not None
        return self.draws

    # Other estimates, made from these.

    def __getitem__(self, index: Any) -> Uncertainty:
        in_each_row = (slice(None), *np.index_exp[index])
        draws = None if self.draws is None else self.draws[in_each_row]
        return self._moved(self.estimates[index], lambda rows: rows[in_each_row], draws)

    def __sub__(self, other: Uncertainty) -> Uncertainty:
        correction = Correction.combined(
            [self.correction, other.correction],
            [self.factor, other.factor],
            lambda both: np.subtract(*both),
        )
        ours, theirs = self.draws, other.draws
        return replace(
            self,
            estimates=self.estimates - other.estimates,
            factor=self.factor - other.factor,
            draws=None if ours is None or theirs is None else ours - theirs,
            correction=correction,
        )

    def mapped(self, values: Array, slopes: Array | float) -> Uncertainty:
        """Return a function of each estimate, from its values and its slopes."""
        return self._moved(values, lambda rows: rows * slopes)

    def taken_from(self, total: float) -> Uncertainty:
        """Return what the estimates leave of a total, with its replicates."""
        draws = None if self.draws is None else total - self.draws
        return self._moved(total - self.estimates, np.negative, draws)

    def with_limits(
        self, limits_at: Callable[[Array | float], Array], methods: Array | Method
    ) -> Uncertainty:
        """Return the same estimates, with their limits and p-values from another rule."""
        other = replace(self)
        object.__setattr__(other, "rule", Rule(limits_at, methods))
        return other

    def log(self) -> Uncertainty:
        """Return the logs. That of 0 has no standard error."""
        with np.errstate(all="ignore"):
            return self.mapped(np.log(self.estimates), 1 / self.estimates)

    def function(self, values: Array, gradient: Array) -> Uncertainty:
        """Return m functions of a vector, from their values and their (m, k) gradient.

        Memory does not grow with the replicates. The price is that the result shares its
        rows only with other functions of this same vector.
        """
        return self._short._times(values, gradient)  # noqa: SLF001

    def function_with(self, values: Array, gradient: Array, factor: Array) -> Uncertainty:
        """Do as :meth:`function`, for functions that the same draws also move by ``factor``."""
        also = Uncertainty(np.zeros(values.shape), -factor)
        return self._times(values, gradient) - also

    def linear(self, matrix: Array) -> Uncertainty:
        """Return ``matrix @ estimates``, as :meth:`function` does."""
        return self.function(matrix @ self.estimates, matrix)

    def linear_with_draws(self, matrix: Array) -> Uncertainty:
        """Return ``matrix @ estimates`` with its replicates, which a band needs."""
        estimates = matrix @ self.estimates
        draws = estimates + (self.require_draws() - self.estimates) @ matrix.T
        return replace(self._times(estimates, matrix), draws=draws)

    def or_missing(self) -> Uncertainty:
        """Make unknown errors NaN, for tables that show the estimates regardless."""
        if self.is_known:
            return self
        return replace(
            self, factor=np.full((1, *self.estimates.shape), np.nan), draws=None
        )

    def _moved(
        self, estimates: Array, move: Callable[[Array], Array], draws: Array | None = None
    ) -> Uncertainty:
        """Return other estimates, whose errors ``move`` makes from each row of these."""
        return replace(
            self,
            estimates=estimates,
            factor=move(self.factor),
            draws=draws,
            correction=self.correction and self.correction.moved(move),
        )

    def _times(self, values: Array, gradient: Array) -> Uncertainty:
        self.require()
        return self._moved(values, lambda rows: rows @ gradient.T)

    @cached_property
    def _short(self) -> Uncertainty:
        """The same vector, with as few rows as hold its covariance."""
        self.require()
        if self.correction is None:
            return replace(self, factor=self._shortened(self.factor), draws=None)
        both = self._shortened(np.hstack([self.factor, self.correction.factor]))
        plain, corrected = np.hsplit(both, 2)
        correction = replace(self.correction, factor=corrected)
        return replace(self, factor=plain, draws=None, correction=correction)

    def _shortened(self, factor: Array) -> Array:
        within, between = self._split(factor)
        return np.concatenate([triangle(within), between])

    def _split(self, factor: Array) -> list[Array]:
        """Return the rows of the errors within imputations, and of those between them."""
        return np.split(factor, [len(factor) - self.n_imputations])

    # Errors and limits.

    @cached_property
    def _need(self) -> Need:
        if self.correction is None:
            return Need(*np.zeros((3, *self.estimates.shape)))
        return self.correction.need(self.df)

    @property
    def corrected_shares(self) -> Array:
        """How far each estimate has moved from the plain method to the small-sample one."""
        return self._need.shares

    @cached_property
    def _shown_factor(self) -> Array:
        if self.correction is None:
            return self.factor
        shares, _, hidden = self._need
        unseen = 1 / np.sqrt(1 - hidden * (hidden < 1))
        return self._toward(self.correction.factor * unseen, shares)

    def _toward(self, corrected: Array, shares: Array) -> Array:
        with np.errstate(invalid="ignore"):  # the log of 0 has no errors
            return np.where(
                shares > 0, self.factor + shares * (corrected - self.factor), self.factor
            )

    @property
    def se(self) -> Array:
        """The standard errors. That of an estimate that rests on one cluster is infinite."""
        self.require()
        errors = np.linalg.norm(self._shown_factor, axis=0)
        return np.where(self._need.hidden == 1, np.inf, errors)

    @property
    def widening(self) -> Array:
        """Each standard error over the plain one."""
        plain = self.plain().se
        return np.divide(self.se, plain, out=np.ones(plain.shape), where=plain > 0)

    @property
    def missing_share(self) -> Array:
        """The share of each variance that is due to missing data."""
        between = np.sum(self._split(self.factor)[1] ** 2, axis=0)
        total = self.se**2
        return np.asarray(between / np.where(total == 0, 1, total))

    @property
    def uses_t(self) -> bool:
        """Whether even the plain limits come from t, and not from the normal distribution."""
        return bool(self.n_imputations or np.isfinite(self.df))

    @property
    def complete_df(self) -> Array | float:
        """The degrees of freedom that each estimate has in one complete data set."""
        return self._df_with(self._need.reciprocals) if self.correction else self.df

    @property
    def t_df(self) -> Array | float:
        """The degrees of freedom of each estimate's t limits."""
        df = self.complete_df
        if not self.n_imputations:
            return df
        return rubins_rules.degrees_of_freedom(self.missing_share, self.n_imputations, df)

    def _df_with(self, reciprocals: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.where(
                reciprocals > 0, np.maximum(1 / (1 / self.df + reciprocals), 1), self.df
            )

    def covariance(self, matrix: Array | None = None) -> Array:
        """Return the covariance of the flattened estimates, or of ``matrix @`` them."""
        if matrix is not None:
            found = self._times(matrix @ self.estimates, matrix).covariance()
            return found if matrix.ndim > 1 else found[0, 0]
        factor = self._shown_factor.reshape(len(self.require().factor), -1)
        covariance = np.asarray(factor.T @ factor)
        (unbounded,) = np.nonzero(np.ravel(self._need.hidden) == 1)
        covariance[unbounded, unbounded] = np.inf
        return covariance

    def limits(self, alpha: float) -> Array:
        """Return pointwise confidence limits."""
        return self.limits_at(critical_value(alpha))

    def limits_at(self, z: Array | float) -> Array:
        """Return limits at the level at which normal ones lie z standard errors out."""
        if self.rule is not None:
            return self.rule.limits_at(z)
        with np.errstate(invalid="ignore"):  # 0 times an infinite error
            margins = np.array([as_t(z, self.t_df) * self.se] * 2)
        for index, profile in self._profiles.items():
            level = np.broadcast_to(z, self.estimates.shape)[index]
            np.moveaxis(margins, 0, -1)[index] = profile.margins(level)
        return np.array([self.estimates - margins[0], self.estimates + margins[1]])

    def score_limits(self, alpha: float, scores: Sequence[Scores]) -> Array:
        """Return the limits of a quantile's coefficients, from each imputation's score tests."""
        k = len(self.estimates)
        margins = []
        for some in np.array_split(np.arange(k), ceil(k / MOST_CONTRASTS)):
            by_fit = [each.profiles_of(np.eye(k)[some]) for each in scores]
            for j, *found in zip(some, *by_fit, strict=True):
                if not all(found):
                    raise UnavailableError(
                        "Score limits need the subjects' data, which remove_data() removed. Ask "
                        "for them before you remove it, or fit with small_sample=True."
                    )
                margins.append(self._pooled(found, (j,)).margins(critical_value(alpha)))
        down, up = np.where(self._need.hidden == 1, np.inf, np.transpose(margins))
        return np.array([self.estimates - down, self.estimates + up])

    @cached_property
    def _profiles(self) -> dict[tuple[int, ...], Profile | PooledProfile]:
        """The profiles of the estimates whose limits come from score tests."""
        if self.correction is None:
            return {}
        shares, _, hidden = self._need
        found = self.correction.profiles(self.estimates, (shares > 0) & (hidden < 1))
        plain_se = np.linalg.norm(self._split(self.factor)[0], axis=0)
        return {
            at: self._pooled(
                [p.blended(shares[at], plain_se[at], self.df) for p in each], at
            )
            for at, each in found.items()
        }

    def _pooled(
        self, profiles: list[Profile], index: tuple[int, ...]
    ) -> Profile | PooledProfile:
        if not self.n_imputations:
            return profiles[0]
        between = np.moveaxis(self._split(self.factor)[1], 0, -1)[index]
        return PooledProfile(profiles, float(between @ between), self.n_imputations)

    @property
    def methods(self) -> Array:
        """The :class:`Method` of each estimate's limits."""
        if self.rule is not None:
            return np.broadcast_to(self.rule.methods, self.estimates.shape)
        methods = np.where(self._need.shares > 0, Method.SANDWICH, Method.PLAIN)
        for index in self._profiles:
            methods[index] = Method.SCORE
        return np.where(self._need.hidden == 1, Method.UNBOUNDED, methods)

    def percentile_limits(self, alpha: float) -> Array:
        """Return quantiles of the replicates, moved out by t and by any correction."""
        z = critical_value(alpha)
        limits = np.quantile(self.require_draws(), [alpha / 2, 1 - alpha / 2], axis=0)
        stretch = as_t(z, self.t_df) / z * self.widening
        return np.asarray(limits + (limits - self.estimates) * (stretch - 1))

    @property
    def percentile_pvalues(self) -> Array:
        """Twice the share of the replicates that lie on the far side of 0."""
        draws = self.require_draws()
        return np.asarray(
            2 * np.minimum((draws <= 0).mean(axis=0), (draws >= 0).mean(axis=0))
        )

    def band(self, alpha: float) -> Array:
        """Return limits that cover all of a vector at once."""
        return self.limits_at(simultaneous.multiple(self.require_draws(), alpha))

    # Tests.

    @property
    def statistics(self) -> Array:
        """Each estimate over its standard error, or else the z of the score test of 0."""
        return self.tests_of(0.0)[0]

    @property
    def pvalues(self) -> Array:
        """The two-sided p-value that each estimate is 0."""
        if self.rule is not None:
            return inverted_pvalues(self.limits_at, self.estimates.shape)
        return self.tests_of(0.0)[1]

    def tests_of(self, values: Array | float) -> tuple[Array, Array]:
        """Return the statistics of some values, and their p-values, which need finite errors."""
        gaps = self.estimates - values
        with np.errstate(all="ignore"):
            statistics = np.array(gaps / self.se)
        df = np.full(gaps.shape, self.t_df)
        for index, pooled in self._profiles.items():
            statistics[index], df[index] = pooled.statistic(gaps[index]), np.inf
        pvalues = two_sided_pvalues(statistics, df)
        return statistics, np.where(self._need.hidden == 1, np.nan, pvalues)

    def joint_test(self, matrix: Array, values: Array | float = 0.0) -> HypothesisTest:
        """Test ``matrix @ estimates == values``, less any constraints that cannot vary."""
        contrasts = self._times(matrix @ self.estimates, matrix)
        within = self._split(contrasts.factor)[0]
        tested = np.delete(np.arange(len(matrix)), dependent_columns(within))
        if not len(tested):
            return quadratic_test(0.0, 0)
        return contrasts[tested].test_of(np.broadcast_to(values, len(matrix))[tested])

    def test_of(self, values: Array) -> HypothesisTest:
        """Test that a vector of independent estimates has these values."""
        k, gaps = len(values), self.estimates - values
        if k == 1 and (self.n_imputations or self.methods[0] != Method.PLAIN):
            (statistic,), (pvalue,) = self.tests_of(values)
            if np.isnan(pvalue):
                return untestable(1)
            df = np.inf if self._profiles else float(np.ravel(self.t_df)[0])
            if np.isinf(df) and not self.n_imputations:
                return quadratic_test(float(statistic**2), 1)
            return f_test(statistic**2, 1, df)
        if self.correction is None or k == 1:
            return self._wald_test(gaps, self.factor, self.df)
        share, reciprocal, hidden = self.correction.joint_need(self.df)
        if hidden == 1:
            return untestable(k)
        score = None
        if share > 0 and not self.n_imputations:
            score = self.correction.score_test(self.estimates, values)
        if score is None:
            factor = self._toward(self.correction.factor, share)
            return self._wald_test(gaps, factor, float(self._df_with(reciprocal)))
        if share == 1 or score.df != k:
            return score
        plain = self._wald_test(gaps, self.factor, self.df)
        return quadratic_test(float(share * score.chi2 + (1 - share) * plain.chi2), k)

    def _wald_test(self, gaps: Array, factor: Array, df: float) -> HypothesisTest:
        within, between = self._split(factor)
        if self.correction and dependent_columns(within):  # the clusters are too few
            return untestable(len(gaps))
        return rubins_rules.joint_test(gaps, within, between, df)
