"""Doubts about estimates that rest on one cluster, or on few with no correction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.estimation.cohort import Cohort
from qinact.exceptions import listing
from qinact.inference.uncertainty import Uncertainty


def doubts(
    corrected: Uncertainty,
    names: Sequence[str],
    small_sample: bool | None,
    t0: float,
    of: str,
    is_eventless: bool = False,
) -> Iterator[Doubt]:
    """Yield the doubts about some estimates, as the default would correct them.

    ``is_eventless`` says that some level has no events, which leaves no limits either.
    """
    at = f"At t0={t0:g}, for the {of}"
    if (is_lone := np.isinf(corrected.se)).any():
        lone = listing(np.array(names)[is_lone])
        outcome = "there are no limits and no p-value"
        if small_sample is False:
            outcome = "the plain limits are far too narrow"
        what, fix = "a single cluster or subject", "merge levels"
        if is_eventless:
            what = "a level with no events"
            fix += ", choose a later t0, or use time_lost, whose limits allow for that"
        yield Doubt(
            "one cluster",
            f"{of}: {lone}",
            f"{at}, {what} decides {lone}, and its chance variation cannot be seen. So {outcome}. "
            f"If you need them, {fix}.",
            t0=t0,
            places=tuple(compress(names, is_lone)),
        )
    is_few = (corrected.corrected_shares == 1) & ~is_lone
    if small_sample is False and is_few.any():
        few = listing(np.array(names)[is_few])
        yield Doubt(
            "plain limits of few",
            f"{of}: {few}",
            f"{at}, too few clusters or events inform {few} for plain limits, which may be too "
            "narrow. Leave out small_sample=False.",
            t0=t0,
            places=tuple(compress(names, is_few)),
        )


def check_groups(cohort: Cohort, members: list[Array]) -> None:
    """Refuse a group that lies in one cluster. ``members`` lists each one's in the cohort."""
    s = cohort.subjects
    if s.clusters is None:
        return
    clusters = s.clusters[cohort.rows]
    if any(np.ptp(clusters[rows]) == 0 for rows in members):
        fix = "Leave groups= out if subjects are independent"
        if s.is_survey:
            fix = "Merge it with another group"
        raise ValueError(
            f"A group lies within a single cluster, so its variance cannot be estimated. {fix}, or "
            "pass n_perturb=0 for the estimates alone."
        )
