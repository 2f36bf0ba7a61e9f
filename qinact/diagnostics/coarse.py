"""Doubts about times that come in steps: ones that were not stated, or that are too wide."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.estimation.cohort import Cohort
from qinact.estimation.groups.figures import Figures
from qinact.estimation.quantiles import Cell
from qinact.estimation.subjects import Subjects
from qinact.exceptions import listing
from qinact.inference.uncertainty import Uncertainty
from qinact.inputs.times import HARMLESS_BIAS
from qinact.records import Description, GroupEstimate
from qinact.records.kinds import CohortKind

# Rounding shifts a fit by half a step. At this many standard errors to the step,
# that alone takes the coverage of a 95% interval down to 92%.
COARSE_STEP = 1.0
# With more steps than this in the window, none is wide.
MANY_STEPS = 50
STATE_THE_STEP = (
    "If the times are rounded, say how with resolution= and rounding=. Use rounding='visit' if "
    "events are dated at the next visit, and censorings at the last."
)


def unstated_steps(
    times: Array, error: float, stated: float | None, at: str
) -> Iterator[Doubt]:
    """Yield a doubt if events' times come in steps larger than an error, and than stated."""
    steps = np.diff(np.sort(times))
    if not 0 < np.count_nonzero(steps) < len(times) / 2:
        return
    step = np.quantile(steps[steps > 0], 0.25)
    if step > max(COARSE_STEP * error, 1.5 * (stated or 0)):
        yield Doubt(
            "coarse times",
            at,
            f"{at}, the times come in steps of {step:.3g}, which is large beside the standard "
            f"error of the typical time lost ({error:.3g}). The estimate is then biased, and "
            f"its intervals are unreliable. {STATE_THE_STEP}",
        )


class Histogram:
    """Some events' density in each step, and what is lost by taking it as flat there.

    Each step's slope is read from its neighbours. The biases are in units of time, among
    those with the event, except that of the risk, which is a share of it.
    """

    def __init__(
        self, s: Subjects, rows: Array, weights: Array, t0: float, step: float
    ) -> None:
        assert s.intervals is not None
        lower = np.maximum(s.intervals[0, rows], s.start)
        first = s.intervals[1, rows].min()
        below = np.arange(first, s.start + step / 1000, -step)
        edges = np.r_[below[::-1], np.arange(first + step, t0, step)]
        edges = edges[(edges > s.start + step / 1000) & (edges < t0 - step / 1000)]
        self._edges = np.r_[s.start, edges, t0]
        self._widths = np.diff(self._edges)
        which = edges.searchsorted(lower + step / 2000, "right")
        masses = np.bincount(which, weights / weights.sum(), len(self._widths))
        self._density = masses / self._widths
        self._t0 = t0
        self._step = step
        self._past_t0 = max(s.intervals[1, rows].max() - t0, 0)
        # In a single step nothing is known, so the density may fall to 0 across it.
        self._slopes = 2 * self._density / self._widths
        if len(masses) > 1:
            middles = self._edges[:-1] + self._widths / 2
            self._slopes = np.gradient(self._density, middles)

    def risk_bias(self) -> float:
        """Return the bias of the risk, which has none unless t0 lies within a step."""
        before = self._step - self._past_t0
        return float(abs(self._slopes[-1]) * before * self._past_t0 / 2)

    def mean_bias(self) -> float:
        """Return the bias of the mean time lost."""
        return float(abs(self._slopes @ self._widths**3) / 12)

    def quantile_bias(self, lost: float) -> float:
        """Return the most bias that a quantile has in the step where this much is lost."""
        j = np.clip(
            self._edges.searchsorted(self._t0 - lost) - 1, 0, len(self._widths) - 1
        )
        if not self._density[j]:
            return 0.0
        return float(abs(self._slopes[j]) * self._widths[j] ** 2 / 8 / self._density[j])


def _wide_step(about: Description, t0: float) -> float | None:
    """Return the stated step, if the window holds few enough for their width to matter."""
    step = about.resolution
    return step if step and t0 - (about.start or 0) < MANY_STEPS * step else None


