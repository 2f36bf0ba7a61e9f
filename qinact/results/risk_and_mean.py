"""What fits of the risk and of the mean time lost return."""

from __future__ import annotations

from qinact.common.doubts import Doubt
from qinact.diagnostics.reliability import joint_doubts
from qinact.inference.hypotheses import HypothesisTest
from qinact.records import CohortEstimate
from qinact.results import wald
from qinact.results.base import BaseResults
from qinact.results.base_model import BaseModel


class CohortResults(BaseResults):
    """The results of :meth:`QuantInact.fit_risk` and :meth:`QuantInact.fit_mean`.

    They have the attributes and methods of :class:`QuantInactResults`, less those that
    need a quantile. Coefficients are log odds ratios, or log ratios of mean time lost.
    Predictions are risks or mean times lost, and ``compare`` gives the difference and
    the ratio of those.
    """

    def __init__(self, model: BaseModel, estimate: CohortEstimate) -> None:
        super().__init__(model, estimate)
        self.df_resid = estimate.n_known - len(self.params)

    def _test_slopes(self) -> HypothesisTest:
        return wald.slopes_test(self.study, self.estimate)

    def _slope_doubts(self) -> list[Doubt]:
        return list(joint_doubts(self.estimate, self._slopes()))

    def __repr__(self) -> str:
        return f"<CohortResults: {self.estimate.measure}, t0={self.t0:g}, {self.n_events} events>"
