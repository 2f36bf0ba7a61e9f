"""The test and the plot of lack of fit, which any kind of fit has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.effects.ratio_rows import checked_labels
from qinact.estimation import lack_of_fit
from qinact.estimation.lack_of_fit import Path, Residuals, merged_bins
from qinact.estimation.replication import Plan, least_draws
from qinact.estimation.weights.base import Weighting
from qinact.exceptions import listing, suggestion
from qinact.inference.hypotheses import NOTHING_TO_TEST, HypothesisTest
from qinact.inputs import columns
from qinact.inputs.frames import DataRows
from qinact.records import Estimate, QuantileEstimate
from qinact.reporting import fit_plots
from qinact.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The name that asks for the fitted value, unless the model has a variable of that name.
FITTED = "fitted"
# The plot has up to this many bins, with about this many events or more for each.
MOST_PLOT_BINS = 10
EVENTS_PER_PLOT_BIN = 25
# A variable is cut into this many parts, and their tie to censoring is tested at this level.
TIE_PARTS, TIE_LEVEL = 4, 0.01


class Checked(NamedTuple):
    """The rows of a fit, with their weights and their residuals."""

    weighting: Weighting
    residuals: Residuals


class Variable(NamedTuple):
    """The subjects' values of something that a fit is checked along."""

    title: str
    values: pd.Series
    is_outside: bool = False  # of the design

    def ranks(self) -> Array:
        """Return codes in the order of the values, with missing ones last."""
        codes = pd.factorize(self.values, sort=True)[0]
        return np.where(codes < 0, codes.max() + 1, codes)


