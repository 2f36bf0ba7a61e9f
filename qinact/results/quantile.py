"""What a quantile fit adds: q, the check loss and score tests."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import Doubt, silenced, tell
from qinact.common.linalg import Array, constant_columns, dependent_columns
from qinact.diagnostics.reliability import score_doubts, skewed_replicates
from qinact.effects.ratio_rows import TermRows
from qinact.effects.row_blocks import Request
from qinact.estimation import lack_of_fit, score_tests
from qinact.estimation.quantiles import Horizon
from qinact.inference.hypotheses import HypothesisTest
from qinact.inputs import arguments
from qinact.inputs.formula.terms import positions
from qinact.prediction import labelled
from qinact.records import QuantileEstimate
from qinact.results.base import BaseResults
from qinact.results.base_model import BaseModel
from qinact.results.fit_checks import Checked
from qinact.steps.correct import connected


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

    def _checked(self) -> Checked:
        horizon = self._horizon()
        return Checked(horizon.weighting, lack_of_fit.OfQuantile(horizon, self.q))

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
