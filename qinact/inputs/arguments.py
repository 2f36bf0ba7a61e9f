"""Checks of scalar arguments."""

from __future__ import annotations

import inspect
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.estimation.replication import DEFAULT_SIZE, MOST_REPLICATES, Plan
from qinact.exceptions import ArgumentError, listing, suggestion
from qinact.inputs import idioms

# Fewer replicates could not say how precise they are.
FEWEST_FOR_PRECISION = 48
FINEST_PRECISION, COARSEST_PRECISION = 1e-6, 0.2
MAX_COLUMNS = 500
MAX_CELLS = 1_000
MAX_DIGITS = 30
# Rows x horizons that time_lost may hold at once: about 6 GB.
MAX_ROW_HORIZONS = 40_000_000
# Replicates x cells x coefficients that a grid may keep: 2 GB.
MAX_STORED_VALUES = 250_000_000
# On the way to a precision, each of those values is held in this many forms.
COPIES_FOR_PRECISION = 4


def is_number(value: object, kind: type) -> bool:
    """Say whether a value is a number of this kind, and not a boolean or a duration."""
    return isinstance(value, kind) and not isinstance(value, bool | np.timedelta64)


def reject_unknown(
    unknown: Mapping[str, Any],
    *functions: Callable[..., Any],
    fit: Callable[..., Any] | None = None,
    model: Callable[..., Any] | None = None,
) -> None:
    """Refuse the keywords that statsmodels would swallow.

    They may have been meant for another call: that of the ``fit``, or of the ``model``.
    """
    if not unknown:
        return
    name = next(iter(unknown))
    if fit is not None and name in keywords(fit):
        hint = f" It belongs to the fit: write fit({name}=...)."
    elif model is not None and name in keywords(model):
        hint = f" It belongs to the model: write quantinact(formula, data, {name}=...)."
    elif translation := idioms.for_keyword(name):
        hint = f" {translation}"
    else:
        known = set().union(*map(keywords, functions))
        hint = suggestion(name, known) or f" Choose from {', '.join(sorted(known))}."
    raise ArgumentError(f"unknown keyword {name!r}.{hint}")


def keywords(function: Callable[..., Any]) -> set[str]:
    """Return the names of a function's arguments, less its catch-all."""
    parameters = inspect.signature(function).parameters.values()
    return {each.name for each in parameters if each.kind is not each.VAR_KEYWORD}


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """Check an option that is one of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listing(options)}, not {value!r}.")
    return value


def optional_flag(name: str, value: object) -> bool | None:
    """Check an option that is True or False, or None to leave it to qinact."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be None, True or False, not {value!r}.")
    return None if value is None else bool(value)


def probability(name: str, value: Any) -> float:
    """Check a number strictly between 0 and 1."""
    if not is_number(value, Real) or not 0 < value < 1:
        hint = " For several, use fit_grid." if name == "q" and np.ndim(value) else ""
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, not {value!r}.{hint}"
        )
    return float(value)


def digits(value: Any) -> int | None:
    """Check a number of decimal places."""
    if value is not None and not (
        is_number(value, Integral) and 0 <= value <= MAX_DIGITS
    ):
        raise ValueError(
            f"digits must be a whole number from 0 to {MAX_DIGITS}, not {value!r}."
        )
    return value if value is None else int(value)


def listed(name: str, values: Any, may_be_empty: bool = False) -> list[Any]:
    """Return one value or several as a list, and check its length."""
    is_list = pd.api.types.is_list_like(values)
    several = list(islice(values, MAX_CELLS + 1)) if is_list else [values]
    if len(several) > MAX_CELLS:
        raise ValueError(f"{name} is past the limit of {MAX_CELLS:,} values. Use fewer.")
    if not several and not may_be_empty:
        raise ValueError(f"{name} must hold one or more values.")
    return several


def axis(
    name: str, values: Any, check: Callable[[Any], float], may_be_empty: bool = False
) -> list[float]:
    """Check one value or several for an axis of a grid, and sort them."""
    checked = sorted(map(check, listed(name, values, may_be_empty)))
    if np.isclose(checked[1:], checked[:-1], rtol=1e-9, atol=0).any():
        raise ValueError(f"{name} must hold one or more distinct values, not {values!r}.")
    return checked


