"""What fits return."""

from qinact.inference.hypotheses import HypothesisTest
from qinact.results.base import QuantInactResultsWrapper
from qinact.results.quantile import QuantInactResults
from qinact.results.risk_and_mean import CohortResults
from qinact.results.time_lost import TimeLost

__all__ = [
    "CohortResults",
    "HypothesisTest",
    "QuantInactResults",
    "QuantInactResultsWrapper",
    "TimeLost",
]
