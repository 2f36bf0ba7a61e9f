"""Quantile regression on inactivity time, as a statsmodels model."""

from qinact import datasets, simulation
from qinact.exceptions import QuantInactWarning
from qinact.grid import GridResults
from qinact.model import QuantInact, quantinact
from qinact.prediction import PredictionResults
from qinact.results import HypothesisTest, QuantInactResults

__version__ = "0.1.0"

__all__ = [
    "GridResults",
    "HypothesisTest",
    "PredictionResults",
    "QuantInact",
    "QuantInactResults",
    "QuantInactWarning",
    "datasets",
    "quantinact",
    "simulation",
]
