"""Doubts about a survey whose variances rest on too few degrees of freedom, or on the outcome."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array, GroupSums
from qinact.diagnostics.clusters import pulls_of, working_variances
from qinact.estimation.subjects import CENSORED, EVENT, Subjects
from qinact.exceptions import listing
from qinact.inference.hypotheses import true_coverage

# With fewer degrees of freedom, t limits lean hard on the PSUs' being alike.
FEW_DF = 8
# The design's t limits must cover this often, at the degrees of freedom that are in effect.
LEAST_COVERAGE = 0.925
# In a smaller stratum, everyone may have the event by chance.
SMALLEST_STRATUM = 10


def doubts(
    s: Subjects, rows: Array, weights: Array, names: list[str], t0: float
) -> Iterator[Doubt]:
    """Yield the doubts about the design, and about the coefficients or groups of these rows."""
    if s.psu_counts is None:
        return
    yield from _strata_of_cases(s)
    if (df := s.scheme.df) < FEW_DF:
        yield Doubt(
            "few degrees of freedom",
            "",
            f"The survey has only {df:.0f} degrees of freedom (under {FEW_DF}), so its standard "
            "errors are unstable, and its limits are wide and rough. Check that you passed the "
            "whole survey, or combine several of its rounds.",
        )
        return
    if s.cells is None:
        effective = _effective_df(s, rows, pulls_of(s.exog(rows), weights))
    else:
        effective = np.array(
            [overall_df(s, rows[m], weights[m]) for m in s.by_cell(rows)]
        )
    if (few := true_coverage(effective, df) < LEAST_COVERAGE).any():
        yield Doubt(
            "term in few PSUs",
            str(np.array(names)[few]),
            f"At t0={t0:g}, {listing(np.array(names)[few])} rests on only a few PSUs, which are "
            f"worth {effective[few].min():.1f} of the survey's {df:.0f} degrees of freedom. Its "
            "intervals tend to be too narrow. Widen the domain, or merge rare levels.",
            t0=t0,
        )


def _strata_of_cases(s: Subjects) -> Iterator[Doubt]:
    """Yield a doubt if most events lie in strata that hold nothing but events."""
    assert s.survey_strata is not None
    sizes = np.bincount(s.survey_strata)
    kinds = [s.outcome == EVENT, s.outcome != CENSORED]
    for has_event in (kind for kind in kinds if kind.any()):
        events = np.bincount(s.survey_strata, has_event)
        is_pure = (events == sizes) & (sizes >= SMALLEST_STRATUM)
        is_rare_elsewhere = events[~is_pure].sum() < sizes[~is_pure].sum() / 2
        if events[is_pure].sum() > events.sum() / 2 and is_rare_elsewhere:
            yield Doubt(
                "strata of cases",
                "",
                "Most events lie in survey strata where everyone has the event, as in a "
                "case-cohort sample. Such strata fix the number of events, so intervals leave out "
                "the chance in the cohort itself, and are far too narrow. Leave survey_strata out, "
                "and keep the weights.",
            )
            return


def overall_df(s: Subjects, rows: Array, weights: Array) -> float:
    """Return the degrees of freedom that are in effect for a mean over these subjects."""
    if s.psu_counts is None:
        return np.inf
    return float(_effective_df(s, rows, weights[None])[0])


def _effective_df(s: Subjects, rows: Array, pulls: Array) -> Array:
    """Return the degrees of freedom in effect, for some subjects' (k, m) pulls on k figures.

    It is the exponential of the entropy of a figure's variance, as that is shared among the
    strata's degrees of freedom. Satterthwaite's formula overstates the harm of uneven strata,
    since a PSU that moves an estimate also raises its standard error.
    """
    assert s.survey_strata is not None and s.psu_counts is not None
    _, first, psus = np.unique(s.units[rows], return_index=True, return_inverse=True)
    variances = working_variances(pulls, psus)
    shares = variances / variances.sum(axis=1, keepdims=True)
    by_stratum = GroupSums(s.survey_strata[rows[first]], len(s.psu_counts))
    totals, squares = by_stratum(shares), by_stratum(shares**2)
    n_psus = totals**2 / np.where(squares > 0, squares, np.inf)  # in effect
    df = np.clip(n_psus, 1, s.psu_counts - 1)
    return np.asarray(np.exp(-special.xlogy(totals, totals / df).sum(axis=1)))
