"""A life table's rates or probabilities, as yearly hazards."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs.population.faults import Fault, Harm
from qinact.inputs.population.layout import Layout, as_numbers, is_blank
from qinact.inputs.population.plausible import THIN_AGE

# A chance of 1 or more is taken as this, so that checks of the unit see a very high hazard.
NEARLY_CERTAIN = 1 - 1e-12


def read_rates(layout: Layout, order: Array, ages: Array) -> tuple[Array, list[Fault]]:
    """Return the numbers in the (cells, years, ages) rows, with NaN where there is none.

    ``order`` has each one's row of the table, or -1. At the oldest ages, the age before
    stands in for a blank.
    """
    given = layout.rates
    column = f"The life table's {given.name!r}"
    numbers, blanks = as_numbers(given), is_blank(given)
    is_bad = ~blanks & ~(np.isfinite(numbers) & (numbers >= 0))
    bad = Fault(
        "impossible rates",
        Harm.NO_RATE,
        is_bad[order] & (order >= 0),
        f"{column} holds {listing(given[is_bad].unique(), 3)}, but must hold finite numbers of "
        "0 or more.",
        "Correct them. If the file has decimal commas, read it with decimal=','.",
    )
    # With decimal commas, only the whole numbers are read, and they are no use.
    if is_bad.any() and not (numbers[~is_bad & ~blanks] % 1).any():
        raise ValueError(f"{bad.problem} {bad.fix}")
    values = np.where((order < 0) | bad.rows, np.nan, numbers[order])
    blank = blanks[order] & (order >= 0)
    for age in np.flatnonzero(ages[1:-1] >= THIN_AGE) + 1:
        values[..., age] = np.where(
            blank[..., age], values[..., age - 1], values[..., age]
        )
    problem = f"{column} is blank in some rows."
    return values, [bad, *_filled_in("blank rates", blank, ~np.isnan(values), problem)]


def _filled_in(code: str, rows: Array, is_filled: Array, problem: str) -> list[Fault]:
    """Split blank rows into those for which the age before stands in, and the gaps."""
    fix = "Fill that gap, or leave out the subjects or the follow-up that reach it."
    used = "The rate of the age before is used there."
    return [
        Fault(code, Harm.NO_RATE, rows & ~is_filled, problem, fix),
        Fault(code, Harm.STAND_IN, rows & is_filled, problem, used),
    ]


def from_chances(
    chances: Array, layout: Layout, order: Array, ages: Array
) -> tuple[Array, Array, list[Fault]]:
    """Turn each band's chance of dying into a hazard, and return the edges of their ages.

    An open band's chance of 1 has none, so its hazard comes from the expectation of life.
    Without that, its ages are outside the table.
    """
    if len(ages) == 2 and np.isinf(ages[-1]):  # one chance for all ages is a yearly one
        widths, is_open = np.ones(1), False
    else:
        widths = np.diff(ages)
        is_open = len(widths) > 1 and (
            np.isinf(ages[-1]) or (chances[..., -1] == 1).any()
        )
    hazards = -np.log1p(-np.minimum(chances, NEARLY_CERTAIN)) / widths
    is_certain = chances == 1
    faults = []
    if is_open:
        is_certain[..., -1] = False
        expectancy = _last_expectancy(layout.expectancy, order)
        is_unknown = np.isnan(expectancy)
        hazards[..., -1] = np.where(is_unknown, hazards[..., -2], 1 / expectancy)
        ages = ages[:-1] if is_unknown.all() else np.r_[ages[:-1], np.inf]
        rows = np.zeros(chances.shape, bool)
        rows[..., -1] = is_unknown & ~np.isnan(chances[..., -1])
        problem = "The life table's open band of ages lacks its expectation of life in some rows."
        faults = _filled_in("no expectancy", rows, chances[..., -2:-1] < 1, problem)
    column = f"The life table's {layout.rates.name!r}"
    faults += [
        Fault(
            "certain death",
            Harm.NO_RATE,
            is_certain,
            f"{column} is 1 in some rows, which gives no rate.",
            "Remove the rows from that age on, or give the table a column 'mx'.",
        ),
        Fault(
            "impossible chances",
            Harm.NO_RATE,
            chances > 1,
            f"{column} is over 1 in some rows.",
            "Correct them. If they are per 100 or per 1,000, divide them by that number.",
        ),
    ]
    return hazards, ages, faults


def _last_expectancy(values: pd.Series | None, order: Array) -> Array:
    """Return each (cell, year)'s expectation of life at the last age, or NaN."""
    last = order[..., -1]
    if values is None:
        return np.full(last.shape, np.nan)
    found = as_numbers(values)[last]
    return np.where((last >= 0) & np.isfinite(found) & (found > 0), found, np.nan)
