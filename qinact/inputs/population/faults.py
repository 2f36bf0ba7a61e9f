"""Faults in some rows of a life table, which matter only if subjects reach those rows."""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.exceptions import listing

MOST_RUNS = 4


class Harm(Enum):
    """What a fault leaves of its rows' rates."""

    NO_RATE = "no rate"
    DOUBTFUL = "doubtful"
    STAND_IN = "stand-in"  # another row's rate is used


class Fault(NamedTuple):
    """One thing that is wrong with some rows."""

    code: str
    harm: Harm
    rows: Array  # a mask that broadcasts to (cells, years, ages)
    problem: str  # a sentence
    fix: str

    def told(self, place: str) -> str:
        """Return the message, with a sentence that says where."""
        return f"{self.problem} {place} {self.fix}"


class Axes(NamedTuple):
    """What a table's (cells, years, ages) rows stand for."""

    cells: pd.DataFrame
    years: Array  # the edges of the bands
    ages: Array

    def place(self, cell: int, year: int, age: int | None = None) -> str:
        """Name one row, or one cell in one year."""
        parts = [] if age is None else [f"age {self.ages[age]:g}"]
        if np.isfinite(self.years[year]):
            parts.append(f"year {self.years[year]:g}")
        keys = (f"{key} {self.cells[key].iloc[cell]}" for key in self.cells)
        return ", ".join([*parts, *keys])

    def span(self, rows: Array) -> str:
        """Name the ages, years and levels of a mask of rows."""
        cell, year, age = map(np.unique, np.nonzero(rows))
        parts = [_runs("age", self.ages, age)]
        if np.isfinite(self.years[0]):
            parts.append(_runs("year", self.years, year))
        for key, levels in self.cells.iloc[cell].items():
            parts.append(f"{key} {listing(levels.unique())}")
        return "; ".join(parts)


def _runs(what: str, edges: Array, bands: Array) -> str:
    """Write some bands as in "years 1914 to 1918, 1940"."""
    runs = np.split(bands, np.flatnonzero(np.diff(bands) > 1) + 1)
    texts = [span_text(edges[run[0] : run[-1] + 2]) for run in runs]
    if len(texts) > MOST_RUNS:
        texts = [*texts[: MOST_RUNS - 1], "...", texts[-1]]
    is_one = len(bands) == 1 and np.diff(edges)[bands[0]] <= 1
    return f"{what} {edges[bands[0]]:g}" if is_one else f"{what}s {', '.join(texts)}"


def span_text(edges: Array) -> str:
    """Write the first and the last whole number that some bands cover."""
    first, last = edges[0], np.ceil(edges[-1]) - 1
    if np.isinf(last):
        return f"{first:g} and over"
    return f"{first:g} to {last:g}" if last > first else f"{first:g}"


def without_rate(faults: Iterable[Fault], shape: tuple[int, ...]) -> Array:
    """Mark the rows that some faults leave with no rate."""
    rows = np.zeros(shape, bool)
    for fault in faults:
        if fault.harm is Harm.NO_RATE:
            rows |= fault.rows
    return rows


def refuse(faults: Iterable[Fault], needed: Array, axes: Axes, lead: str) -> None:
    """Raise one error for all the faults that leave a needed row with no rate."""
    messages = [
        fault.told(f"{lead} {axes.span(rows)}.")
        for fault in faults
        if fault.harm is Harm.NO_RATE and (rows := fault.rows & needed).any()
    ]
    if messages:
        raise ValueError("\n".join(messages))
