"""Quantile regression on inactivity time, as a statsmodels model."""

from qinact import datasets, simulation
from qinact.describing import time_lost
from qinact.exceptions import QuantInactWarning
from qinact.grid import GridResults
from qinact.model import QuantInact, quantinact
from qinact.prediction import PredictionResults
from qinact.reporting.ratios import RatioTable
from qinact.results import CohortResults, HypothesisTest, QuantInactResults, TimeLost
from qinact.tabulating import ratio_table

__version__ = "0.2.0"

__all__ = [
    "CohortResults",
    "GridResults",
    "HypothesisTest",
    "PredictionResults",
    "QuantInact",
    "QuantInactResults",
    "QuantInactWarning",
    "RatioTable",
    "TimeLost",
    "datasets",
    "quantinact",
    "ratio_table",
    "simulation",
    "time_lost",
]
