"""What differs between statsmodels 0.14 and 0.15, and what its companions assume."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import statsmodels.formula
from statsmodels.base.model import LikelihoodModelResults

# By default, 0.14 returns a Wald statistic as a 1 x 1 array, and 0.15 as a number.
WALD_IS_SCALAR = bool(
    inspect.signature(LikelihoodModelResults.wald_test).parameters["scalar"].default
)


def attach_design(data: Any, design_info: Any) -> None:
    """Store patsy's design under the name that each version reads."""
    data.design_info = data.model_spec = design_info


@contextmanager
def patsy_engine() -> Iterator[None]:
    """Make statsmodels read our patsy names and terms with patsy."""
    options = getattr(statsmodels.formula, "options", None)
    if options is None or options.formula_engine == "patsy":
        yield
        return
    chosen = options.formula_engine
    options.formula_engine = "patsy"
    try:
        yield
    finally:
        options.formula_engine = chosen


def register_with_stargazer(*classes: type) -> None:
    """Tell stargazer, if it is installed, that these results have no residual SD.

    It would otherwise print one for anything that has ``resid``.
    """
    try:
        from stargazer.translators import register_class
        from stargazer.translators.statsmodels import extract_model_data
    except ImportError:
        return

    def extract(results: Any) -> Any:
        return extract_model_data(results) | {"resid_std_err": None}

    for results_class in classes:
        register_class(results_class, extract)
