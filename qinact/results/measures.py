"""The measures of a table by group, each with its limits and its contrasts.

Frames, tables and plots loop over these. To add one, list it in :func:`measures_of`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qinact.estimation.group_figures import Figures
from qinact.inference import bounded
from qinact.inference.uncertainty import Uncertainty
from qinact.linalg import Array
from qinact.records import GroupEstimate

# A share this near to 1 is 1.
ROUNDING = 1e-12


class Contrast(NamedTuple):
    """Some groups against a reference."""

    difference: Uncertainty
    log_ratio: Uncertainty | None  # figures that may be 0 or less have none

    def pvalues(self) -> Array:
        """Test the ratio, or the difference if there is none."""
        tested = self.difference if self.log_ratio is None else self.log_ratio
        if tested.rule is not None:
            return tested.pvalues
        # Groups whose figures cannot vary differ for certain, or not at all.
        return np.where(self.difference.se == 0, np.nan, tested.pvalues)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure:
    """One figure for each group, from 0 to ``most``."""

    name: str  # in frames
    title: str  # in tables
    is_time: bool
    most: float
    each: Sequence[
        Uncertainty
    ]  # the figures in each imputation, of which there may be one
    is_in_frames: bool = True  # without being asked for

    @cached_property
    def figures(self) -> Uncertainty:
        """The estimates with their standard errors, which are NaN without replicates."""
        return Uncertainty.pool(self.each).or_missing()

    def own(self) -> Uncertainty:
        """Return the figures with their limits."""
        return bounded.on_logit_scale(self.figures, self.most)

    def against(self, groups: list[int], reference: int) -> Contrast:
        """Compare some groups with another. Ratios pool as logs."""
        logs = Uncertainty.pool([each.or_missing().log() for each in self.each])
        with np.errstate(invalid="ignore"):  # the log of 0, less the log of 0
            log_ratio = logs[groups] - logs[[reference]]
        return Contrast(self.figures[groups] - self.figures[[reference]], log_ratio)


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantile(Measure):
    """A quantile among those with the event. One time cannot vary, so it has no limits."""

    is_single: Array

    def own(self) -> Uncertainty:
        """See :class:`Measure`."""
        return bounded.withheld(super().own(), self.is_single)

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
    # How far each group's own limits are corrected, from 0 to 1, and how far its contrasts'.
    own_correction: Array
    contrast_correction: Array
    has_floor: bool = False

    def corrected(self, groups: Any) -> Uncertainty:
        """Return some groups' figures, with limits that are corrected in full."""
        return bounded.with_unseen(self.figures[groups], self.most, self.sizes[groups])

    def correction(self, groups: list[int], reference: int) -> Array:
        """Return how far some contrasts are corrected: as far as their scarcer group needs."""
        needs = self.contrast_correction
        return np.asarray(np.maximum(needs[groups], needs[reference]))

    def own(self) -> Uncertainty:
        """See :class:`Measure`."""
        plain = super().own()
        if self.has_floor:
            plain = self._floored(plain)
        return bounded.blended(plain, self.corrected(slice(None)), self.own_correction)

    def _floored(self, plain: Uncertainty) -> Uncertainty:
        """Keep limits as far off as they would be for an outcome that nobody had."""
        zeros = np.zeros(len(self.sizes))
        none = Uncertainty(zeros, zeros[None], plain.df)
        risk = plain.estimates

        def rule(z: Array | float) -> Array:
            _, unseen = bounded.with_unseen(none, 1, self.sizes).limits_at(z)
            lower, upper = plain.limits_at(z)
            lower = np.minimum(lower, risk * (1 - unseen))
            return np.array([lower, np.maximum(upper, risk + (1 - risk) * unseen)])

        return plain.with_limits(rule)

    def against(self, groups: list[int], reference: int) -> Contrast:
        """See :class:`Measure`."""
        difference, log_ratio = super().against(groups, reference)
        assert log_ratio is not None
        first, second = self.corrected(groups), self.corrected([reference])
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

    def own(self) -> Uncertainty:
        """See :class:`Measure`."""
        return bounded.difference(
            self.observed.own(), self.expected.figures, self._unseen
        )

    def against(self, groups: list[int], reference: int) -> Contrast:
        """See :class:`Measure`."""
        observed = self.observed
        corrected = bounded.difference(
            bounded.difference(
                observed.corrected(groups), observed.corrected([reference])
            ),
            self.expected.against(groups, reference).difference,
            np.hypot(self._unseen[groups], self._unseen[reference]),
        )
        plain = self.figures[groups] - self.figures[[reference]]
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
    risk, mean, *quantiles = _observed(fit)
    found = [risk, mean, *quantiles]
    if not (fit.is_one_cause or has_competing):
        found.insert(found.index(mean) + 1, _time_lived(mean))
    if fit.expected is not None:
        expected = _named(fit, [each.expected for each in fit.each])
        found += [
            replace(each, name=f"expected_{each.name}", title=f"expected {each.title}")
            for each in expected.listed()
        ]
        found += [_excess(risk, expected.risk), _excess(mean, expected.mean)]
    return {measure.name: measure for measure in found}


def _named(fit: GroupEstimate, by_imputation: list[Uncertainty]) -> Figures:
    """Name the columns of a record's observed figures, or of its expected ones."""
    each = list(map(Figures.of, by_imputation))
    risks = [_snapped(figures.risk) for figures in each]
    in_time: dict[str, Any] = {"is_time": True, "most": fit.t0 - fit.start}
    means = [figures.mean for figures in each]
    quantiles = [
        Measure(
            name=f"q{q}",
            title="median time lost, if event" if q == 0.5 else f"quantile {q}, if event",
            each=[figures.quantiles[:, j] for figures in each],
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


def _observed(fit: GroupEstimate) -> list[Any]:
    """Return the risk, the mean and the quantiles, with what their limits rest on."""
    named = _named(fit, [each.uncertainty for each in fit.each])
    sizes, is_known = fit.effective_sizes, fit.uncertainty.is_known
    share = Uncertainty.pool(named.risk.each).estimates
    events, event_free = np.minimum(share * sizes, fit.n_events), (1 - share) * sizes
    rarer = np.minimum(events, event_free)
    is_small = (events < 20) | (sizes < 40)
    risk = Average(
        **vars(named.risk),
        sizes=sizes,
        own_correction=(rarer < 10 if fit.members else rarer == 0) * is_known,
        contrast_correction=(is_small | (event_free < 10)) * is_known,
        has_floor=True,
    )
    mean = Average(
        **vars(named.mean),
        sizes=sizes,
        own_correction=(events < 10) * is_known,
        contrast_correction=is_small * is_known,
    )
    is_single = fit.n_events == 1
    return [
        risk,
        mean,
        *(Quantile(**vars(q), is_single=is_single) for q in named.quantiles),
    ]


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
    return Excess(
        name=f"excess_{observed.name}",
        title=f"excess {observed.title}",
        is_time=observed.is_time,
        most=observed.most,
        each=[a - b for a, b in zip(observed.each, expected.each, strict=True)],
        observed=observed,
        expected=expected,
    )
