"""The function ``time_lost``: risk and time lost by group, with no model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import recording
from qinact.common.linalg import row_key
from qinact.estimation.groups.figures import Figures
from qinact.exceptions import ArgumentError
from qinact.inputs import arguments, frames, times
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula.groups import by_group
from qinact.inputs.formula.reading import caller_namespace, read_formula
from qinact.inputs.options import FormulaOptions
from qinact.inputs.population import matching
from qinact.inputs.population.table import LifeTable
from qinact.inputs.sample import validate
from qinact.model import QuantInact
from qinact.results import TimeLost
from qinact.steps.describe_groups import Wanted, describe_groups
from qinact.study import Study


def time_lost(
    formula: str,
    data: Any,
    *,
    t0: Any = None,
    q: Any = (0.25, 0.5, 0.75),
    by_cause: bool = False,
    population: LifeTable | None = None,
    small_sample: bool | None = None,
    n_perturb: int | None = None,
    precision: float | None = None,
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
    by_cause : bool
        Take each status code that is not ``censored`` as a cause. The figures are then given
        for each cause, and for their total, which is named "all".
    population : LifeTable, optional
        From :func:`life_table`. Adds the figures that each group would have at the general
        population's death rates, and the excess over those. It needs ``unit``, unless the
        times are timedeltas.
    small_sample : bool, optional
        The method of the limits and p-values, for a plan that fixes it
        beforehand. With False, a difference's limits are the estimate plus and minus z standard
        errors. With True, risks and means allow for an outcome that nobody had, and all measures
        allow for the leverage of any clusters. The default does so only where a group has few
        events, subjects at risk or clusters, and the summary marks those.
    n_perturb, precision, rng, n_jobs, progress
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
    arguments.reject_unknown(unknown, time_lost, QuantInact.from_formula)
    if options.get("drop_cols") is not None:
        raise ArgumentError(
            "time_lost has groups and no design, so drop_cols cannot apply. Leave a group "
            "out with subset=."
        )
    if by_cause not in (True, False):
        raise ValueError(f"by_cause must be True or False, not {by_cause!r}.")
    if by_cause and options.get("cause") is not None:
        raise ArgumentError(
            "by_cause gives every cause, so cause= cannot apply. Leave it out and, to merge "
            "causes, recode the status."
        )
    several = arguments.listed("t0", t0)
    quantiles = arguments.axis(
        "q", q, partial(arguments.probability, "q"), may_be_empty=True
    )
    plan = arguments.plan(n_perturb, precision, rng, n_jobs, progress, small_sample)
    caller = caller_namespace(options.pop("eval_env", 0))
    given = FormulaOptions(
        formula=formula, data=data, t0=several[0], by_cause=bool(by_cause), **options
    )
    if isinstance(data, pd.DataFrame) and given.subset is None and given.id is None:
        arguments.check_horizons(len(data), len(several))  # before the slow reading
    if population is not None:
        read = matching.columns_read(matching.checked(population), frames.as_frame(data))
        given = replace(given, matching=read)

    with recording() as warned:
        variables, groups = by_group(*read_formula(given, caller, builds=False))
        matched = None if population is None else matching.match(population, variables)
        about, sample = validate(variables, given, warned)
    chosen = variables.selection
    sample = replace(sample, cells=groups.codes)
    if matched is not None:
        checksum = matched.lives.rates.checksum
        about = replace(about, population=matched.text, population_checksum=checksum)
    if matched is not None or chosen.causes:
        others = () if matched is None else matched.lives[1:]
        sample = replace(sample, tiebreak=row_key(chosen.cause_codes, *others))
    check_t0 = partial(times.horizon, scale=times.scale_of(about), start=about.start)
    horizons = arguments.axis("t0", several, check_t0)
    arguments.check_horizons(about.nobs, len(horizons))
    n_cells = len(horizons) * len(groups.values)
    n_figures = Figures.count(quantiles) * (
        1 + len(chosen.causes) + (matched is not None)
    )
    plan = arguments.for_grid(plan, n_cells, n_figures)
    # The groups are the strata of the weights.
    study = Study(
        ArrayDesign(about.exog_names), replace(about, default_weights=False), sample
    )
    wanted = Wanted(
        groups,
        horizons,
        quantiles,
        chosen.causes,
        chosen.cause_codes,
        matched,
    )
    estimates = describe_groups(study, wanted, plan)

    names = about.names | {"exog": groups.labels}
    if given.censor_strata is None:  # the summary lists only strata that the user named
        names.pop("censor_strata", None)
    about = replace(about, names=names, intercepts=[])
    return TimeLost(about, estimates)
