"""The measures of a table by group, each with its limits and its contrasts.

Frames, tables and plots loop over these. To add one, list it in :func:`measures_of`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinact.common.linalg import Array
from qinact.estimation.groups.figures import Figures
from qinact.inference import bounded
from qinact.inference.contrasts import Contrast
from qinact.inference.sandwich import Sandwich
from qinact.inference.uncertainty import Uncertainty
from qinact.records import GroupEstimate, extended

# A share this near to 1 is 1.
ROUNDING = 1e-12
# By default, limits are corrected in full up to the first number of effective events, and not at
# all from the second. In between the correction fades, so that no result jumps. Plain limits of a
# contrast need more, since the errors of unlike groups don't cancel their skew.
OWN_EVENTS = (5, 10)
CONTRAST_EVENTS = (20, 30)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure:
    """One figure for each group, from 0 to ``most``."""

    name: str  # in frames
    title: str  # in tables
    is_time: bool
    most: float
    each: Sequence[Uncertainty]  # the figures in each imputation, or in the only data
    is_in_frames: bool = True  # without being asked for

    @cached_property
    def figures(self) -> Uncertainty:
        """The estimates with their standard errors, which are NaN without replicates."""
        return Uncertainty.pool(self.each).or_missing()

    def by_group(self) -> Uncertainty:
        """Return the figures with their limits."""
        return bounded.on_logit_scale(self.figures, self.most)

    def gaps(self, groups: list[int], reference: int) -> Uncertainty:
        """Return some groups' differences from another, with their replicates and plain limits."""
        return self.figures[groups] - self.figures[[reference]]

    def against(self, groups: list[int], reference: int) -> Contrast:
        """Compare some groups with another. Ratios pool as logs."""
        logs = Uncertainty.pool([each.or_missing().log() for each in self.each])
        with np.errstate(invalid="ignore"):  # the log of 0, less the log of 0
            log_ratio = logs[groups] - logs[[reference]]
        return Contrast(self.gaps(groups, reference), log_ratio)


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantile(Measure):
    """A quantile among those with the event. One time cannot vary, so it has no limits."""

    is_single: Array

    def by_group(self) -> Uncertainty:
        """See :class:`Measure`."""
        return bounded.withheld(super().by_group(), self.is_single)

    def against(self, groups: list[int], reference: int) -> Contrast:
        """See :class:`Measure`."""
        difference, log_ratio = super().against(groups, reference)
        assert log_ratio is not None
        is_single = self.is_single[groups] | self.is_single[reference]
        return Contrast(
            bounded.withheld(difference, is_single),
            bounded.withheld(log_ratio, is_single),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Average(Measure):
    """A mean over everyone, whose limits allow for an outcome that nobody had."""

    sizes: Array  # the range, over the most that one more event could move the figure
    events: Array  # the effective number of whichever outcome is scarce
    small_sample: bool | None

    def corrected(self, groups: Any, df: Array | float) -> Uncertainty:
        """Return some groups' figures, with small-sample limits."""
        figures, sizes = self.figures[groups], self.sizes[groups]
        return bounded.with_unseen(
            figures, self.most, sizes, df, is_proportion=not self.is_time
        )

    def corrected_pair(self, groups: list[int], reference: int) -> list[Uncertainty]:
        """Return both sides of some contrasts. With few clusters, both have the contrast's t."""
        sides = [groups, [reference] * len(groups)]
        first, second = (self.figures[side] for side in sides)
        is_shared = first.corrected_shares + second.corrected_shares > 0
        df = (
            np.where(is_shared, (first - second).t_df, each.t_df)
            for each in (first, second)
        )
        return list(map(self.corrected, sides, df))

    def correction(self, groups: list[int], reference: int) -> Array:
        """Return how far some contrasts are corrected: as far as their scarcer group needs."""
        fewer = np.minimum(self.events[groups], self.events[reference])
        return self._correction(fewer, CONTRAST_EVENTS)

    def _correction(self, events: Array, bounds: tuple[int, int]) -> Array:
        if self.small_sample is None:
            return np.asarray(np.interp(events, bounds, [1, 0]))
        return np.full(len(events), float(self.small_sample))

    def by_group(self) -> Uncertainty:
        """See :class:`Measure`."""
        events = self.events
        if not self.is_time:
            # Where few are followed to t0, one of them soon outweighs a risk's standard error, so
            # the correction must set in before that. This never binds for a plain proportion.
            events = np.minimum(events, 2 * (self.figures.se * self.sizes) ** 2)
        shares = self._correction(events, OWN_EVENTS)
        return bounded.blended(
            super().by_group(), self.corrected(slice(None), self.figures.t_df), shares
        )

    def against(self, groups: list[int], reference: int) -> Contrast:
        """See :class:`Measure`."""
        difference, log_ratio = super().against(groups, reference)
        assert log_ratio is not None
        first, second = self.corrected_pair(groups, reference)
        shares = self.correction(groups, reference)
        return Contrast(
            bounded.blended(difference, bounded.difference(first, second), shares),
            bounded.blended(log_ratio, bounded.log_ratio(first, second), shares),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Excess(Measure):
    """An observed figure less the expected one. Its limits combine theirs."""

    observed: Average
    expected: Measure

    def by_group(self) -> Uncertainty:
        """See :class:`Measure`."""
        if self.observed.small_sample is False:
            return self.figures
        return bounded.difference(
            self.observed.by_group(), self.expected.figures, self._unseen
        )

    def against(self, groups: list[int], reference: int) -> Contrast:
        """See :class:`Measure`."""
        observed = self.observed
        first, second = observed.corrected_pair(groups, reference)
        corrected = bounded.difference(
            bounded.difference(first, second),
            self.expected.against(groups, reference).difference,
            np.hypot(self._unseen[groups], self._unseen[reference]),
        )
        plain = self.gaps(groups, reference)
        shares = observed.correction(groups, reference)
        return Contrast(bounded.blended(plain, corrected, shares), None)

    @property
    def _unseen(self) -> Array:
        """The errors that allow for one subject whose fate defies the life table.

        The more of the variance the expected figures take off, the more the rest hangs on a few
        such subjects, and a small group may have none.
        """
        whole = self.observed.figures.se
        removed = 1 - (self.figures.se / np.where(whole > 0, whole, np.inf)) ** 2
        of_one = self.most / self.observed.sizes
        return np.asarray(of_one * np.sqrt(removed.clip(0) * (whole > 0)))


def measures_of(fit: GroupEstimate, has_competing: bool = False) -> dict[str, Measure]:
    """Return a record's measures by name, in the order of a table."""
    observed = observed_measures(fit)
    found = [observed.risk, observed.mean]
    if not (fit.is_one_cause or has_competing):
        found.append(_time_lived(observed.mean))
    found += observed.quantiles
    if fit.expected is not None:
        expected = _named(
            fit, [_parts(each.expected, each.expected_sandwiches) for each in fit.each]
        )
        found += [
            replace(each, name=f"expected_{each.name}", title=f"expected {each.title}")
            for each in expected.listed()
        ]
        found += [
            _excess(observed.risk, expected.risk),
            _excess(observed.mean, expected.mean),
        ]
    return {measure.name: measure for measure in found}


def observed_measures(fit: GroupEstimate) -> Figures:
    """Return the risk, the mean and the quantiles, with what their limits rest on."""
    named = _named(fit, [_parts(each.uncertainty, each.sandwiches) for each in fit.each])
    # Without replicates there are no limits to correct.
    small_sample = fit.small_sample if fit.uncertainty.is_known else False
    counts = named.risk.figures.estimates, fit.n_events
    return Figures(
        as_average(named.risk, fit.risk_sizes, *counts, small_sample),
        as_average(named.mean, fit.mean_sizes, *counts, small_sample),
        [extended(q, Quantile, is_single=fit.n_events == 1) for q in named.quantiles],
    )


def as_average(
    measure: Measure,
    sizes: Array,
    risks: Array,
    n_events: Array,
    small_sample: bool | None,
) -> Average:
    """Give a risk or a mean what its small-sample limits rest on."""
    # A risk also rests on those who are free of the event. A mean needs only enough subjects.
    at_most = sizes / 2 if measure.is_time else (1 - risks) * sizes
    events = np.min([risks * sizes, n_events, at_most], axis=0)
    return extended(
        measure, Average, sizes=sizes, events=events, small_sample=small_sample
    )


def _parts(figures: Uncertainty, sandwiches: list[Sandwich | None] | None) -> Figures:
    """Split one data set's figures by measure, and give each its correction."""
    risk, mean, quantiles = Figures.of(figures)
    each = [
        _snapped(risk),
        mean,
        *(quantiles[:, j] for j in range(quantiles.estimates.shape[1])),
    ]
    if sandwiches is not None:
        each = list(map(Uncertainty.corrected, each, sandwiches))
    risk, mean, *quantiles = each
    return Figures(risk, mean, quantiles)


def _named(fit: GroupEstimate, each: list[Figures]) -> Figures:
    """Name a record's observed figures, or its expected ones, from each imputation's."""
    risks = [figures.risk for figures in each]
    in_time: dict[str, Any] = {"is_time": True, "most": fit.t0 - fit.start}
    means = [figures.mean for figures in each]
    quantiles = [
        Measure(
            name=f"q{q}",
            title="median time lost, if event" if q == 0.5 else f"quantile {q}, if event",
            each=[figures.quantiles[j] for figures in each],
            **in_time,
        )
        for j, q in enumerate(fit.quantiles)
    ]
    return Figures(
        Measure(name="risk", title="risk", is_time=False, most=1, each=risks),
        Measure(name="mean", title="mean time lost", each=means, **in_time),
        quantiles,
    )


def _snapped(risks: Uncertainty) -> Uncertainty:
    """Take the rounding out of risks of 1, where it would pass for a standard error."""
    is_one = risks.estimates > 1 - ROUNDING
    estimates = np.where(is_one, 1, risks.estimates)
    return replace(risks, estimates=estimates, factor=np.where(is_one, 0, risks.factor))


def _time_lived(mean: Average) -> Average:
    """Return the restricted mean survival time: the window, less the mean time lost."""
    return replace(
        mean,
        name="rmst",
        title="restricted mean survival time",
        each=[each.taken_from(mean.most) for each in mean.each],
        is_in_frames=False,
    )


def _excess(observed: Average, expected: Measure) -> Excess:
    # The observed figures hold most of the variance, so their correction alone serves.
    expected = replace(expected, each=[each.plain() for each in expected.each])
    return Excess(
        name=f"excess_{observed.name}",
        title=f"excess {observed.title}",
        is_time=observed.is_time,
        most=observed.most,
        each=[a - b for a, b in zip(observed.each, expected.each, strict=True)],
        observed=observed,
        expected=expected,
    )
