"""The variables along which a quantile fit is checked, and its shares below the fit."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from qinact.estimation.fitting import Horizon
from qinact.estimation.lack_of_fit import Path
from qinact.estimation.linalg import Array, GroupSums
from qinact.exceptions import listing, suggestion
from qinact.inputs import columns
from qinact.inputs.frames import DataRows
from qinact.study import Study

FITTED = "fitted"
# The plot groups the events into up to this many bins, of about this many each or more.
PLOT_BINS = (10, 25)


def variables(
    study: Study, horizon: Horizon, params: Array, name: Any
) -> dict[str, pd.Series]:
    """Return the counted events' values of one variable or, for None, of each covariate."""
    covariates = study.covariates()
    # Rounded, so that equal rows tie whatever BLAS does.
    known = {FITTED: pd.Series(np.exp(horizon.fitted(params).round(10)))}
    rows = horizon.subjects.rows[horizon.rows]
    if name is None:
        return {
            **{n: v.iloc[rows] for n, v in covariates.items() if v.nunique() > 1},
            **known,
        }
    if not isinstance(name, str):
        given = DataRows(study.data.index, study.about.is_pandas).take_vector(
            name, "values"
        )
        return {str(given.name): columns.plain(given).iloc[rows]}
    # The censoring model's variables too, but not the outcome's.
    if study.frame is not None:
        outcome = re.findall(r"\w+", getattr(study.design, "formula", "").split("~")[0])
        others = study.frame.drop(columns=[*outcome, *covariates], errors="ignore")
        covariates = covariates.assign(**{n: v.array for n, v in others.items()})
    if name in covariates:
        return {name: covariates[name].iloc[rows]}
    if name == FITTED:
        return known
    hint = (
        suggestion(name, covariates.columns)
        or f" It has {listing([*covariates, FITTED], 12)}."
    )
    raise ValueError(
        f"The model has no variable {name!r}.{hint} To check along another column of the data, "
        f"pass its values, as in fit_test(df[{name!r}])."
    )


def ranks(values: pd.Series) -> Array:
    """Return codes in the order of the values, with missing ones last."""
    codes = pd.factorize(values, sort=True)[0]
    return np.where(codes < 0, codes.max() + 1, codes)


def shares(path: Path, values: pd.Series, weights: Array, q: float) -> pd.DataFrame:
    """Return, in a few bins, ``x``, the weighted ``share`` below the fit, and its ``se``."""
    counts, is_number = np.bincount(path.bins), values.dtype.kind in "if"
    size = int(np.clip(len(values) // PLOT_BINS[1], 2, PLOT_BINS[0]))
    groups = np.arange(len(counts))
    if is_number and len(counts) > PLOT_BINS[0]:
        groups = np.unique(
            (np.cumsum(counts) - counts / 2) * size // len(values), return_inverse=True
        )[1]
    sums, of_event = GroupSums(groups, int(groups.max()) + 1), groups[path.bins]
    totals = np.bincount(of_event, weights / weights.mean())
    by_group = values.reset_index(drop=True).groupby(of_event)
    return pd.DataFrame(
        {
            "x": (
                by_group.median() if is_number else by_group.first().astype(str)
            ).to_numpy(),
            "share": q - sums(path.observed) / totals,
            "se": sums(path.deviations).std(axis=0, ddof=1) / totals,
        }
    )
