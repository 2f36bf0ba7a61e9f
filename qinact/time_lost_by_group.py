"""The function ``time_lost``: risk and time lost by group, with no model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qinact.estimation.group_figures import POINTS
from qinact.exceptions import ArgumentError, recording
from qinact.inputs import arguments, times
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula.groups import by_group
from qinact.inputs.formula.reading import caller_namespace, read_formula
from qinact.inputs.options import FormulaOptions
from qinact.inputs.sample import validate
from qinact.model import QuantInact
from qinact.results import TimeLost
from qinact.steps.describe_groups import describe_groups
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
        the whole sample. Group a continuous variable with ``pd.cut``. Contrasts are
        against the first group, or the one that ``C(arm, Treatment(level))`` names.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns.
    t0 : float, timedelta or list of them
        The horizons. Required.
    q : float or list of float
        The quantiles of time lost, among those with the event. ``[]`` gives none.
    n_perturb, rng, n_jobs, progress
        See :meth:`QuantInact.fit`.
    **options
        Any option of :meth:`QuantInact.from_formula`, such as ``cause`` or ``start``,
        but not ``drop_cols``.

    Returns
    -------
    TimeLost
    """
    known = arguments.keywords(QuantInact.from_formula)
    unknown = {name: value for name, value in options.items() if name not in known}
    arguments.reject_unknown(unknown, QuantInact.from_formula)
    if options.get("drop_cols") is not None:
        raise ArgumentError(
            "time_lost has groups and no design, so drop_cols cannot apply. Leave a group "
            "out with subset=."
        )
    several = arguments.listed("t0", t0)
    quantiles = arguments.axis(
        "q", q, partial(arguments.probability, "q"), may_be_empty=True
    )
    plan = arguments.plan(n_perturb, rng, n_jobs, progress)
    caller = caller_namespace(options.pop("eval_env", 0))
    given = FormulaOptions(formula=formula, data=data, t0=several[0], **options)

    with recording() as warned:
        variables, groups = by_group(*read_formula(given, caller))
        about, sample = validate(variables, given, warned)
    check_t0 = partial(times.horizon, scale=times.scale_of(about), start=about.start)
    horizons = arguments.axis("t0", several, check_t0)
    arguments.check_grid_size(len(horizons) * len(groups.values), plan.n_perturb, POINTS)
    # The groups are the strata of the weights.
    study = Study(
        ArrayDesign(about.exog_names), replace(about, default_weights=False), sample
    )
    estimates = describe_groups(study, groups, horizons, quantiles, plan)

    if given.censor_strata is None:  # the summary lists only strata that the user named
        names = {
            role: held for role, held in about.names.items() if role != "censor_strata"
        }
        about = replace(about, names=names)
    return TimeLost(about, estimates)
