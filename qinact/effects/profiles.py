"""Made-up subjects: everyone with some variables set, or a typical one along a variable."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import tell
from qinact.common.linalg import Array
from qinact.exceptions import listing, suggestion
from qinact.inference.survey_bootstrap import SurveyBootstrap
from qinact.inputs.frames import with_columns
from qinact.prediction import impossible
from qinact.records import Estimate, QuantileEstimate
from qinact.reporting.fit_plots import Effect
from qinact.reporting.user_labels import Labels
from qinact.study import Study

POINTS = 60
# A number with no more values than this is shown at each of them.
FEW_VALUES = 8


def population_weights(study: Study, fit: Estimate) -> Array:
    """Return each subject's weight among those whom a fit describes."""
    columns = study.data.columns
    weights = columns.get("weights", np.ones(study.about.nobs))
    if isinstance(fit, QuantileEstimate):
        weights = np.asarray(fit.ipcw)
    elif "entry" in columns:
        weights = np.where(columns["entry"] < fit.t0, weights, 0)
    return np.asarray(weights / weights.max())


def population(study: Study, fit: Estimate) -> tuple[pd.DataFrame, Array]:
    """Return the covariates and weights of those whom a fit describes, in all imputations."""
    frames = []
    shares = []
    for one_study, one_fit in zip(study.each, fit.each, strict=True):
        weights = population_weights(one_study, one_fit)
        frames.append(one_study.covariates()[weights > 0])
        shares.append(weights[weights > 0])
    shares = [each * (shares[0].sum() / each.sum()) for each in shares]
    return pd.concat(frames, ignore_index=True), np.concatenate(shares)


def resampler(
    study: Study, fit: Estimate, among: Array
) -> Callable[[Array], Array] | None:
    """Return how a survey's replicates move an average over the marked subjects.

    A survey's averages are for its population. Other fits take their subjects as fixed.
    """
    s = study.subjects
    if not isinstance(scheme := s.scheme, SurveyBootstrap):
        return None

    def resample(influence: Array) -> Array:
        assert fit.seed is not None
        everyone = np.zeros((len(influence), len(among)))
        everyone[:, among] = influence
        size = fit.uncertainty.require().n_draws
        return scheme.factor_of(everyone[:, s.rows], fit.seed, size)

    return resample


def check_names(names: Any, covariates: pd.DataFrame) -> None:
    """Refuse a name that is not a variable of the model."""
    for name in names:
        if name not in covariates:
            hint = f"{suggestion(name, covariates.columns)} It has {listing(covariates, 12)}."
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
    return study.rows(with_columns(covariates, values))[0]


def is_discrete(values: pd.Series, study: Study) -> bool:
    """Say whether a variable's values are levels."""
    is_coded = study.design.has_levels(str(values.name))
    return values.dtype.kind not in "if" or is_coded or values.nunique() <= 2


def _typical(values: pd.Series, weights: Array, has_levels: bool) -> Any:
    totals = pd.Series(weights).groupby(values, observed=True).sum()
    if has_levels:
        return totals.idxmax()
    return totals.index[totals.cumsum() >= totals.sum() / 2][0]


def effect(
    study: Study,
    fit: Estimate,
    name: str,
    by: str | None,
    labels: Labels,
    alpha: float,
) -> Effect:
    """Return a curve along ``name`` for each value of ``by``."""
    covariates, weights = population(study, fit)
    check_names([name, *([] if by is None else [by])], covariates)
    if by == name:
        raise ValueError(f"by must be another variable than {name!r}.")
    held = {
        other: _typical(values, weights, is_discrete(values, study))
        for other, values in covariates.items()
        if other not in (name, by)
    }
    has_levels = is_discrete(covariates[name], study)
    along = _along(covariates[name].dropna(), has_levels)
    shown = labels.levels([name], along) if has_levels else along
    settings: list[tuple[str, dict[str, Any]]] = [("", {})]
    if by is not None:
        levels = _curve_levels(covariates[by], study).tolist()
        texts = labels.levels([by], levels)
        settings = [
            (text, {by: level}) for text, level in zip(texts, levels, strict=True)
        ]
    curves = []
    for label, setting in settings:
        x = study.rows(pd.DataFrame({name: along, **held, **setting}))[0]
        curves.append((label, _bands(fit, x, alpha).set_axis(shown)))
    return Effect(name, by, curves, has_levels, held)


def _along(values: pd.Series, has_levels: bool) -> list[Any]:
    """Return the values at which a curve is drawn."""
    distinct = values.drop_duplicates().sort_values().tolist()
    if has_levels or len(distinct) <= FEW_VALUES:
        return list(distinct)
    low, high = values.quantile([0.01, 0.99])
    if low == high:
        low, high = distinct[0], distinct[-1]
    return list(np.linspace(low, high, POINTS).tolist())


def _curve_levels(values: pd.Series, study: Study) -> Any:
    """Return the values that each get a curve: all of them, or a number's quartiles."""
    levels = values.dropna().drop_duplicates().sort_values()
    if len(levels) <= FEW_VALUES:
        return levels
    if is_discrete(values, study):
        raise ValueError(
            f"{values.name!r} has {len(levels)} levels. Plot up to {FEW_VALUES}."
        )
    return values.quantile([0.25, 0.5, 0.75], interpolation="lower").unique()


def _bands(fit: Estimate, x: Array, alpha: float) -> pd.DataFrame:
    linear = fit.uncertainty.without_scores().linear_with_draws(x)
    tell(impossible(linear.estimates, fit))
    lines = np.column_stack(
        [linear.estimates, *linear.limits(alpha), *linear.band(alpha)]
    )
    names = ["estimate", "lower", "upper", "band_lower", "band_upper"]
    return pd.DataFrame(fit.link.inverse(lines), columns=names)
