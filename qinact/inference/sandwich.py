"""What corrects a fit's errors for few clusters or a thin tail, and how far a contrast needs it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qinact.common.doubts import Doubt, tell
from qinact.common.linalg import Array
from qinact.inference.freedom import Freedom
from qinact.inference.hypotheses import HypothesisTest
from qinact.inference.score_profiles import MOST_CONTRASTS, Profile, Scores

# By default, a contrast is corrected in full up to the first of these degrees of freedom, and not
# at all from the second. In between the correction fades, so that no result jumps.
FADE = (40, 80)
# A survey's own degrees of freedom serve until a contrast has under this share of them, since a
# PSU that moves an estimate also raises its standard error.
SURVEY_SHARE = 0.5
# The fit passes through a cluster that alone informs some direction, which hides that part of a
# variance. No limits are given if one such cluster has the first share, or all have the second.
LONE_SHARES = (0.05, 0.3)
NO_SCORES = Doubt(
    "no score test",
    "",
    "A contrast that would have the score test has t limits and a Wald test instead, which can "
    f"differ. Score tests need the fit's data, and at most {MOST_CONTRASTS} contrasts in one call.",
)


def shortfall_of(reciprocals: Array | float, df: float, caution: float) -> Array:
    """Return how far clusters fall short of what plain limits assume, as a reciprocal."""
    return np.asarray(caution * np.maximum(reciprocals - 1 / (SURVEY_SHARE * df), 0))


class Need(NamedTuple):
    """How some contrasts are to be corrected."""

    shares: Array  # of the way from the plain method to the small-sample one
    reciprocals: Array  # what that adds to 1 over the degrees of freedom
    hidden: Array  # the share of the variance that no cluster shows; 1 if it is too much


@dataclass(frozen=True, eq=False, kw_only=True)
class Sandwich:
    """The leverages of one fit, summed over its clusters or its subjects.

    Its matrices are in coordinates in which the Hessian is the identity.
    """

    transform: Array  # from those coordinates to the coefficients
    # Either a factor of the CR2 covariance, or else what multiplies that of the replicates.
    root: Array
    is_exact: bool
    of_clusters: Freedom | None
    of_tail: Freedom | None
    lone: Array  # rows: the directions that one cluster alone informs
    lone_clusters: Array  # which of them share a cluster
    caution: float  # how many times the clusters' reciprocal counts, toward a correction
    least_share: float  # 1 if the user asked for the correction, needed or not

    def corrected(self, factor: Array) -> Array:
        """Return the corrected factor whose rows are nearest to the plain ones.

        So it still goes with whatever else the same draws move.
        """
        plain = np.linalg.solve(self.transform, np.nan_to_num(factor).T).T
        if self.is_exact:
            left, _, right = np.linalg.svd(plain @ self.root.T, full_matrices=False)
            plain = left @ right
        corrected = plain @ self.root @ self.transform.T
        # What never varied, or has no estimate, stays so.
        return np.where(np.abs(factor).max(axis=0) > 0, corrected, factor)

    def need(self, contrasts: Array, df: float) -> Need:
        """Judge each of (k, m) contrasts, whose plain limits have ``df`` degrees of freedom."""
        is_known = np.isfinite(contrasts).all(axis=0)  # the log of 0 has no gradient
        contrasts = self.transform.T @ np.where(is_known, contrasts, 0)
        lengths = np.linalg.norm(contrasts, axis=0)
        contrasts = contrasts / np.where(lengths > 0, lengths, 1)
        clusters, tail = (
            np.zeros(len(lengths)) if each is None else each.of_each(contrasts)
            for each in (self.of_clusters, self.of_tail)
        )
        by_cluster = np.zeros((self.lone_clusters.max(initial=0) + 1, len(lengths)))
        np.add.at(by_cluster, self.lone_clusters, (self.lone @ contrasts) ** 2)
        of_one, of_all = LONE_SHARES
        hidden = by_cluster.sum(axis=0)
        hidden[(by_cluster.max(axis=0) > of_one) | (hidden > of_all)] = 1
        return self._need(clusters, tail, hidden, df, 1)

    def joint_need(self, contrasts: Array, df: float) -> Need:
        """Judge the test that (k, m) independent contrasts are all 0."""
        contrasts = self.transform.T @ contrasts
        contrasts = contrasts / np.linalg.norm(contrasts, axis=0)
        basis = np.linalg.qr(contrasts)[0]
        clusters, tail = (
            0.0 if each is None else each.of_all(contrasts)
            for each in (self.of_clusters, self.of_tail)
        )
        hidden = np.linalg.svd(self.lone @ basis, compute_uv=False).max(initial=0) ** 2
        hidden = np.array(hidden > LONE_SHARES[1], float)
        return self._need(np.array(clusters), np.array(tail), hidden, df, basis.shape[1])

    def score_df(self, contrasts: Array, df: float) -> float:
        """Return the degrees of freedom of their score test: 0 if they rest on one cluster.

        A score's variance is taken about the null, so it needs no t, except in a survey. There it
        is taken about each stratum's mean, and is as noisy as the sandwich.
        """
        of_clusters = replace(self, of_tail=None)
        judge = of_clusters.need if contrasts.shape[1] == 1 else of_clusters.joint_need
        _, reciprocal, hidden = (float(np.max(each)) for each in judge(contrasts, df))
        if hidden == 1:
            return 0.0
        return df if np.isinf(df) or not reciprocal else max(1 / (1 / df + reciprocal), 1)

    def _need(
        self, clusters: Array, tail: Array, hidden: Array, df: float, n_constraints: int
    ) -> Need:
        shortfall = shortfall_of(clusters, df, self.caution) + tail
        # A noisy covariance does more harm to a test of more constraints.
        shortfall *= (n_constraints + 1) / 2
        shares = np.interp(shortfall, [1 / FADE[1], 1 / FADE[0]], [0, 1])
        shares = np.where(hidden == 1, 1.0, np.maximum(shares, self.least_share))
        added = np.minimum(np.maximum(clusters - 1 / df, 0) + tail, 1)
        return Need(shares, shares * added, hidden)


class Source(NamedTuple):
    """One fit that some estimates come from."""

    sandwich: Sandwich
    scores: Scores | None  # if it is of a quantile
    gradient: Array  # of the estimates in its coefficients, along the first axis


@dataclass(frozen=True, eq=False)
class Correction:
    """What an ``Uncertainty`` carries along, so that any contrast of it can be corrected."""

    factor: Array  # with the same rows as the plain one
    sources: tuple[Source, ...]  # one for each imputation

    def moved(self, move: Callable[[Array], Array]) -> Correction:
        """Follow a linear map of the estimates, which ``move`` applies to each row."""
        sources = (each._replace(gradient=move(each.gradient)) for each in self.sources)
        return Correction(move(self.factor), tuple(sources))

    @classmethod
    def combined(
        cls,
        parts: Sequence[Correction | None],
        plain: Sequence[Array],
        combine: Callable[[list[Array]], Array],
    ) -> Correction | None:
        """Follow a linear map of estimates from one fit. Some may rest on none of it."""
        if (first := next(filter(None, parts), None)) is None:
            return None

        def gradient(j: int, part: Correction | None, factor: Array) -> Array:
            if part is None:
                return np.zeros((len(first.sources[j].gradient), *factor.shape[1:]))
            return part.sources[j].gradient

        pairs = list(zip(parts, plain, strict=True))
        sources = (
            source._replace(gradient=combine([gradient(j, *pair) for pair in pairs]))
            for j, source in enumerate(first.sources)
        )
        factors = [factor if part is None else part.factor for part, factor in pairs]
        return cls(combine(factors), tuple(sources))

    def without_scores(self) -> Correction:
        """Return the correction that gives t limits alone."""
        return replace(self, sources=tuple(s._replace(scores=None) for s in self.sources))

    def need(self, df: float) -> Need:
        """Judge each estimate. Imputations are averaged."""
        shape = self.factor.shape[1:]
        each = [
            sandwich.need(gradient.reshape(len(gradient), -1), df)
            for sandwich, _, gradient in self.sources
        ]
        return Need(*(values.reshape(shape) for values in _averaged(each)))

    def joint_need(self, df: float) -> Need:
        """Judge the test that a vector of independent estimates is 0."""
        return _averaged([s.sandwich.joint_need(s.gradient, df) for s in self.sources])

    def profiles(
        self, estimates: Array, wanted: Array
    ) -> dict[tuple[int, ...], list[Profile]]:
        """Return each imputation's profile, for those of the wanted estimates that have one."""
        wanted = wanted & self.are_contrasts(estimates)
        if not wanted.any():
            return {}
        by_imputation = [
            scores.profiles_of(gradient[:, wanted].T)
            for _, scores, gradient in self.sources
            if scores is not None
        ]
        found = zip(map(tuple, np.argwhere(wanted)), *by_imputation, strict=True)
        known = {index: each for index, *each in found if all(each)}
        if len(known) < wanted.sum():
            tell([NO_SCORES])
        return known

    def score_test(self, estimates: Array, values: Array) -> HypothesisTest | None:
        """Test values of one fit's independent estimates by their scores, if that can be done."""
        ((_, scores, gradient),) = self.sources
        if scores is None or not self.are_contrasts(estimates).all():
            return None
        if (test := scores.joint_test(gradient.T, values)) is None:
            tell([NO_SCORES])
        return test

    def are_contrasts(self, estimates: Array) -> Array:
        """Mark the estimates that are linear in a quantile's coefficients, for a score test."""
        if any(each.scores is None for each in self.sources):
            return np.zeros(estimates.shape, bool)
        terms = np.array(
            [s.gradient.T * s.scores.params for s in self.sources if s.scores is not None]
        ).T
        sizes = np.abs(terms).sum(axis=0).mean(axis=-1)
        gaps = np.abs(terms.sum(axis=0).mean(axis=-1) - estimates)
        return np.asarray(
            (gaps <= 1e-9 * sizes + 1e-13) & self.sources[0].gradient.any(axis=0)
        )


def _averaged(each: list[Need]) -> Need:
    shares, reciprocals, hidden = np.mean(each, axis=0)
    is_hidden = np.max([need.hidden for need in each], axis=0) == 1
    return Need(
        np.where(is_hidden, 1, shares), reciprocals, np.where(is_hidden, 1, hidden)
    )
