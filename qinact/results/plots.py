"""The plots that any kind of fit has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.inputs.formula.terms import positions
from qinact.records import Estimate
from qinact.reporting import fit_plots
from qinact.results import profiles
from qinact.results.ratio_rows import ratio_rows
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
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a forest plot of the ratios, with the rows of :func:`ratio_table`.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms or variables to show, in order. The default is all but the
            intercept. A spline shows its joint test; :meth:`plot_effect` draws it.
        labels : dict, optional
            See :func:`ratio_table`.
        alpha : float
            1 - the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        rows = ratio_rows(self.study, self.estimate, labels, alpha)[0]
        if terms is not None:
            design = self.study.design
            term_of = {
                j: name
                for name, columns in design.term_columns().items()
                for j in columns
            }
            chosen = [
                term_of[positions(design, name)[0]] for name in np.ravel(terms).tolist()
            ]
            rows = pd.concat(
                [rows[rows["term"] == name] for name in dict.fromkeys(chosen)]
            )
        return fit_plots.forest(rows.reset_index(drop=True), self.estimate, alpha, ax)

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
        labels = labels or {}
        effect = profiles.effect(self.study, self.estimate, name, by, labels, alpha)
        return fit_plots.effect(
            effect, labels, self.estimate, self.study.about, alpha, ax
        )

    def plot_censoring(self, *, ax: Any = None) -> Figure:
        """Draw the chance of being under observation, and the weights that it gives.

        A Cox model shows curves at a low, middle and high risk of censoring, and
        balanced weights show percentiles of the chance. More than eight strata show the
        spread of their curves.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit = self.estimate
        observation = self.study.observation(fit.t0, fit.weight_model)
        s = observation.subjects
        weights = np.array(self.estimate.ipcw)
        points = pd.DataFrame(
            {
                "time": np.minimum(s.time, self.estimate.t0),
                "weight": weights[s.rows],
                "stratum": s.strata,
            }
        )
        return fit_plots.censoring(
            observation.curves(fit.t0),
            points[points["weight"] > 0],
            self.study.stratum_labels(observation),
            observation,
            self.study.about,
            ax,
        )
