"""The kinds of subject that must each be observed throughout the window."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.subjects import Subjects
from qinact.inputs.formula.covariates import Covariate, crossed_factors
from qinact.inputs.formula.dummies import as_factors
from qinact.inputs.formula.terms import terms_of
from qinact.study import Study

# Covariates are crossed only if that makes no more subgroups than this.
MOST_CROSSED = 1000
# Pairs of covariates are looked at if there are no more covariates than this.
MOST_PAIRED = 6
# The same, when they are only counted.
MOST_COUNTED = 12
TAIL_PERCENTS = (10, 5, 2, 1)
# A tail is short if it reaches less far than this on average, in standard deviations.
SHORT_TAIL = 0.1
INNER_FIFTHS = ("second", "middle", "fourth")


class Subgroups(NamedTuple):
    """Subgroups that do not overlap: a factor's levels, or some fifths of a number."""

    variables: tuple[str, ...]  # none for the strata of the weights
    names: list[str]
    codes: Array  # of each subject, and len(names) for one who is in none


class Kinds:
    """A sample's subgroups: the strata of its weights, and what varies within them."""

    def __init__(self, study: Study, subjects: Subjects, labels: list[str]) -> None:
        self.subjects = subjects
        # Without strata, the whole sample is one subgroup, which has no name.
        self.strata = Subgroups((), labels or [""], subjects.strata)
        as_written = self.varying(study.design_covariates)
        self.covariates = as_factors(as_written, subjects.rows)
        self._factors = {c.name: c for c in as_written if c.levels is not None}
        self._interactions = crossed_factors(study.design)
        self._splines = [t.titles for t in terms_of(study.design) if t.is_basis]

    def varying(self, covariates: Sequence[Covariate]) -> list[Covariate]:
        """Keep the covariates that differ within some stratum."""
        s = self.subjects
        member = np.empty(len(self.strata.names), np.intp)
        member[s.strata] = s.rows
        fellow = member[s.strata]
        return [c for c in covariates if (c.values[s.rows] != c.values[fellow]).any()]

    def has_flexible_term(self, variables: tuple[str, ...]) -> bool:
        """Say whether the design has these covariates' interaction, or one's spline or levels."""
        factors = [[c.name] for c in self.covariates if c.levels is not None]
        terms = self._interactions if len(variables) > 1 else self._splines + factors
        return any(set(variables) <= set(term) for term in terms)

    def of_design(self, inside: Array) -> Iterator[Subgroups]:
        """Yield each covariate's subgroups, then the cells of each interaction of factors.

        ``inside`` marks the subjects who are cut into a number's fifths.
        """
        for covariate in self.covariates:
            yield self.of(covariate, inside)
            if covariate.levels is None:
                yield from self._inner_fifths(covariate, inside)
        for names in self._interactions:
            factors = (self._factors[name] for name in names if name in self._factors)
            parts = [self.of(factor, inside) for factor in factors]
            if len(parts) > 1:
                yield from _crossed(parts)

    def of_pairs(self, inside: Array, most: int = MOST_PAIRED) -> Iterator[Subgroups]:
        """Yield the subgroups of every two covariates, if there are few."""
        if len(self.covariates) <= most:
            singles = [self.of(covariate, inside) for covariate in self.covariates]
            for pair in combinations(singles, 2):
                yield from _crossed(pair)

    def corners(self, inside: Array) -> Iterator[Subgroups]:
        """Yield the tails of each number, and the subgroups of pairs, which may well be small."""
        for covariate in self.covariates:
            if covariate.levels is None:
                yield from self._tails(covariate, inside)
        yield from self.of_pairs(inside, MOST_COUNTED)

    def of(self, covariate: Covariate, inside: Array) -> Subgroups:
        """Return a factor's levels, or the outer fifths of a number."""
        name = covariate.name
        values = covariate.values[self.subjects.rows]
        if covariate.levels is not None:
            names = covariate.level_names()
            return Subgroups((name,), names, np.where(values < 0, len(names), values))
        low, high = np.quantile(values[inside], [0.2, 0.8], overwrite_input=True)
        # Where most values are the same, an end is whatever lies beyond them.
        is_low = values <= low if low < high else values < low
        is_high = values >= high if low < high else values > high
        names = [f"the lowest fifth of {name}", f"the highest fifth of {name}"]
        codes = np.where(is_low, np.int8(0), np.where(is_high, np.int8(1), np.int8(2)))
        return Subgroups((name,), names, codes)

    def _tails(self, number: Covariate, inside: Array) -> Iterator[Subgroups]:
        """Yield a number's tails, but for those so short that their neighbours can stand in."""
        values = number.values[self.subjects.rows].astype(float)
        least = SHORT_TAIL * values[inside].std()
        for end, signed in [("lowest", -values), ("highest", values)]:
            counted = signed[inside]
            cuts = np.percentile(
                counted, [100 - p for p in TAIL_PERCENTS], method="lower"
            )
            for percent, cut in zip(TAIL_PERCENTS, cuts, strict=True):
                beyond = counted[counted > cut] - cut
                if len(beyond) and beyond.mean() > least:
                    names = [f"the {end} {percent}% of {number.name}"]
                    yield Subgroups((number.name,), names, (signed <= cut).view(np.int8))

    def _inner_fifths(self, number: Covariate, inside: Array) -> Iterator[Subgroups]:
        """Yield the other fifths, one by one. Each keeps its ties, so that none is small."""
        values = number.values[self.subjects.rows]
        cuts = np.quantile(values[inside], [0.2, 0.4, 0.6, 0.8], method="lower")
        for place, (low, high) in zip(INNER_FIFTHS, pairwise(cuts), strict=True):
            is_outside = (values < low) | (values > high)
            names = [f"the {place} fifth of {number.name}"]
            yield Subgroups((number.name,), names, is_outside.view(np.int8))


def _crossed(parts: Sequence[Subgroups]) -> Iterator[Subgroups]:
    """Yield the combinations of several covariates' subgroups, unless they are too many."""
    if prod(len(part.names) for part in parts) > MOST_CROSSED:
        return
    variables, names, codes = parts[0]
    for part in parts[1:]:
        is_in_none = (codes == len(names)) | (part.codes == len(part.names))
        variables += part.variables
        names = [f"{first} and {second}" for first in names for second in part.names]
        codes = codes.astype(np.intp) * len(part.names) + part.codes
        codes = np.where(is_in_none, len(names), codes)
    yield Subgroups(variables, names, codes)