def plan(
    n_perturb: Any,
    precision: Any,
    rng: Any,
    n_jobs: Any,
    progress: Any,
    small_sample: Any,
) -> Plan:
    """Check the options of perturbation, and settle the seed."""
    if n_perturb is None:
        n_perturb = DEFAULT_SIZE if precision is None else FEWEST_FOR_PRECISION
    if not is_number(n_perturb, Integral) or n_perturb < 0 or n_perturb == 1:
        raise ValueError(
            f"n_perturb must be a whole number of 2 or more, or 0 for the estimate "
            f"alone, not {n_perturb!r}."
        )
    if n_perturb > MOST_REPLICATES:
        raise ValueError(
            f"n_perturb={n_perturb:,} is past the limit of {MOST_REPLICATES:,}. "
            "For standard errors that don't move with the seed, pass precision=0.01."
        )
    if precision is not None:
        precision = _precision(precision, n_perturb)
        n_perturb = max(n_perturb, FEWEST_FOR_PRECISION)
    if n_jobs is not None and (not is_number(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a count, or -1 for all cores, not {n_jobs!r}.")
    if progress not in (None, True, False):
        raise ValueError(f"progress must be None, True or False, not {progress!r}.")
    if rng is None:
        rng = secrets.randbits(32)
    elif isinstance(rng, np.random.Generator):
        rng = rng.integers(2**32)
    elif not is_number(rng, Integral) or rng < 0:
        raise ValueError(
            f"rng must be a non-negative int, a numpy Generator or None, not {rng!r}."
        )
    small_sample = optional_flag("small_sample", small_sample)
    return Plan(
        int(n_perturb),
        int(rng),
        n_jobs,
        progress,
        precision=precision,
        small_sample=small_sample,
    )


def _precision(value: Any, n_perturb: int) -> float:
    if not is_number(value, Real) or not FINEST_PRECISION <= value <= COARSEST_PRECISION:
        raise ValueError(
            f"precision is a share of each standard error, such as 0.01 for 1%. It must be from "
            f"{FINEST_PRECISION:g} to {COARSEST_PRECISION:g}, not {value!r}."
        )
    if not n_perturb:
        raise ArgumentError(
            "precision needs replicates, but n_perturb=0 asks for none. Leave one of them out."
        )
    return float(value)


def for_grid(plan: Plan, n_cells: int, k: int) -> Plan:
    """Refuse a grid that is too large, before fitting any of it. Limit its replicates."""
    if n_cells > MAX_CELLS or n_cells * plan.n_perturb * k > MAX_STORED_VALUES:
        raise ValueError(
            f"A grid of {n_cells:,} cells, {plan.n_perturb:,} replicates and {k} coefficients "
            f"is past the limit of {MAX_CELLS:,} cells and {MAX_STORED_VALUES:,} stored "
            "values. Use fewer values of q or t0, or fewer replicates."
        )
    most = MAX_STORED_VALUES // (COPIES_FOR_PRECISION * n_cells * k)
    return replace(plan, most=min(plan.most, max(most, plan.n_perturb)))


def check_horizons(n_rows: int, n_horizons: int) -> None:
    """Refuse a table with too many horizons for its rows, each of which has its own weights."""
    if n_horizons > (most := max(MAX_ROW_HORIZONS // max(n_rows, 1), 1)):
        raise ValueError(
            f"{n_rows:,} rows at {n_horizons} horizons are past the limit of {MAX_ROW_HORIZONS:,} "
            f"rows times horizons. Ask for up to {most} values of t0 at a time, with one rng."
        )


def position(name: object, names: Sequence[str]) -> int:
    """Find a coefficient by name."""
    if name not in names:
        hint = suggestion(name, names) or f" The names are {listing(names, 12)}."
        raise ValueError(f"There is no coefficient {name!r}.{hint}")
    return names.index(name)


def positions(chosen: Any, names: Sequence[str]) -> Any:
    """Find one coefficient or several, each by name or by position."""
    if pd.api.types.is_list_like(chosen):
        return [positions(each, names) for each in chosen]
    return position(chosen, names) if isinstance(chosen, str) else chosen


def in_order(values: Any, names: Sequence[str]) -> Any:
    """Put a Series, a dict or a frame's columns in the order of the coefficients they name."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels = list(values.keys())
    if not set(labels) & set(names):
        return values.to_numpy()
    if sorted(map(str, labels)) != sorted(names):
        raise ValueError(
            f"The labels are {listing(labels)}, but the coefficients are {listing(names)}. "
            "Give each coefficient once, or pass an array in their order."
        )
    return values[list(names)].to_numpy()


def coefficients(label: str, values: Any, names: Sequence[str]) -> dict[int, float]:
    """Read a full vector, or some coefficients by name, as values by position."""
    if isinstance(values, Mapping | pd.Series):
        pairs = [(position(name, names), value) for name, value in values.items()]
    elif np.shape(values) == (len(names),):
        pairs = list(enumerate(values))
    else:
        pairs = []
    if not pairs or not all(is_number(v, Real) and np.isfinite(v) for _, v in pairs):
        raise ValueError(
            f"{label} must be {len(names)} finite numbers, one for each of "
            f"{listing(names)}, or a dict of numbers by name, not {values!r}."
        )
    return {j: float(value) for j, value in pairs}


def start(start_params: Any, names: Sequence[str]) -> Array | None:
    """Read starting values. Coefficients that aren't named start at 0."""
    if start_params is None:
        return None
    given = coefficients("start_params", start_params, names)
    return np.array([given.get(j, 0.0) for j in range(len(names))])
