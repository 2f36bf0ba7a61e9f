"""Reasons to refuse a fit, and reasons to doubt one.

The ``doubts`` functions return sentences, which are both warned and kept for
the summary.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qinact.estimation.fitting import Cell, Horizon, Replicates
from qinact.estimation.linalg import Array, DependentColumnsError, column_lengths
from qinact.estimation.regression import Rows
from qinact.estimation.subjects import CENSORED, TIME_TOLERANCE
from qinact.exceptions import listing
from qinact.inputs.sample import Sample
from qinact.records import Description

LOW_SURVIVAL = 0.05
FEW_CLUSTERS = 30
FEW_EVENTS = 5
# Replicates of a continuous response seldom repeat the estimate.
STUCK_SHARE = 0.5


def regression_rows(horizon: Horizon, about: Description) -> Rows:
    """Return the rows to fit, or say why the counted events can't support the model."""
    (m, k), t0, subjects = horizon.x.shape, horizon.t0, horizon.subjects
    if m <= k:
        raise ValueError(
            f"Too few events: {m} by t0={t0:g}, for {k} coefficients "
            f"({listing(about.exog_names, 4)}). Times run from {subjects.time.min():g} "
            f"to {subjects.time.max():g}. Check the unit of t0, raise it, or use fewer "
            "terms; an ID column in the formula makes a coefficient for each subject."
        )
    if _clusters_with_events(horizon) == 1:
        raise ValueError(
            f"All events by t0={t0:g} lie in a single cluster of {about.named('groups')!r}, "
            "so no variance can be estimated. Raise t0."
        )
    try:
        return Rows(horizon.x, horizon.y, horizon.weights)
    except DependentColumnsError as error:
        reasons = [
            _dependence(horizon.x, j, error.columns, about) for j in error.columns[:5]
        ]
        more = f"; and {len(error.columns) - 5} more" if len(error.columns) > 5 else ""
        raise ValueError(
            f"The design is rank deficient among the {m} events by t0={t0:g}: "
            f"{'; '.join(reasons)}{more}. Merge any level that has no event by t0 (the "
            "reference level too), drop a redundant term, or raise t0."
        ) from None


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
    return None if clusters is None else len(np.unique(clusters[horizon.events.rows]))


def check_not_zero(cell: Cell) -> None:
    """Refuse a fit that lands on the events at t0, whose log is not finite."""
    horizon = cell.horizon
    if cell.is_zero(cell.params[None])[0]:
        raise ValueError(
            f"The q={cell.q:g} quantile of time lost is zero for some subjects: "
            f"{horizon.at_t0.sum()} of {len(horizon.y)} events are exactly at "
            f"t0={horizon.t0:g}. A zero quantile has no log, so the coefficients are not "
            "finite. Raise q, or put t0 between two recorded times."
        )


def horizon_doubts(horizon: Horizon, sample: Sample, inference: bool) -> Iterator[str]:
    """Yield the doubts that hold for every quantile at this horizon."""
    yield from _short_follow_up(horizon, sample)
    survival = horizon.censoring.survival(horizon.events)
    if survival.min() < LOW_SURVIVAL:
        yield (
            f"The probability G of remaining uncensored is below {LOW_SURVIVAL} at "
            f"{np.sum(survival < LOW_SURVIVAL)} of the events by t0={horizon.t0:g} (lowest "
            f"{survival.min():.3g}, a weight of {1 / survival.min():.3g}), so a few "
            "subjects stand for many. Consider an earlier t0."
        )
    clusters = _clusters_with_events(horizon)
    if inference and clusters is not None and clusters < FEW_CLUSTERS:
        yield (
            f"Only {clusters} clusters have an event by t0={horizon.t0:g}. With so few "
            f"clusters (under {FEW_CLUSTERS}), standard errors tend to be too small."
        )