class FitChecks:
    """Cumulates a fit's weighted residuals along its variables."""

    study: Study
    estimate: Estimate

    def _checked(self) -> Checked:
        raise NotImplementedError

    def fit_test(self, name: Any = None) -> HypothesisTest:
        """Test for lack of fit along one variable, or along all.

        If the model holds, then at every value of every variable a share q of the events lies
        below a quantile's fit, and the residuals of a risk or a mean average 0. The test refits
        each replicate, so it costs about as much as the fit.

        Parameters
        ----------
        name : str or array_like, optional
            A variable of the model, ``"fitted"`` for the fitted value, or a value for each
            subject. The default tests all the model's variables and the fitted value at once.

        Returns
        -------
        HypothesisTest
            The p-value is at least 1 / (replicates + 1). It has ``df=0`` and ``pvalue=1``
            if the model has a coefficient for each of the variable's values.
        """
        paths = [path for _, path in self._paths(self._checked(), name)]
        return lack_of_fit.test(paths) if paths else NOTHING_TO_TEST

    def plot_fit(
        self,
        name: Any = None,
        *,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw how far the data lie from the fit, in bins of a variable.

        A quantile shows the weighted share of events below the fit, against q. Where that is
        below the band, the model predicts too little time lost. A risk or a mean shows the
        weighted mean residual. Where that is above the band, the model predicts too little.

        Parameters
        ----------
        name : str or array_like, optional
            See :meth:`fit_test`. The default gives a panel for each variable that can be
            tested. Each panel shows its own p-value.
        labels : dict, optional
            See :func:`ratio_table`.
        alpha : float
            1 - the level of the pointwise band, which is where points lie if the model holds.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        checked, fit = self._checked(), self.estimate
        found = self._paths(checked, name)
        if not found:
            raise ValueError(
                "There is no lack of fit to draw: the model has a coefficient for every value."
            )
        panels = [
            fit_plots.FitPanel(
                variable.title,
                _binned(path, variable.values, checked.weighting.fitted, fit, alpha),
                lack_of_fit.test([path]).pvalue,
            )
            for variable, path in found
        ]
        given = checked_labels(self.study, labels)
        return fit_plots.lack_of_fit(panels, given, fit, self.study.about, alpha, ax)

    def _paths(self, checked: Checked, name: Any) -> list[tuple[Variable, Path]]:
        """Return each variable that can be tested, with its path."""
        fit = self.estimate
        assert fit.seed is not None
        size = max(len(fit.uncertainty.require_draws()), least_draws(fit.precision))
        weighting, residuals = checked
        rows = weighting.subjects.rows[weighting.rows]
        variables = []
        for each in _variables(self.study, fit, name):
            if each.is_outside:
                _check_untied(self.study, fit, each)
            variables.append(each._replace(values=each.values.iloc[rows]))
        ranks = [each.ranks() for each in variables]
        paths = lack_of_fit.paths(weighting, residuals, ranks, Plan(size, fit.seed))
        return [
            (variable, path)
            for variable, path in zip(variables, paths, strict=True)
            if path.is_testable
        ]


def _check_untied(study: Study, fit: Estimate, variable: Variable) -> None:
    """Warn if the weights are wrong along a variable, which would pass for lack of fit."""
    ranks = variable.ranks()
    parts = merged_bins(np.bincount(ranks), TIE_PARTS)[ranks]
    if not parts.any():
        return
    x = np.eye(parts.max() + 1)[parts, 1:]
    if study.tie_to_observation(fit.t0, fit.weight_model, x).pvalue < TIE_LEVEL:
        warn(
            "check along a tied variable",
            variable.title,
            f"{variable.title!r} is tied to censoring{' or entry' * bool(fit.n_late)}, which the "
            "weights do not allow for. So the test of fit along it may reject a model that is "
            "right. Add it to censor_strata= or censor_formula=, if all its values are seen up to "
            "t0. Otherwise it cannot be checked.",
        )


def _fitted(study: Study, fit: Estimate) -> Variable:
    linear = study.data.columns["exog"] @ fit.params
    # Rounded, so that equal rows tie whatever BLAS does.
    unit = fit.t0 - fit.start if fit.kind.scale == "difference" else 1
    values = fit.link.inverse((linear / unit).round(10) * unit)
    title = "time lost" if isinstance(fit, QuantileEstimate) else fit.measure
    return Variable(f"Fitted {title}", pd.Series(values))


def _variables(study: Study, fit: Estimate, name: Any) -> list[Variable]:
    """Return one variable or, for None, each covariate and the fitted value."""
    fitted = _fitted(study, fit)
    covariates = study.covariates()
    if name is None:
        varying = [
            Variable(str(title), values)
            for title, values in covariates.items()
            if values.nunique() > 1
        ]
        return [*varying, fitted]
    if not isinstance(name, str):
        _check_indexed_by_id(study, name)
        given = DataRows(study.data.index, study.about.is_pandas).take_vector(
            name, "values"
        )
        return [Variable(str(given.name), columns.plain(given), is_outside=True)]

    others = study.other_variables()
    covariates = pd.concat([covariates, others], axis=1)
    if name in covariates:
        return [Variable(name, covariates[name], name in others)]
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


def _binned(
    path: Path, values: pd.Series, weights: Array, fit: Estimate, alpha: float
) -> pd.DataFrame:
    """Return, in a few bins, ``x`` and the ``height``: a mean residual, or a share below the fit.

    ``lower`` and ``upper`` are the limits of the height, if the model holds.
    """
    counts = np.bincount(path.bins)
    is_number = values.dtype.kind in "if"
    groups = np.arange(len(counts))
    if is_number and len(counts) > MOST_PLOT_BINS:
        size = int(np.clip(fit.n_events // EVENTS_PER_PLOT_BIN, 2, MOST_PLOT_BINS))
        groups = merged_bins(counts, size)
    of_row = groups[path.bins]
    totals = np.bincount(of_row, weights / weights.mean())
    is_member = np.arange(len(totals))[:, None] == groups
    means = path.sums.linear(is_member / totals[:, None])
    heights = means.estimates
    limits = replace(means, estimates=np.zeros(len(totals))).limits(alpha)
    if isinstance(fit, QuantileEstimate):
        heights, limits = fit.q - heights, (fit.q + limits).clip(0, 1)

    by_group = values.reset_index(drop=True).groupby(of_row)
    x = by_group.median() if is_number else by_group.first().astype(object)
    lower, upper = limits
    return pd.DataFrame(
        {"x": x.to_numpy(), "height": heights, "lower": lower, "upper": upper}
    )
