"""What fits return."""

from qinact.records import HypothesisTest
from qinact.results.base import QuantInactResultsWrapper
from qinact.results.means import CohortResults
from qinact.results.quantile import QuantInactResults
from qinact.results.time_lost import TimeLost

__all__ = [
    "CohortResults",
    "HypothesisTest",
    "QuantInactResults",
    "QuantInactResultsWrapper",
    "TimeLost",
]
