"""Estimates with their uncertainty: the one source of errors, limits, tests and bands."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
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
    resampled_test,
    two_sided_pvalues,
)

# A contrast of cells whose SD is below this share of theirs is rounding.
NO_VARIATION = 1e-9


class Method(IntEnum):
    """How an estimate's limits are found. Limits that combine two have the later of these."""

    PLAIN = 0  # normal or t, on some scale
    PERCENTILE = 1
    SMALL_SAMPLE = 2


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

    Every array of limits has the lower ones first and the upper ones second.
    """

    estimates: Array
    factor: Array  # it has no rows if the fit had no replicates
    df: float = np.inf  # of the covariance, in one complete data set
    draws: Array | None = None  # the replicates, which most transforms do not keep
    # If the estimates are pooled, this many last rows hold the spread between imputations.
    n_imputations: int = 0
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
        factor = np.concatenate([*(part.factor for part in parts), between])
        factor[:-m] /= np.sqrt(m)
        draws = None
        if size := min(part.n_draws for part in parts):
            # Bands need draws of this covariance. The imputations take turns to give one.
            normal = np.random.default_rng(0).standard_normal((size, m))
            draws = estimates + np.tensordot(normal, between, 1)
            for j, part in enumerate(parts):
                part_draws = part.require_draws()
                draws[j::m] += part_draws[j:size:m] - part_draws.mean(axis=0)
        return cls(estimates, factor, first.df, draws, m)

    @classmethod
    def stack(cls, parts: Sequence[Uncertainty]) -> Uncertainty:
        """Join estimates from the same draws, along a new first axis."""
        draws = [part.draws for part in parts if part.draws is not None]
        return replace(
            parts[0],
            estimates=np.stack([part.estimates for part in parts]),
            factor=np.stack([part.factor for part in parts], axis=1),
            draws=np.stack(draws, axis=1) if len(draws) == len(parts) else None,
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
        return replace(
            self,
            estimates=self.estimates[index],
            factor=self.factor[in_each_row],
            draws=None if self.draws is None else self.draws[in_each_row],
        )

    def __sub__(self, other: Uncertainty) -> Uncertainty:
        return self._derived(self.estimates - other.estimates, self.factor - other.factor)

    def mapped(self, values: Array, slopes: Array | float) -> Uncertainty:
        """Return a function of each estimate, from its values and its slopes."""
        return self._derived(values, self.factor * slopes)

    def taken_from(self, total: float) -> Uncertainty:
        """Return what the estimates leave of a total, with its replicates."""
        draws = None if self.draws is None else total - self.draws
        return replace(
            self, estimates=total - self.estimates, factor=-self.factor, draws=draws
        )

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
        return self._derived(values, self._short_factor @ gradient.T)

    def function_with(self, values: Array, gradient: Array, factor: Array) -> Uncertainty:
        """Do as :meth:`function`, for functions that the same draws also move by ``factor``."""
        return self._derived(values, self.require().factor @ gradient.T + factor)

    def linear(self, matrix: Array) -> Uncertainty:
        """Return ``matrix @ estimates``, as :meth:`function` does."""
        return self.function(matrix @ self.estimates, matrix)

    def linear_with_draws(self, matrix: Array) -> Uncertainty:
        """Return ``matrix @ estimates`` with its replicates, which a band needs."""
        estimates = matrix @ self.estimates
        draws = estimates + (self.require_draws() - self.estimates) @ matrix.T
        return replace(
            self, estimates=estimates, factor=self.factor @ matrix.T, draws=draws
        )

    def or_missing(self) -> Uncertainty:
        """Make unknown errors NaN, for tables that show the estimates regardless."""
        if self.is_known:
            return self
        return self._derived(self.estimates, np.full((1, *self.estimates.shape), np.nan))

    def _derived(self, estimates: Array, factor: Array) -> Uncertainty:
        return replace(self, estimates=estimates, factor=factor, draws=None)

    @cached_property
    def _short_factor(self) -> Array:
        within, between = self._split(self.require().factor)
        return np.concatenate([triangle(within), between])

    def _split(self, factor: Array) -> list[Array]:
        """Return the rows of the errors within imputations, and of those between them."""
        return np.split(factor, [len(factor) - self.n_imputations])

    # Errors and limits.

    @property
    def se(self) -> Array:
        """The standard errors."""
        return np.asarray(np.linalg.norm(self.require().factor, axis=0))

    @property
    def missing_share(self) -> Array:
        """The share of each variance that is due to missing data."""
        between = np.sum(self._split(self.factor)[1] ** 2, axis=0)
        total = self.se**2
        return np.asarray(between / np.where(total == 0, 1, total))

    @property
    def uses_t(self) -> bool:
        """Whether limits and p-values come from t, and not from the normal distribution."""
        return bool(self.n_imputations or np.isfinite(self.df))

    @property
    def t_df(self) -> Array | float:
        """The degrees of freedom of each estimate's limits."""
        if not self.n_imputations:
            return self.df
        return rubins_rules.degrees_of_freedom(
            self.missing_share, self.n_imputations, self.df
        )

    def covariance(self, matrix: Array | None = None) -> Array:
        """Return the covariance of the flattened estimates, or of ``matrix @`` them."""
        factor = self.require().factor.reshape(len(self.factor), -1)
        if matrix is not None:
            factor = factor @ matrix.T
        return np.asarray(factor.T @ factor)

    def limits(self, alpha: float) -> Array:
        """Return pointwise confidence limits."""
        return self.limits_at(critical_value(alpha))

    def limits_at(self, z: Array | float) -> Array:
        """Return limits at the level at which normal ones lie z standard errors out."""
        if self.rule is not None:
            return self.rule.limits_at(z)
        half_width = as_t(z, self.t_df) * self.se
        return np.array([self.estimates - half_width, self.estimates + half_width])

    @property
    def methods(self) -> Array:
        """The :class:`Method` of each estimate's limits."""
        methods = Method.PLAIN if self.rule is None else self.rule.methods
        return np.broadcast_to(methods, self.estimates.shape)

    def percentile_limits(self, alpha: float) -> Array:
        """Return limits that are quantiles of the replicates, moved out as t's are from z's."""
        z = critical_value(alpha)
        limits = np.quantile(self.require_draws(), [alpha / 2, 1 - alpha / 2], axis=0)
        return np.asarray(
            limits + (limits - self.estimates) * (as_t(z, self.t_df) / z - 1)
        )

    def band(self, alpha: float) -> Array:
        """Return limits that cover all of a vector at once."""
        draws = self.require_draws()
        # Monte Carlo error must not make the band narrower than the pointwise one.
        multiple = critical_value(alpha)
        varies = np.ptp(draws, axis=0) > 0
        if varies.any():
            multiple = max(multiple, simultaneous.critical_value(draws[:, varies], alpha))
        return self.limits_at(multiple)

    # Tests.

    @property
    def statistics(self) -> Array:
        """Each estimate over its standard error."""
        with np.errstate(all="ignore"):
            return np.asarray(self.estimates / self.se)

    @property
    def pvalues(self) -> Array:
        """The two-sided p-value that each estimate is 0."""
        if self.rule is not None:
            return inverted_pvalues(self.limits_at, self.estimates.shape)
        return two_sided_pvalues(self.statistics, self.t_df)

    def joint_test(self, matrix: Array, values: Array | float = 0.0) -> HypothesisTest:
        """Test ``matrix @ estimates == values``, less any constraints that cannot vary."""
        gaps = matrix @ self.estimates - values
        factor = self.require().factor @ matrix.T
        within, between = self._split(factor)
        tested = np.delete(np.arange(len(matrix)), dependent_columns(within))
        if not (k := len(tested)):
            return quadratic_test(0.0, 0)
        if self.n_imputations and k == 1:  # the square of its t test
            (j,) = tested
            one = self._derived(gaps[j], factor[:, j])
            return f_test(float(one.statistics**2), 1, float(one.t_df))
        root = triangle(within[:, tested]).T
        whitened = np.linalg.solve(root, gaps[tested])
        statistic = float(whitened @ whitened)
        if self.n_imputations:
            increase = np.sum(np.linalg.solve(root, between[:, tested].T) ** 2) / k
            return rubins_rules.wald_test(
                statistic, increase, k, self.n_imputations, self.df
            )
        return quadratic_test(statistic, k, self.df)

    def zero_test(self) -> HypothesisTest:
        """Test that (cells, d) estimates are 0 in every cell."""
        every = np.eye(self.estimates.shape[1])
        # Under t, each cell counts by its own p-value.
        tests = [self[j].joint_test(every) for j in range(len(self.estimates))]
        largest = np.sqrt(np.max([test.chi2 for test in tests]))
        return resampled_test(
            largest, simultaneous.largest_distances(self.require_draws())
        )

    def constancy_test(self) -> HypothesisTest:
        """Test each cell of (cells, d) estimates against their precision-weighted mean."""
        draws = self.require_draws()
        shares = simultaneous.precision_shares(self.factor)
        gaps = replace(
            self,
            estimates=self.estimates - shares @ self.estimates,
            factor=self.factor - (shares @ self.factor)[:, None],
            draws=draws - (shares @ draws)[:, None],
        )
        varies = (gaps.se > NO_VARIATION * self.se).any(axis=1)
        return (
            gaps[varies].zero_test() if varies.any() else HypothesisTest(0.0, 1.0, None)
        )
