"""What pooling changes in a fit's results. The rest follows from its record and its study."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qinact.common.doubts import Doubt
from qinact.diagnostics.reliability import joint_doubts
from qinact.exceptions import UnavailableError
from qinact.inference.hypotheses import HypothesisTest
from qinact.inference.rubins_rules import pooled_test
from qinact.inference.uncertainty import Uncertainty
from qinact.records import Estimate, QuantileEstimate
from qinact.results import wald
from qinact.results.base import BaseResults
from qinact.results.base_model import BaseModel
from qinact.results.quantile import QuantInactResults
from qinact.results.risk_and_mean import CohortResults


def results_of(model: BaseModel, estimate: Estimate) -> Any:
    """Return results of the class that suits a record."""
    classes: Any = (CohortResults, PooledCohortResults)
    if isinstance(estimate, QuantileEstimate):
        classes = (QuantInactResults, PooledQuantileResults)
    single, pooled = classes
    return (pooled if estimate.members else single)(model, estimate)


class _Pooled(BaseResults):
    """A fit of any kind, pooled over imputations."""

    def _members(self) -> list[Any]:
        pairs = zip(self.study.each, self.estimate.members, strict=True)
        return [results_of(self.model.of(study), fit) for study, fit in pairs]

    def _replicated(self) -> Uncertainty:
        raise UnavailableError(
            "Replicates and percentile intervals cannot be pooled, since they leave out the "
            "variance between imputations. Use conf_int() and cov_params()."
        )

    def _summary_slopes(self) -> HypothesisTest | None:
        try:
            return super()._summary_slopes()
        except UnavailableError:  # only the data says which columns add up to a constant
            return None

    def _test_slopes(self) -> HypothesisTest:
        return wald.slopes_test(self.study, self.estimate)

    def _slope_doubts(self) -> list[Doubt]:
        return list(joint_doubts(self.estimate, self._slopes()))

    def estimate_without_data(self) -> Any:
        """See :class:`BaseResults`."""
        pooled = super().estimate_without_data()
        members = tuple(each.estimate_without_data() for each in self._members())
        uncertainty = Uncertainty.pool([each.uncertainty for each in members])
        return replace(pooled, members=members, uncertainty=uncertainty)

    def __repr__(self) -> str:
        count = len(self.estimate.members)
        return f"{super().__repr__().removesuffix('>')}, {count} imputations>"


class PooledCohortResults(_Pooled, CohortResults):
    """A pooled fit of the risk or the mean."""


class PooledQuantileResults(_Pooled, QuantInactResults):
    """A pooled quantile fit."""

    def unchecked_score_test(self, params: Any) -> HypothesisTest:
        """See :class:`QuantInactResults`."""
        return pooled_test(
            [each.unchecked_score_test(params) for each in self._members()]
        )
