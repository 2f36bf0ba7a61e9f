"""Reasons to refuse a fit."""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import Array, DependentColumnsError, column_lengths
from qinact.estimation.cohort import Cohort
from qinact.estimation.quantiles import Cell, Horizon
from qinact.estimation.subjects import Subjects
from qinact.exceptions import NotEstimableError, listing
from qinact.inputs import idioms
from qinact.records import Description
from qinact.records.kinds import CohortKind


def check_events(horizon: Horizon, about: Description) -> None:
    """Refuse a quantile fit whose counted events are too few, or in one cluster."""
    m = len(horizon.rows)
    k = len(about.exog_names)
    t0 = horizon.t0
    subjects = horizon.subjects
    if m <= k:
        raise NotEstimableError(
            f"Too few events: {m} by t0={t0:g}, for {k} coefficients "
            f"({listing(about.exog_names, 4)}). Times run from {subjects.time.min():g} "
            f"to {subjects.time.max():g}. Check the unit of t0, raise it, or use fewer "
            "terms; an ID column in the formula makes a coefficient for each subject."
        )
    if _clusters_with_events(horizon) == 1:
        raise NotEstimableError(
            f"All events by t0={t0:g} lie in a single cluster of {about.named('groups')!r}, "
            "so no variance can be estimated. Raise t0."
        )


def check_followed(s: Subjects, t0: float, labels: list[str]) -> None:
    """Refuse a horizon at which nobody stands for a stratum's survivors."""
    if len(short := s.short_strata(t0)):
        rows = np.flatnonzero(s.strata == short[0])
        where = f" in stratum {labels[short[0]]}" if labels else ""
        if len(short) > 1:
            where += f" (or in {len(short) - 1} more)"
        ends = min(s.time[s.strata == each].max() for each in short[:1000])
        raise NotEstimableError(
            f"Nobody{where} is followed to t0={t0:g}: follow-up ends at {s.time[rows].max():.6g}. "
            "The risk and the mean time lost need some subjects who reach t0 free of events. "
            f"Choose t0 below {ends:.6g}."
        )


def check_outcome_varies(cohort: Cohort, kind: CohortKind) -> None:
    """Refuse an outcome that is at one end of its range for everyone."""
    t0 = cohort.t0
    y = kind.outcome(cohort)
    if not y.any() or y.min() == kind.link_in(cohort.window).highest:
        raise NotEstimableError(
            f"{'Everyone' if y.any() else 'Nobody'} has the event by t0={t0:g}, so there is "
            f"nothing to model. Times run from {cohort.subjects.time.min():g} to "
            f"{cohort.subjects.time.max():g}. Check the unit of t0."
        )


def separation_error(
    columns: list[int], kind: CohortKind, about: Description, t0: float
) -> NotEstimableError:
    """Explain why the coefficients of these columns are infinite."""
    names = [about.exog_names[j] for j in columns]
    return NotEstimableError(
        f"The model has no finite estimate, because of separation by {listing(names)}: in some "
        f"level or range, {kind.separated} has the event by t0={t0:g}. Merge "
        "that level or drop the term. time_lost can still describe the groups."
    )


def rank_error(
    x: Array, error: DependentColumnsError, about: Description, among: str
) -> NotEstimableError:
    """Explain which columns depend on which, among the subjects that a fit uses."""
    reasons = [_dependence(x, j, error.columns, about) for j in error.columns[:5]]
    more = f"; and {len(error.columns) - 5} more" if len(error.columns) > 5 else ""
    return NotEstimableError(
        f"The design is rank deficient among {among}: {'; '.join(reasons)}{more}. Merge any "
        "level that has no event by t0 (the reference level too), drop a redundant term, or "
        "raise t0."
        + idioms.for_dependent_columns(about.exog_names[j] for j in error.columns)
    )


def _dependence(x: Array, j: int, dependent: list[int], about: Description) -> str:
    name = about.exog_names[j]
    if not x[:, j].any():
        return f"{name!r} is 0 for all of them"
    earlier = [i for i in range(j) if i not in dependent]
    unit = x / column_lengths(x)
    shares = np.linalg.lstsq(unit[:, earlier], unit[:, j], rcond=None)[0]
    partners = [about.exog_names[earlier[i]] for i in np.flatnonzero(abs(shares) > 1e-6)]
    return f"{name!r} is a combination of {listing(partners)}"


def _clusters_with_events(horizon: Horizon) -> int | None:
    clusters = horizon.subjects.clusters
    return None if clusters is None else len(np.unique(clusters[horizon.rows]))


def check_not_zero(cell: Cell) -> None:
    """Refuse a fit that lands on the events at t0, whose log is not finite."""
    horizon = cell.horizon
    if cell.is_zero(cell.params[None])[0]:
        raise NotEstimableError(
            f"The q={cell.q:g} quantile of time lost is zero for some subjects: "
            f"{horizon.at_t0.sum()} of {len(horizon.rows)} events are exactly at "
            f"t0={horizon.t0:g}. A zero quantile has no log, so the coefficients are not "
            "finite. Raise q or, if the times are rounded, pass resolution= and rounding=."
        )
