"""What a quantile fit adds: q, the check loss and score tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from qinact.base_model import BaseModel
from qinact.estimation import score
from qinact.estimation.linalg import Array, dependent_columns
from qinact.estimation.perturbation import Plan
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

    def __init__(self, model: BaseModel, estimate: QuantileEstimate) -> None:
        super().__init__(model, estimate)
        self.q, self.objective = estimate.q, estimate.objective
        self.prsquared = estimate.prsquared

    def score_test(self, params: Any = None) -> HypothesisTest:
        """Test values of the coefficients with the estimating equation.

        Parameters
        ----------
        params : array_like or dict, optional
            A full vector gives the paper's global test, with the analytic variance.
            A dict of values by name tests those and refits the others; its variance
            comes from the replicates. None tests that all slopes are 0.

        Returns
        -------
        HypothesisTest
        """
        if params is None:
            if "slopes" not in self.estimate.tests:
                self.estimate.tests["slopes"] = self._test_slopes()
            return self.estimate.tests["slopes"]
        null = arguments.coefficients("params", params, self.model.exog_names)
        horizon = self.study.horizon(self.t0)
        tested = sorted(null)
        values = np.array([null[j] for j in tested])
        if len(tested) == len(self.params):
            return chi2_test(*score.full_score(horizon, self.q, values))
        x = horizon.x[:, tested]
        return self._test_subset(horizon, np.delete(horizon.x, tested, 1), x, x @ values)

    def _test_slopes(self) -> HypothesisTest:
        if not self.df_model:
            raise ValueError(
                "The model has no slopes to test. To test the intercept, pass its value."
            )
        if not self.model.k_constant:
            return self.score_test(np.zeros(len(self.params)))
        horizon = self.study.horizon(self.t0)
        x = np.column_stack([np.ones(self.n_events), horizon.x])
        x = np.delete(x, dependent_columns(x), axis=1)
        return self._test_subset(horizon, x[:, :1], x[:, 1:], np.zeros(self.n_events))

    def _test_subset(
        self, horizon: Any, free: Array, tested: Array, offset: Array
    ) -> HypothesisTest:
        if len(self.estimate.require_replicates()) <= tested.shape[1]:
            raise ValueError(
                f"{len(self.estimate.replicates)} replicates are too few to test "
                f"{tested.shape[1]} coefficients. Raise n_perturb."
            )
        plan = Plan(len(self.estimate.replicates), self.seed)
        return chi2_test(*score.subset_score(horizon, self.q, free, tested, offset, plan))

    def summary_tests(self) -> dict[str, HypothesisTest]:
        """Add the test of all slopes, if it can be had."""
        has_slopes = 0 < self.df_model < len(self.estimate.replicates)
        slopes = {"slopes": self.score_test()} if has_slopes else {}
        return {**slopes, **super().summary_tests()}

    def __repr__(self) -> str:
        return (
            f"<QuantInactResults: t0={self.t0:g}, q={self.q:g}, {self.n_events} events>"
        )
