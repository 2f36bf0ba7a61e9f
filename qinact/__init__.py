"""Quantile regression on inactivity time, as a statsmodels model."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qinact import datasets, simulation
    from qinact.describing import time_lost
    from qinact.exceptions import QuantInactWarning
    from qinact.grid import GridResults
    from qinact.model import QuantInact, quantinact
    from qinact.prediction import PredictionResults
    from qinact.reporting.ratios import RatioTable
    from qinact.results import CohortResults, HypothesisTest, QuantInactResults, TimeLost
    from qinact.tabulating import ratio_table

__version__ = "0.3.0"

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


# Names load on first use, so that a worker process, which needs only ``estimation``,
# starts without the seconds that statsmodels and pandas take.
_HOMES = {
    "CohortResults": "results",
    "GridResults": "grid",
    "HypothesisTest": "results",
    "PredictionResults": "prediction",
    "QuantInact": "model",
    "QuantInactResults": "results",
    "QuantInactWarning": "exceptions",
    "RatioTable": "reporting.ratios",
    "TimeLost": "results",
    "quantinact": "model",
    "ratio_table": "tabulating",
    "time_lost": "describing",
}

if not TYPE_CHECKING:  # or a checker would accept any name

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"qinact.{_HOMES[name]}"), name)
        if name.isidentifier() and find_spec(f"qinact.{name}"):
            return import_module(f"qinact.{name}")
        raise AttributeError(f"module 'qinact' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