def _short_follow_up(horizon: Horizon, sample: Sample) -> Iterator[str]:
    subjects, short = horizon.subjects, []
    mass = subjects.sampling_weights
    for rows in horizon.censoring.risk_sets.strata:
        last = rows.stop - 1
        ends_early = subjects.time[last] < horizon.t0 * (1 - TIME_TOLERANCE)
        if ends_early and subjects.outcome[last] == CENSORED:
            at_risk = np.cumsum(mass[rows][::-1])[::-1]
            left = np.prod(
                1 - (subjects.outcome[rows] != CENSORED) * mass[rows] / at_risk
            )
            labels = sample.stratum_labels
            where = f" in stratum {labels[subjects.strata[last]]}" if labels else ""
            short.append(
                f"{where}, which ends at {subjects.time[last]:.4g} with {100 * left:.3g}% "
                "still free of events"
            )
    if short:
        more = f"; and in {len(short) - 5} more strata" if len(short) > 5 else ""
        yield (
            f"t0={horizon.t0:g} lies past follow-up{'; and'.join(short[:5])}{more}. Later "
            "events cannot be seen, so time lost is overstated. Choose an earlier t0."
        )


def sparse_levels(horizon: Horizon, names: list[str]) -> Iterator[str]:
    """Yield a doubt if a coefficient of a 0/1 column rests on a handful of events."""
    x = horizon.x
    candidates = np.flatnonzero(np.isin(x[:50], (0, 1)).all(axis=0))
    binary = [j for j in candidates if ((x[:, j] == 0) | (x[:, j] == 1)).all()]
    dummies = x[:, binary]
    if dummies.all():
        return
    pull = dummies @ np.linalg.inv(dummies.T @ dummies)
    # In a one-way layout, a row's leverage is 1 / the size of its level.
    leverage = np.einsum("ij,ij->i", pull, dummies)
    if (rare := leverage > 1.001 / FEW_EVENTS).any():
        affected = np.abs(pull[rare]).max(axis=0) > 0.5 / FEW_EVENTS
        if affected.any():
            yield (
                f"Too few events by t0={horizon.t0:g} (in effect under {FEW_EVENTS}) are "
                f"in a level that determines {listing(np.array(names)[binary][affected])}, "
                "so standard errors are unreliable. Merge rare levels."
            )


def cell_doubts(cell: Cell, replicates: Replicates, names: list[str]) -> Iterator[str]:
    """Yield the doubts about one fit and its replicates."""
    m, k = cell.horizon.effective_events, len(names)
    q, size = cell.q, len(replicates.params)
    at = f"At t0={cell.horizon.t0:g}, q={q:g}"
    if not cell.regression.converged or replicates.n_unconverged:
        estimate = "" if cell.regression.converged else "the estimate and "
        yield (
            f"{at}, QuantReg reached its iteration limit in {estimate}"
            f"{replicates.n_unconverged} of {size} replicates. All are kept. Use "
            "method='exact'."
        )
    if not size:
        return
    if (thin := m * min(q, 1 - q)) < max(FEW_EVENTS, k) - 1e-9:
        yield (
            f"{at}, too few events lie {'below' if q < 0.5 else 'above'} the quantile for "
            f"inference: about {thin:.1f} of {m:.1f} effective events, for {k} coefficients. "
            "Standard errors are unreliable. Move q toward 0.5, raise t0 or use fewer terms."
        )
    if size <= k:
        yield f"{size} replicates are too few for {k} coefficients. Raise n_perturb."
    if replicates.n_zero:
        yield (
            f"{at}, {replicates.n_zero} of {size} replicates land on events exactly at t0, "
            "a zero quantile with no log. They are kept, and inflate the standard errors "
            "by an arbitrary amount. Raise q, or put t0 between two recorded times."
        )
    stuck = (replicates.params == cell.params).mean(axis=0)
    if size >= 20 and stuck.max() > STUCK_SHARE:
        yield (
            f"{at}, up to {stuck.max():.0%} of replicates equal the estimate of "
            f"{listing(np.array(names)[stuck > STUCK_SHARE])}: the times are too heavily "
            "tied, or the events too few, for standard errors and p-values to be "
            "reliable. Use more finely recorded times."
        )
