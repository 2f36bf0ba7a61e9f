"""What a quantile fit adds: q, the check loss and score tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from qinact.base_model import BaseModel
from qinact.diagnostics.inference import thin_side
from qinact.estimation import score
from qinact.estimation.fitting import Horizon
from qinact.estimation.linalg import Array, dependent_columns
from qinact.exceptions import warn
from qinact.inputs import arguments
from qinact.records import HypothesisTest, QuantileEstimate, chi2_test
from qinact.results.base import BaseResults


class QuantInactResults(BaseResults):
    """The results of :meth:`QuantInact.fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or ndarray
        Coefficients of log time lost, standard errors, z and two-sided p-values.
    q, t0 : float
        The quantile and the horizon.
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
        self.q, self.objective = estimate.q, estimate.objective
        self.prsquared = estimate.prsquared

    def score_test(self, params: Any = None) -> HypothesisTest:
        """Test values of the coefficients with the estimating equation.

        Parameters
        ----------
        params : array_like or dict, optional
            A full vector gives the paper's global test. A dict of values by name tests
            those and refits the others. None tests that all slopes are 0.

        Returns
        -------
        HypothesisTest
        """
        test = self._slopes() if params is None else self._test_values(params)
        for doubt in thin_side(self.estimate, test.df or 0, "score"):
            warn(doubt)
        return test

    def _test_values(self, params: Any) -> HypothesisTest:
        null = arguments.coefficients("params", params, self.model.exog_names)
        horizon, tested = self._horizon(), sorted(null)
        x = horizon.x[:, tested]
        offset = x @ np.array([null[j] for j in tested])
        return self._test(horizon, np.delete(horizon.x, tested, 1), x, offset)

    def _test_slopes(self) -> HypothesisTest:
        if not self.df_model:
            raise ValueError(
                "The model has no slopes to test. To test the intercept, pass its value."
            )
        if not self.model.k_constant:
            return self._test_values(np.zeros(len(self.params)))
        horizon, ones = self._horizon(), np.ones((self.n_events, 1))
        constant = np.flatnonzero(np.ptp(horizon.x, axis=0) == 0)
        if not len(constant):  # the constant is a sum of dummies: it replaces the last
            constant = np.array(dependent_columns(np.column_stack([ones, horizon.x]))) - 1
        tested = np.delete(horizon.x, constant, axis=1)
        return self._test(horizon, ones, tested, np.zeros(self.n_events))

    def _test(
        self, horizon: Horizon, free: Array, tested: Array, offset: Array
    ) -> HypothesisTest:
        return chi2_test(*score.coefficient_score(horizon, self.q, free, tested, offset))

    def _horizon(self) -> Horizon:
        return self.study.horizon(self.t0, self.estimate.all_follow_up)

    def _slope_doubts(self) -> list[str]:
        return list(thin_side(self.estimate, self.df_model, "score"))

    def __repr__(self) -> str:
        return (
            f"<QuantInactResults: t0={self.t0:g}, q={self.q:g}, {self.n_events} events>"
        )
