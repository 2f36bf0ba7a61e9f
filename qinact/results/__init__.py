"""What fits return."""

from qinact.records import HypothesisTest
from qinact.results.base import QuantInactResultsWrapper
from qinact.results.quantile import QuantInactResults

__all__ = ["HypothesisTest", "QuantInactResults", "QuantInactResultsWrapper"]
