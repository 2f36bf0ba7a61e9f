"""What a quantile fit adds: q, the check loss, score tests and checks of fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.common.doubts import Doubt, silenced, tell
from qinact.common.linalg import Array, constant_columns, dependent_columns
from qinact.diagnostics.reliability import score_doubts, skewed_replicates
from qinact.effects.ratio_rows import TermRows, checked_labels
from qinact.effects.row_blocks import Request
from qinact.estimation import lack_of_fit, score_tests
from qinact.estimation.quantiles import Horizon
from qinact.estimation.replication import MOST_REPLICATES, Plan, quantile_size
from qinact.inference.hypotheses import NOTHING_TO_TEST, HypothesisTest
from qinact.inputs import arguments
from qinact.inputs.formula.terms import positions
from qinact.prediction import labelled
from qinact.records import QuantileEstimate
from qinact.reporting import fit_plots
from qinact.results import fit_checks
from qinact.results.base import BaseResults
from qinact.results.base_model import BaseModel
from qinact.steps.correct import connected

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class QuantInactResults(BaseResults):
    """The results of :meth:`QuantInact.fit`.

    Attributes
    ----------
    params : Series or ndarray
        The coefficients of log time lost.
    bse : Series or ndarray
        Their standard errors.
    tvalues : Series or ndarray
        Their z statistics.
    pvalues : Series or ndarray
        Their two-sided p-values.
    q : float
        The quantile.
    t0 : float
        The horizon.
    nobs : int
        All subjects, whether or not they have the event.
    n_events : int
        The events by ``t0`` that enter the fit.
    seed : int
        Passing it as ``rng`` repeats the fit.
    objective : float
        The weighted check loss at the estimate.
    prsquared : float
        1 - ``objective`` / the loss of the best constant.
    """

    estimate: QuantileEstimate

    def __init__(self, model: BaseModel, estimate: QuantileEstimate) -> None:
        super().__init__(model, estimate)
        self.q = estimate.q
        self.objective = estimate.objective
        self.prsquared = estimate.prsquared

    @property
    def resid(self) -> pd.Series | Array:
        """Each counted event's log time lost minus its fit, and NaN for other subjects.

        An event exactly at ``t0`` has -inf. With ``resolution``, the time is the middle
        of its interval.
        """
        horizon = self._horizon()
        of_events = horizon.response.y - horizon.fitted(self.params)
        resid = np.full(self.nobs, np.nan)
        resid[horizon.subjects.rows[horizon.rows]] = np.where(
            horizon.at_t0, -np.inf, of_events
        )
        return labelled(resid, self.study.index, "resid")

    def fit_test(self, name: Any = None) -> HypothesisTest:
        """Test for lack of fit along one variable, or along all.

        If the model holds, a share q of the events lies below the fit at every value of
        every variable. The test refits each replicate, so it costs about as much as the fit.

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
        paths = [path for _, path in self._paths(self._horizon(), name)]
        return lack_of_fit.test(paths) if paths else NOTHING_TO_TEST

    def plot_fit(
        self,
        name: Any = None,
        *,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw the weighted share of events below the fit along a variable, against q.

        Where the share is below the band, the model predicts too little time lost.

        Parameters
        ----------
        name : str or array_like, optional
            See :meth:`fit_test`. The default gives a panel for each variable that can be
            tested. Each panel shows its own p-value.
        labels : dict, optional
            See :func:`ratio_table`.
        alpha : float
            1 - the level of the pointwise band, which is where shares lie if the model holds.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        horizon = self._horizon()
        found = self._paths(horizon, name)
        if not found:
            raise ValueError(
                "There is no lack of fit to draw: the model has a coefficient for every value."
            )
        panels = [
            fit_plots.FitPanel(
                variable.title,
                fit_checks.shares(path, variable.values, horizon.weights, self.q, alpha),
                lack_of_fit.test([path]).pvalue,
            )
            for variable, path in found
        ]
        return fit_plots.lack_of_fit(
            panels, checked_labels(self.study, labels), self.q, alpha, ax
        )

    def _paths(
        self, horizon: Horizon, name: Any
    ) -> list[tuple[fit_checks.Variable, lack_of_fit.Path]]:
        """Return each variable that can be tested, with its path."""
        assert self.seed is not None
        size = len(self.estimate.uncertainty.require_draws())
        if (precision := self.estimate.precision) is not None:
            size = max(size, min(quantile_size(precision), MOST_REPLICATES))
        plan = Plan(size, self.seed)
        variables = fit_checks.variables(self.study, horizon, self.params, name)
        paths = lack_of_fit.paths(
            horizon, self.q, [each.ranks() for each in variables], plan
        )
        return [
            (variable, path)
            for variable, path in zip(variables, paths, strict=True)
            if path.is_testable
        ]

    def score_test(self, params: Any = None) -> HypothesisTest:
        """Test values of the coefficients with the estimating equation.

        Parameters
        ----------
        params : array_like, dict, str or list of str, optional
            A full vector gives the paper's global test. A dict of values by name tests
            those and refits the others. A name, or a list of names, tests that they are 0.
            A name may be a whole term, such as a factor or a spline.
            None tests that all slopes are 0.

        Returns
        -------
        HypothesisTest
        """
        test = self.unchecked_score_test(params)
        tell(score_doubts(self.estimate, test))
        return test

    def unchecked_score_test(self, params: Any) -> HypothesisTest:
        """Return :meth:`score_test` without its warnings."""
        return self._slopes() if params is None else self._test_values(params)

    def _test_values(self, params: Any) -> HypothesisTest:
        names = [params] if isinstance(params, str) else params
        if isinstance(names, list | tuple) and all(
            isinstance(each, str) for each in names
        ):
            params = dict.fromkeys(names, 0)
        if isinstance(params, Mapping):
            params = {
                self.model.exog_names[j]: value
                for name, value in params.items()
                for j in positions(self.study.design, name)
            }
        null = arguments.coefficients("params", params, self.model.exog_names)
        horizon = self._horizon()
        tested = sorted(null)
        x = horizon.x
        offset = x[:, tested] @ np.array([null[j] for j in tested])
        return self._test(horizon, np.delete(x, tested, 1), tested, offset)

    def _test_slopes(self) -> HypothesisTest:
        if not self.df_model:
            raise ValueError(
                "The model has no slopes to test. To test the intercept, pass its value."
            )
        if not self.model.k_constant:
            return self._test_values(np.zeros(len(self.params)))
        horizon = self._horizon()
        ones = np.ones((self.n_events, 1))
        x = horizon.x
        constant = constant_columns(x)
        if not constant:  # the constant is a sum of dummies: it replaces the last
            constant = [j - 1 for j in dependent_columns(np.column_stack([ones, x]))]
        tested = [j for j in range(x.shape[1]) if j not in constant]
        return self._test(horizon, ones, tested, np.zeros(self.n_events))

    def _test(
        self, horizon: Horizon, free: Array, tested: list[int], offset: Array
    ) -> HypothesisTest:
        fit = self.estimate
        df = fit.score_df(np.eye(len(fit.params))[tested])
        return score_tests.coefficient_score(
            horizon, fit.null, free, horizon.x[:, tested], offset, df
        )

    def _score_limits(self, alpha: float) -> Array:
        scores = [each.scores for each in self.estimate.each]
        return self.estimate.uncertainty.or_missing().score_limits(alpha, scores)

    def estimate_without_data(self) -> Any:
        """See :class:`BaseResults`. Any score tests that tables show are run first, and kept."""
        fit = self.estimate
        self._report()
        if fit.uncertainty.correction is not None:
            _ = fit.uncertainty.methods  # runs the coefficients' tests
            tables = TermRows(self.study, fit, Request.of(None, 0.05))
            with silenced():
                for term in tables.terms:
                    tables.block(term)
        fit = replace(super().estimate_without_data(), scores=fit.scores.without_data())
        return fit if fit.members else connected(fit, self.study.without_data())

    def _horizon(self) -> Horizon:
        return self.study.horizon(self.t0, self.estimate.weight_model)

    def _slope_doubts(self) -> list[Doubt]:
        return [
            *score_doubts(self.estimate, self._slopes()),
            *skewed_replicates(self.estimate, self.study.about),
        ]

    def __repr__(self) -> str:
        return (
            f"<QuantInactResults: t0={self.t0:g}, q={self.q:g}, {self.n_events} events>"
        )
