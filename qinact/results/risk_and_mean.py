"""What fits of the risk and of the mean time lost return."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.diagnostics.reliability import joint_doubts
from qinact.estimation.cohort import Cohort
from qinact.estimation.lack_of_fit import OfMean
from qinact.inference.hypotheses import HypothesisTest
from qinact.prediction import labelled
from qinact.records import CohortEstimate
from qinact.results import wald
from qinact.results.base import BaseResults
from qinact.results.base_model import BaseModel
from qinact.results.fit_checks import Checked


class CohortResults(BaseResults):
    """The results of :meth:`QuantInact.fit_risk` and :meth:`QuantInact.fit_mean`.

    They have the attributes and methods of :class:`QuantInactResults`, less those that
    need a quantile. Coefficients are log odds ratios, or effects on the mean time lost on
    the scale of its link. Predictions are risks or mean times lost, and ``compare`` gives
    the difference and the ratio of those.
    """

    estimate: CohortEstimate

    def __init__(self, model: BaseModel, estimate: CohortEstimate) -> None:
        super().__init__(model, estimate)
        self.df_resid = estimate.n_known - len(self.params)

    @property
    def resid(self) -> pd.Series | Array:
        """Each subject's event or time lost, minus its fit. NaN if its state at t0 is unknown.

        Only with the weights ``ipcw`` do these average 0.
        """
        cohort = self._cohort()
        fitted = self.estimate.link.inverse(cohort.x @ self.params)
        resid = np.full(self.nobs, np.nan)
        resid[cohort.subjects.rows[cohort.rows]] = (
            self.estimate.kind.outcome(cohort) - fitted
        )
        return labelled(resid, self.study.index, "resid")

    def _cohort(self) -> Cohort:
        return Cohort(
            self.study.observation(self.t0, self.estimate.weight_model), self.t0
        )

    def _checked(self) -> Checked:
        cohort, fit = self._cohort(), self.estimate
        weighting = cohort.weighting
        residuals = OfMean(cohort.x, fit.kind.outcome(cohort), weighting.fitted, fit.link)
        return Checked(weighting, residuals)

    def _test_slopes(self) -> HypothesisTest:
        return wald.slopes_test(self.study, self.estimate)

    def _slope_doubts(self) -> list[Doubt]:
        return list(joint_doubts(self.estimate, self._slopes()))

    def __repr__(self) -> str:
        return f"<CohortResults: {self.estimate.measure}, t0={self.t0:g}, {self.n_events} events>"