def _halves(fitted: Array) -> list[Array]:
    """Mark those with low predictions and those with high ones, whose biases may cancel."""
    middle = np.median(fitted)
    is_low = fitted <= middle if middle < fitted.max() else fitted < middle
    return [half for half in (is_low, ~is_low) if half.any()]


def _doubt(ratios: list[float], step: float, at: str, what: str) -> Iterator[Doubt]:
    if (worst := max(ratios, default=0)) > HARMLESS_BIAS:
        yield Doubt(
            "wide steps",
            f"{at}: {what}",
            f"{at}, steps of {step:g} are too wide for so precise an estimate of {what}. Times are "
            "taken as uniform within a step, but their rate changes from step to step, which may "
            f"bias it by {worst:.1f} standard errors. The risk by the end of a step is not "
            "affected.",
        )


def of_quantile(
    cell: Cell, uncertainty: Uncertainty, about: Description
) -> Iterator[Doubt]:
    """Yield a doubt if the stated step is too wide for a quantile fit."""
    h = cell.horizon
    if not (step := _wide_step(about, h.t0)):
        return
    ratios = []
    for half in _halves(h.fitted(cell.params)):
        weights = h.weights[half]
        centre = weights @ h.subjects.exog(h.rows[half]) / weights.sum()
        typical = uncertainty.linear(centre[None])
        lost = float(np.exp(typical.estimates[0]))
        bias = Histogram(h.subjects, h.rows[half], weights, h.t0, step).quantile_bias(
            lost
        )
        ratios.append(bias / (lost * typical.se[0]) if typical.se[0] else 0)
    yield from _doubt(ratios, step, f"At t0={h.t0:g}, q={cell.q:g}", "the quantile")


def of_cohort(
    cohort: Cohort, kind: CohortKind, uncertainty: Uncertainty, about: Description
) -> Iterator[Doubt]:
    """Yield a doubt if the stated step is too wide for a fit of the risk or the mean."""
    if not (step := _wide_step(about, cohort.t0)):
        return
    ratios = []
    link = kind.link_in(cohort.window)
    for half in _halves(cohort.x @ uncertainty.estimates):
        weights = cohort.weighting.fitted * half
        typical = uncertainty.linear((weights @ cohort.x / weights.sum())[None])
        error = float((typical.se * link.log_slope(typical.estimates))[0])
        if error and weights @ cohort.lost:
            histogram = _histogram(cohort, np.flatnonzero(half), step)
            lost = weights @ cohort.lost / (weights @ cohort.event)
            bias = histogram.mean_bias() / lost if kind.is_time else histogram.risk_bias()
            ratios.append(bias / error)
    yield from _doubt(ratios, step, f"At t0={cohort.t0:g}", f"the {kind.measure}")


def of_groups(
    cohort: Cohort, members: list[Array], fit: GroupEstimate, about: Description, at: str
) -> Iterator[Doubt]:
    """Yield a doubt if the stated step is too wide for some figure of some group."""
    if not (step := _wide_step(about, cohort.t0)):
        return
    ratios = []
    for group in np.flatnonzero(fit.n_events > 1):
        histogram = _histogram(cohort, members[group], step)
        figures = Figures.of(fit.uncertainty.estimates[group])
        biases = Figures(
            risk=figures.risk * histogram.risk_bias(),
            mean=figures.risk * histogram.mean_bias(),
            quantiles=[histogram.quantile_bias(lost) for lost in figures.quantiles],
        ).joined()
        errors = fit.uncertainty.se[group]
        ratios.append(np.where(errors > 1e-9, biases / np.maximum(errors, 1e-9), 0))
    worst = np.max([np.zeros(len(fit.measures)), *ratios], axis=0)
    names = [
        name
        for name, ratio in zip(fit.measures, worst, strict=True)
        if ratio > HARMLESS_BIAS
    ]
    yield from _doubt(list(worst), step, at, listing(names))


def _histogram(cohort: Cohort, among: Array, step: float) -> Histogram:
    events = among[cohort.event[among] > 0]
    weights = cohort.weighting.fitted[events] * cohort.event[events]
    return Histogram(cohort.subjects, cohort.rows[events], weights, cohort.t0, step)
