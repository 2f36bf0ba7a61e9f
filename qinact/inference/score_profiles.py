"""The score test of a contrast at values on either side of its estimate, which gives its limits."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from qinact.common.linalg import Array
from qinact.inference.hypotheses import HypothesisTest, as_t, as_z, inverted_pvalues
from qinact.inference.rubins_rules import degrees_of_freedom

# Contrasts are the same if they differ by no more than this share.
SAME = 1e-8
# Each takes about as long as 30 replicates. A call that has more gets no profiles.
MOST_CONTRASTS = 200
SIGNS = np.array([-1, 1])


class Side(NamedTuple):
    """The normal statistics of the values at some distances from an estimate. Both rise from 0."""

    distances: Array
    statistics: Array

    def margin(self, z: float) -> float:
        """Return the distance at which the statistic passes z. It may never do so."""
        j = int(self.statistics.searchsorted(z, "right"))
        if j == len(self.statistics):
            return np.inf
        around = slice(j - 1, j + 1)
        return float(np.interp(z, self.statistics[around], self.distances[around]))


class Profile(NamedTuple):
    """The tests of the values below an estimate, and of those above it."""

    below: Side
    above: Side

    def margins(self, z: float) -> Array:
        """Return how far the limits lie below the estimate, and above it."""
        return np.array([side.margin(z) for side in self])

    def statistic(self, gap: float) -> float:
        """Return the statistic of the value that lies this far below the estimate."""
        side = self.below if gap > 0 else self.above
        return float(np.sign(gap) * np.interp(abs(gap), *side))

    def times(self, multiple: float) -> Profile:
        """Return the profile of a multiple of the contrast."""
        sides = [Side(abs(multiple) * far, statistics) for far, statistics in self]
        return Profile(*(sides if multiple > 0 else sides[::-1]))

    def blended(self, share: float, se: float, df: float) -> Profile:
        """Go this share of the way from the Wald statistics of a standard error to these."""
        if share == 1 or not se:
            return self
        return Profile(
            *(
                Side(far, share * statistics + (1 - share) * as_z(far / se, df))
                for far, statistics in self
            )
        )


class PooledProfile(NamedTuple):
    """The imputations' profiles. On each side, their margins pool as errors do by Rubin's rules."""

    each: list[Profile]
    between: float  # the variance that missing data adds
    n_imputations: int

    def margins(self, z: float) -> Array:
        """See :class:`Profile`."""
        z = max(z, 1e-9)
        total = (
            np.mean([(one.margins(z) / z) ** 2 for one in self.each], axis=0)
            + self.between
        )
        share = self.between / np.where(total > 0, total, 1)
        df = degrees_of_freedom(share, self.n_imputations, np.inf)
        return np.asarray(as_t(z, df) * np.sqrt(total))

    def statistic(self, gap: float) -> float:
        """See :class:`Profile`."""
        pvalue = inverted_pvalues(lambda z: gap + SIGNS * self.margins(float(z)), ())
        return float(np.sign(gap) * -special.ndtri(pvalue / 2))


class Tester(Protocol):
    """What runs score tests on a fit's data. Contrasts of the coefficients are rows."""

    def profiles(self, contrasts: Array) -> list[Profile]:
        """Return each one's profile."""

    def joint_test(self, contrasts: Array, values: Array) -> HypothesisTest:
        """Test that all have these values."""


@dataclass(eq=False)
class Scores:
    """A quantile fit's score tests. Each is run when it is first asked for, and then kept.

    Once the data is removed there is no ``tester``, and only those that were kept are known.
    """

    params: Array
    units: Array  # a rough error of each coefficient, so that no unit decides what is the same
    profiles: list[tuple[Array, Profile]] = field(default_factory=list)
    tests: list[tuple[Array, HypothesisTest]] = field(default_factory=list)
    tester: Tester | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.without_data())

    def __deepcopy__(self, memo: dict[int, Any]) -> Scores:
        return self  # no test ever changes, and a copy must keep its tester

    def without_data(self) -> Scores:
        """Return what is known so far."""
        return replace(
            self, profiles=list(self.profiles), tests=list(self.tests), tester=None
        )

    def profiles_of(self, contrasts: Array) -> list[Profile | None]:
        """Return the profile of each row, if it can be had."""
        scaled = contrasts * self.units
        # The first large entry sets the sign. The largest could change with rounding.
        is_large = np.abs(scaled) > 0.3 * np.abs(scaled).max(axis=1, keepdims=True)
        first = scaled[np.arange(len(scaled)), is_large.argmax(axis=1)]
        multiples = np.sign(first) * np.linalg.norm(scaled, axis=1)
        directions = scaled / multiples[:, None]

        distinct: list[Array] = []
        which = np.full(len(directions), -1)
        while (which < 0).any():
            if len(distinct) == MOST_CONTRASTS:
                return [None] * len(contrasts)
            distinct.append(directions[which.argmin()])
            which[np.abs(directions - distinct[-1]).max(axis=1) < SAME] = (
                len(distinct) - 1
            )
        new = [each for each in distinct if _find(self.profiles, each) is None]
        if new and self.tester is not None:
            found = self.tester.profiles(np.array(new) / self.units)
            self.profiles += zip(new, found, strict=True)
        known = [_find(self.profiles, each) for each in distinct]
        return [
            known[j] and known[j].times(multiple)
            for j, multiple in zip(which, multiples, strict=True)
        ]

    def joint_test(self, contrasts: Array, values: Array) -> HypothesisTest | None:
        """Test that some independent rows have these values, if that can be done."""
        if values.any():  # no table shows such a test, so it is not kept
            return self.tester.joint_test(contrasts, values) if self.tester else None
        basis = np.linalg.qr((contrasts * self.units).T)[0]
        span = basis @ basis.T
        if _find(self.tests, span) is None and self.tester is not None:
            self.tests.append((span, self.tester.joint_test(contrasts, values)))
        return _find(self.tests, span)


def _find(known: list[tuple[Array, Any]], key: Array) -> Any:
    return next((value for each, value in known if np.abs(each - key).max() < SAME), None)
