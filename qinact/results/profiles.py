"""Made-up subjects: everyone with some variables set, or a typical one along a variable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qinact.estimation import simultaneous
from qinact.estimation.linalg import Array
from qinact.exceptions import listing, suggestion
from qinact.inputs.arguments import probability
from qinact.prediction import warn_past_horizon
from qinact.records import Estimate, QuantileEstimate
from qinact.reporting.labels import level_text
from qinact.reporting.summary import normal_limits
from qinact.study import Study

POINTS = 60
# A number with no more values than this is shown at each of them.
FEW_VALUES = 8


def population(study: Study, fit: Estimate) -> tuple[pd.DataFrame, Array]:
    """Return the covariates and weights of those whom a fit describes."""
    covariates, columns = study.covariates(), study.data.columns
    weights = columns.get("weights", np.ones(len(covariates)))
    if isinstance(fit, QuantileEstimate):
        weights = np.asarray(fit.ipcw)
    elif "entry" in columns:
        weights = weights * (columns["entry"] < fit.t0)
    return covariates[weights > 0].reset_index(drop=True), weights[
        weights > 0
    ] / weights.max()


def check_names(names: Any, covariates: pd.DataFrame) -> None:
    """Refuse a name that is not a variable of the model."""
    for name in names:
        if name not in covariates:
            hint = (
                suggestion(name, covariates.columns)
                or f" It has {listing(covariates, 12)}."
            )
            raise ValueError(f"The model has no variable {name!r}.{hint}")


def with_values(study: Study, covariates: pd.DataFrame, values: Any) -> Array:
    """Return everyone's row of the design, with some variables set."""
    if not isinstance(values, Mapping) or any(
        np.ndim(v) or pd.isna(v) for v in values.values()
    ):
        raise ValueError(
            f"Give one value for each variable to set, as in {{'arm': 1}}, not {values!r:.80}."
        )
    check_names(values, covariates)
    return study.rows(covariates.assign(**values))[0]


def _is_discrete(values: pd.Series, study: Study) -> bool:
    is_coded = study.design.has_levels(str(values.name))
    return values.dtype.kind not in "if" or is_coded or values.nunique() <= 2


def _typical(values: pd.Series, weights: Array, is_discrete: bool) -> Any:
    totals = pd.Series(weights).groupby(values, observed=True).sum()
    return (
        totals.idxmax()
        if is_discrete
        else totals.index[totals.cumsum() >= totals.sum() / 2][0]
    )


def effect(
    study: Study,
    fit: Estimate,
    name: str,
    by: str | None,
    labels: Mapping[Any, str],
    alpha: float,
) -> tuple[dict[str, pd.DataFrame], bool, dict[str, Any]]:
    """Return a curve for each value of ``by``, whether x has levels, and the values held."""
    covariates, weights = population(study, fit)
    check_names([name, *filter(None, [by])], covariates)
    if by == name:
        raise ValueError(f"by must be another variable than {name!r}.")
    held = {
        other: _typical(values, weights, _is_discrete(values, study))
        for other, values in covariates.items()
        if other not in (name, by)
    }
    values, is_discrete = covariates[name].dropna(), _is_discrete(covariates[name], study)
    along = values.drop_duplicates().sort_values().tolist()
    if not is_discrete and len(along) > FEW_VALUES:
        low, high = values.quantile([0.01, 0.99])
        along = np.linspace(
            *((low, high) if low < high else (along[0], along[-1])), POINTS
        ).tolist()
    lines: dict[str, dict[str, Any]] = {"": {}}
    if by is not None:
        levels = covariates[by].dropna().drop_duplicates().sort_values()
        if len(levels) > FEW_VALUES:
            if _is_discrete(covariates[by], study):
                raise ValueError(
                    f"{by!r} has {len(levels)} levels. Plot up to {FEW_VALUES}."
                )
            levels = (
                covariates[by].quantile([0.25, 0.5, 0.75], interpolation="lower").unique()
            )
        lines = {
            labels.get((by, level), level_text(level)): {by: level} for level in levels
        }
    rows = {
        label: study.rows(pd.DataFrame({name: along, **held, **own}))[0]
        for label, own in lines.items()
    }
    shown = (
        [labels.get((name, v), level_text(v)) for v in along] if is_discrete else along
    )
    return (
        {label: _bands(fit, x, alpha).set_axis(shown) for label, x in rows.items()},
        is_discrete,
        held,
    )


def _bands(fit: Estimate, x: Array, alpha: float) -> pd.DataFrame:
    linear, replicates = x @ fit.params, (fit.require_replicates() - fit.params) @ x.T
    warn_past_horizon(linear, fit)
    se = replicates.std(axis=0, ddof=1)
    half = se * (
        simultaneous.critical_value(replicates[:, se > 0], probability("alpha", alpha))
        if se.any()
        else 0
    )
    limits = [linear, *normal_limits(linear, se, alpha), linear - half, linear + half]
    names = ["estimate", "lower", "upper", "band_lower", "band_upper"]
    return pd.DataFrame(fit.inverse_link(np.column_stack(limits)), columns=names)
