"""Quantile regression on inactivity time, as a statsmodels model."""

from qinact import datasets, persistence, simulation  # noqa: F401
from qinact.effects.ratio_table import RatioTable
from qinact.exceptions import QuantInactWarning
from qinact.grid import GridResults
from qinact.inputs.population.table import life_table
from qinact.model import QuantInact, quantinact
from qinact.planning.result import SampleSize
from qinact.pooling import pool
from qinact.prediction import PredictionResults
from qinact.ratio_tables import ratio_table
from qinact.results import CohortResults, HypothesisTest, QuantInactResults, TimeLost
from qinact.sample_sizes import sample_size
from qinact.subgroup_tables import subgroup_table
from qinact.time_lost_by_group import time_lost

__version__ = "0.4.0"

__all__ = [
    "CohortResults",
    "GridResults",
    "HypothesisTest",
    "PredictionResults",
    "QuantInact",
    "QuantInactResults",
    "QuantInactWarning",
    "RatioTable",
    "SampleSize",
    "TimeLost",
    "datasets",
    "life_table",
    "pool",
    "quantinact",
    "ratio_table",
    "sample_size",
    "simulation",
    "subgroup_table",
    "time_lost",
]
