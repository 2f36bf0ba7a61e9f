"""Risk and time lost by group, with no model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from qinact import fits
from qinact.diagnostics import inference
from qinact.estimation.fitting import effective_size
from qinact.estimation.groups import POINTS, GroupFigures
from qinact.estimation.linalg import Array
from qinact.estimation.means import Cohort
from qinact.estimation.perturbation import Plan, Task, perturb
from qinact.estimation.subjects import CENSORED
from qinact.exceptions import listing, warn
from qinact.inputs import arguments, roles, times
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula import caller_namespace, read_formula
from qinact.inputs.grouping import by_group
from qinact.inputs.sample import validate
from qinact.model import QuantInact
from qinact.records import GroupEstimate, Weighted
from qinact.reporting.groups import spread
from qinact.reporting.labels import label
from qinact.results import TimeLost
from qinact.study import Study


def time_lost(
    formula: str,
    data: Any,
    *,
    t0: Any = None,
    q: Any = (0.25, 0.5, 0.75),
    n_perturb: int = 400,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    **options: Any,
) -> TimeLost:
    """Describe the risk and the time lost in each group, with its own censoring curve.

    Parameters
    ----------
    formula : str
        ``"Surv(time, status) ~ arm"``. Several variables are crossed, and ``~ 1`` is
        the whole sample. Group a continuous variable with ``pd.cut``.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns.
    t0 : float, timedelta or list of them
        The horizons. Required.
    q : float or list of float
        The quantiles of time lost, among those with the event.
    n_perturb, rng, n_jobs, progress
        See :meth:`QuantInact.fit`.
    **options
        Any option of :meth:`QuantInact.from_formula`, such as ``cause`` or ``start``.

    Returns
    -------
    TimeLost
    """
    given = arguments.with_defaults(options, QuantInact.from_formula)
    several = arguments.listed("t0", t0)
    given |= {"formula": formula, "data": data, "t0": several[0]}
    quantiles = arguments.axis("q", q, partial(arguments.probability, "q"))
    plan = arguments.plan(n_perturb, rng, n_jobs, progress)
    variables, design, frame = read_formula(
        roles.given(given), given, caller_namespace(given["eval_env"])
    )
    variables, groups = by_group(variables, design, frame)
    about, sample = validate(variables, given)
    study = Study(
        ArrayDesign(about.exog_names), replace(about, default_weights=False), sample
    )
    check_t0 = partial(times.horizon, in_days=about.in_days, start=about.start)
    horizons = arguments.axis("t0", several, check_t0)
    arguments.check_grid_size(len(horizons) * len(groups), plan.n_perturb, POINTS)

    codes = study.subjects.exog().argmax(axis=1)
    if len(empty := np.setdiff1d(np.arange(len(groups)), codes)):
        raise ValueError(
            f"Everyone in {listing(np.array(about.exog_names)[empty])} has a weight of 0. "
            "Leave that group out with subset=."
        )
    cohorts = [fits.cohort(study, each) for each in horizons]
    wanted = [*quantiles, 0.5]  # the plot marks the median
    job = [
        Task(c.weighting, GroupFigures(c, codes[c.rows], len(groups), wanted))
        for c in cohorts
    ]
    estimates = [
        _record(study, cohort, codes, task.refit, replicates, groups, quantiles, plan)
        for cohort, task, replicates in zip(cohorts, job, perturb(job, plan), strict=True)
    ]
    for doubt in dict.fromkeys(d for each in estimates for d in each.doubts):
        warn(doubt)
    names = {role: own for role, own in about.names.items() if role != "censor_strata"}
    return TimeLost(
        about if given["censor_strata"] is not None else replace(about, names=names),
        estimates,
    )


def _record(
    study: Study,
    cohort: Cohort,
    codes: Array,
    figures: Any,
    replicates: Array,
    groups: list[Any],
    quantiles: list[float],
    plan: Plan,
) -> GroupEstimate:
    s, t0, weights = cohort.subjects, cohort.t0, cohort.weighting.fitted
    (values,), size = figures(weights[None]), 2 + len(quantiles)
    replicates = replicates.reshape(-1, *values.shape)
    shared = fits.shared(
        study,
        cohort.weighting,
        cohort.event > 0,
        t0,
        replace(plan, n_perturb=0),
    )
    followed = ((s.outcome == CENSORED) | (s.share_by(t0) < 1)) & (s.time >= s.before(t0))
    followed = followed[cohort.rows]
    members = [codes[cohort.rows] == g for g in range(len(groups))]
    counts = [
        [
            np.sum(codes == g),
            np.sum(cohort.event[own] > 0),
            followed[own].sum(),
            weights[own].max(),
        ]
        for g, own in enumerate(members)
    ]
    estimate = GroupEstimate(
        **{each.name: shared[each.name] for each in fields(Weighted)},
        groups=groups,
        labels=study.about.exog_names,
        measures=["risk", "mean", *(f"q{label(each)}" for each in quantiles)],
        values=values[:, :size],
        replicates=replicates[:, :, :size].copy(),
        medians=values[:, size],
        counts=np.array(counts, float),
        effective_sizes=np.array([effective_size(weights[own]) for own in members]),
        curves=np.array(
            [figures.times, values[:, -POINTS:], spread(replicates[:, :, -POINTS:])]
        ),
    )
    if plan.n_perturb:
        estimate.doubts.extend(_doubts(study, cohort, members, estimate, quantiles))
    return estimate


def _doubts(
    study: Study, cohort: Cohort, members: list[Array], fit: GroupEstimate, q: list[float]
) -> Iterator[str]:
    s, events, at = cohort.subjects, fit.counts[:, 1], f"At t0={fit.t0:g}"
    few = (events > 0) & (events * min(min(q), 1 - max(q)) < inference.FEW_EVENTS)
    if few.any():
        yield (
            f"{at}, {listing(np.array(fit.labels)[few])} has too few events for reliable "
            f"intervals of the quantiles: under {inference.FEW_EVENTS} lie on one side."
        )
    if s.clusters is not None:
        count = min(len(np.unique(s.clusters[cohort.rows[own]])) for own in members)
        if count < inference.FEW_CLUSTERS / min(len(members), 2):
            yield f"A group has only {count} clusters, so its intervals tend to be too narrow."
    if (events > 1).any():
        error = float(spread(fit.replicates[:, events > 1, 2:]).min())
        yield from inference.coarse_times(
            cohort.times[cohort.event > 0], error, study.about.resolution, at
        )
