"""The plots that any kind of fit has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.common.doubts import recording
from qinact.common.linalg import Array
from qinact.effects import profiles, side_by_side
from qinact.effects.ratio_rows import checked_labels
from qinact.effects.row_blocks import Request
from qinact.estimation.subjects import Subjects
from qinact.inference.hypotheses import checked_alpha
from qinact.inputs.formula.covariates import of_columns
from qinact.records import Estimate
from qinact.reporting import canvas, fit_plots
from qinact.reporting.user_labels import Labels
from qinact.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """Gathers what each figure shows, and has it drawn."""

    study: Study
    estimate: Estimate

    def plot(
        self,
        *,
        terms: str | list[str] | None = None,
        labels: Mapping[Any, str] | None = None,
        per: Mapping[str, float] | None = None,
        average: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a forest plot of the effects, with the rows of :func:`ratio_table`.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms or variables to show, in order. The default is all but the
            intercept. A spline shows its joint test; :meth:`plot_effect` draws it.
        labels, per, average : optional
            See :func:`ratio_table`.
        alpha : float
            1 - the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        entry = side_by_side.Entry(self.study, self.estimate)
        request = Request.of(labels, alpha, per, average)
        return side_by_side.table([entry], request, terms).plot(ax=ax)

    @recording()
    def plot_effect(
        self,
        name: str,
        by: str | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw the prediction along a variable, with pointwise and simultaneous bands.

        The other variables are held at their median or commonest value, among those
        whom the fit describes, and the figure lists them.

        Parameters
        ----------
        name : str
            The variable. A number runs from its 1st to its 99th percentile.
        by : str, optional
            Another variable, with a curve for each level or, for a number, each quartile.
            A simultaneous band covers one whole curve.
        labels, alpha
            See :meth:`plot`.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for all curves or, for three or more, one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        given, alpha = checked_labels(self.study, labels), checked_alpha(alpha)
        effect = profiles.effect(self.study, self.estimate, name, by, given, alpha)
        return fit_plots.effect(effect, given, self.estimate, self.study.about, alpha, ax)

    def plot_censoring(
        self, *, labels: Mapping[Any, str] | None = None, ax: Any = None
    ) -> Figure:
        """Draw the chance of being under observation, and the weights that it gives.

        A Cox model shows a curve for each kind of subject if there are few, and otherwise
        curves at a low, middle and high risk of censoring. Balanced weights show percentiles
        of the chance. More than eight strata show the spread of their curves.

        Parameters
        ----------
        labels : dict, optional
            See :func:`ratio_table`. The label of the time names its axis.
        ax : pair of matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit = self.estimate
        observation = self.study.observation(fit.t0, fit.weight_model)
        s = observation.subjects
        curves = observation.curves(fit.t0)
        given = checked_labels(self.study, labels)
        names = self.study.stratum_labels(observation)
        if curves.kinds is not None:
            names = _telling(self.study, s, curves.kinds, given) or _by_columns(
                self.study, s, curves.kinds
            )
        elif labels is not None and (
            columns := self.study.about.names.get("censor_strata")
        ):
            names = [given.stratum(columns, text) for text in names]
        elif labels is not None:
            names = _telling(self.study, s, s.strata, given) or names
        weights = np.array(self.estimate.ipcw)
        points = pd.DataFrame(
            {
                "time": np.minimum(s.time, self.estimate.t0),
                "weight": weights[s.rows],
                "curve": s.strata if curves.kinds is None else curves.kinds,
            }
        )
        return fit_plots.censoring(
            curves,
            points[points["weight"] > 0],
            names,
            observation,
            canvas.time_axis(self.study.about, given),
            ax,
        )


def _telling(study: Study, s: Subjects, kinds: Array, labels: Labels) -> list[str]:
    """Name some kinds of subject by the variables that tell them apart, if any do."""
    members = s.rows[np.unique(kinds, return_index=True)[1]]
    frame = pd.concat([study.covariates(), study.other_variables()], axis=1).iloc[s.rows]
    is_telling = (frame.groupby(kinds).nunique().max() == 1) & (frame.nunique() > 1)
    told = frame.loc[members, is_telling]
    if len(told.drop_duplicates()) < len(members) or not len(told.columns):
        return []
    texts = [
        [f"{labels.name(name)} = {labels.levels([name], [value])[0]}" for value in values]
        for name, values in told.items()
    ]
    return list(map(", ".join, zip(*texts, strict=True)))


def _by_columns(study: Study, s: Subjects, kinds: Array) -> list[str]:
    """Name the kinds of subject of a Cox model by its columns."""
    members = s.rows[np.unique(kinds, return_index=True)[1]]
    design = study.data.columns.get("censor_exog", study.data.columns["exog"])
    names = study.about.names.get("censor_exog", study.about.exog_names)
    columns = list(of_columns(names, design))
    strata = study.data.stratum_labels
    labels = [", ".join(column.describe(row) for column in columns) for row in members]
    if strata:
        codes = study.data.columns["censor_strata"][members]
        labels = [
            f"{strata[code]}, {text}" for code, text in zip(codes, labels, strict=True)
        ]
    return labels
