"""The variables along which a quantile fit is checked, and its shares below the fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.estimation.lack_of_fit import Path, merged_bins
from qinact.estimation.quantiles import Horizon
from qinact.exceptions import listing, suggestion
from qinact.inputs import columns
from qinact.inputs.frames import DataRows
from qinact.study import Study

# The name that asks for the fitted value, unless the model has a variable of that name.
FITTED = "fitted"
# The plot groups the events into up to this many bins, of about this many each or more.
MOST_PLOT_BINS = 10
EVENTS_PER_PLOT_BIN = 25


class Variable(NamedTuple):
    """The counted events' values of something that a fit is checked along."""

    title: str
    values: pd.Series

    def ranks(self) -> Array:
        """Return codes in the order of the values, with missing ones last."""
        codes = pd.factorize(self.values, sort=True)[0]
        return np.where(codes < 0, codes.max() + 1, codes)


def variables(study: Study, horizon: Horizon, params: Array, name: Any) -> list[Variable]:
    """Return one variable or, for None, each covariate and the fitted value."""
    rows = horizon.subjects.rows[horizon.rows]
    # Rounded, so that equal rows tie whatever BLAS does.
    fitted = Variable(
        "Fitted time lost", pd.Series(np.exp(horizon.fitted(params).round(10)))
    )
    covariates = study.covariates()
    if name is None:
        varying = [
            Variable(str(title), values.iloc[rows])
            for title, values in covariates.items()
            if values.nunique() > 1
        ]
        return [*varying, fitted]
    if not isinstance(name, str):
        _check_indexed_by_id(study, name)
        given = DataRows(study.data.index, study.about.is_pandas).take_vector(
            name, "values"
        )
        return [Variable(str(given.name), columns.plain(given).iloc[rows])]

    covariates = pd.concat([covariates, study.other_variables()], axis=1)
    if name in covariates:
        return [Variable(name, covariates[name].iloc[rows])]
    if name == FITTED:
        return [fitted]
    hint = (
        suggestion(name, covariates.columns)
        or f" It has {listing([*covariates, FITTED], 12)}."
    )
    raise ValueError(
        f"The model has no variable {name!r}.{hint} To check along another column of the data, "
        f"pass its values, as in fit_test(df[{name!r}])."
    )


def _check_indexed_by_id(study: Study, values: Any) -> None:
    """Refuse labels that may number the data's rows, where the subjects' labels are IDs."""
    index = study.data.index
    if not (study.about.named("id") and isinstance(values, pd.Series | pd.DataFrame)):
        return
    if values.index.name != index.name and not values.index.equals(index):
        raise ValueError(
            f"The fit has one row per subject, so the values must be indexed by {index.name!r}. "
            f"Pass, for example, df.groupby({index.name!r})[column].first()."
        )


def shares(
    path: Path, values: pd.Series, weights: Array, q: float, alpha: float
) -> pd.DataFrame:
    """Return, in a few bins, ``x`` and the weighted ``share`` below the fit.

    ``lower`` and ``upper`` are the limits of the share, if the model holds.
    """
    counts = np.bincount(path.bins)
    is_number = values.dtype.kind in "if"
    groups = np.arange(len(counts))
    if is_number and len(counts) > MOST_PLOT_BINS:
        size = int(np.clip(len(values) // EVENTS_PER_PLOT_BIN, 2, MOST_PLOT_BINS))
        groups = merged_bins(counts, size)
    of_event = groups[path.bins]
    totals = np.bincount(of_event, weights / weights.mean())
    is_member = np.arange(len(totals))[:, None] == groups
    shortfalls = path.sums.linear(is_member / totals[:, None])
    under_null = replace(shortfalls, estimates=np.full(len(totals), q))
    lower, upper = under_null.limits(alpha).clip(0, 1)

    by_group = values.reset_index(drop=True).groupby(of_event)
    x = by_group.median() if is_number else by_group.first().astype(object)
    return pd.DataFrame(
        {
            "x": x.to_numpy(),
            "share": q - shortfalls.estimates,
            "lower": lower,
            "upper": upper,
        }
    )
