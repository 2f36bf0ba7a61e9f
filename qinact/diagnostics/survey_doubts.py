"""Doubts about a survey whose variances rest on too few degrees of freedom, or on the outcome."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qinact.common.doubts import Doubt
from qinact.estimation.subjects import CENSORED, EVENT, Subjects

# With fewer degrees of freedom, t limits lean hard on the PSUs' being alike.
FEW_DF = 8
# In a smaller stratum, everyone may have the event by chance.
SMALLEST_STRATUM = 10


def doubts(s: Subjects) -> Iterator[Doubt]:
    """Yield the doubts about a survey's design."""
    if s.psu_counts is None:
        return
    yield from _strata_of_cases(s)
    if (df := s.psu_counts.sum() - len(s.psu_counts)) < FEW_DF:
        yield Doubt(
            "few degrees of freedom",
            "",
            f"The survey has only {df:.0f} degrees of freedom (under {FEW_DF}), so its standard "
            "errors are unstable, and its limits are wide and rough. Check that you passed the "
            "whole survey, or combine several of its rounds.",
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
