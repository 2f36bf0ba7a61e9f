"""The function ``life_table``: a table of death rates, checked and laid out as an array."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import Doubt, recording, warn
from qinact.common.linalg import Array
from qinact.estimation.groups.death_rates import Rates
from qinact.exceptions import ArgumentError, listing
from qinact.inputs import columns as plain_columns
from qinact.inputs import frames
from qinact.inputs.population import rates
from qinact.inputs.population.bands import Bands, read_bands
from qinact.inputs.spelling import by_essence, essence

# Nobody has lived this long, so a greater age is in another unit.
OLDEST = 130
CALENDAR = (1500, 2500)
SEXES = ("female", "male")
# The columns of the Human Mortality Database's death rates.
DEATH_RATES = {"year", "age", *SEXES, "total"}
A_YEAR = r"(?:18|19|20)\d\d(?!\d)"


@dataclass(frozen=True, eq=False, repr=False)
class LifeTable:
    """Death rates of the general population, from :func:`life_table`."""

    rates: Rates
    cells: pd.DataFrame  # the keys of each cell of the rates, other than age and year
    given: dict[str, Any]  # the user's keywords, in lower case
    constants: dict[str, Any]  # the columns of one label that no keyword names
    doubts: list[Doubt]

    @property
    def warnings(self) -> list[str]:
        """What was warned of when the table was read."""
        return [doubt.message for doubt in self.doubts]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Version 0.3.0 kept only the text of each warning."""
        doubts = [Doubt("input", text, text) for text in state.get("warnings", ())]
        vars(self).update({"doubts": doubts} | state)

    def __repr__(self) -> str:
        return f"<LifeTable: {self.extent}>"

    @property
    def extent(self) -> str:
        """The ages and years that it covers."""
        text = f"ages {span_text(self.rates.ages)}"
        if "year" in self.given:
            text += f", years {span_text(self.rates.years)}"
        return text


def span_text(edges: Array) -> str:
    """Write the first and the last whole number that some bands cover."""
    last = "and over" if np.isinf(edges[-1]) else f"to {np.ceil(edges[-1]) - 1:g}"
    return f"{edges[0]:g} {last}"


def life_table(table: Any, **columns: Any) -> LifeTable:
    """Read a population's death rates, for ``time_lost(population=)``.

    Parameters
    ----------
    table : DataFrame or dict
        A row for each ``age``, and perhaps each ``year`` and level of other keys, such as
        ``sex``. Ages and years are numbers, or labels such as "1-4" and "110+", and each row
        holds until the next. The rate is a yearly ``hazard`` or ``mx``, or else ``qx``, the
        chance of dying within the band of ages. Names may be in any letter case. The Human
        Mortality Database's life tables and death rates work as they are.
    **columns
        For ``age`` and each other key of the table, the name of the data's column that has
        it **at time 0**, or one value for everyone. Ages are in years, and ``year`` may be
        dates. On the age scale, pass ``age=0`` and the year of birth.

    Returns
    -------
    LifeTable

    Examples
    --------
    >>> from qinact import datasets, life_table
    >>> life_table(datasets.load_us_rates(), age="age", year="year", sex="female")
    <LifeTable: ages 0 to 109, years 1940 to 2014>
    """
    given = {name.casefold(): value for name, value in columns.items()}
    if "age" not in given:
        raise ArgumentError(
            "age is missing. Name the data's column of ages at time 0, as in "
            "life_table(table, age='age'), or pass age=0 if the times are ages."
        )
    for name, value in given.items():
        if value is None or np.ndim(value):
            raise ValueError(
                f"{name}= must name a column of the data, or give one value for everyone. To pass "
                "a value for each subject, make it a column."
            )
    with recording() as warned:
        return _read(
            _long(frames.as_frame(table, "table"), "sex" in given), given, warned
        )


def _read(frame: pd.DataFrame, given: dict[str, Any], warned: list[Doubt]) -> LifeTable:
    keys = pd.DataFrame({name: _key(frame, name) for name in given})
    ages = read_bands(keys.pop("age"), is_age=True)
    years = Bands(np.array([-np.inf, np.inf]), np.zeros(len(frame), np.intp))
    if "year" in given:
        years = read_bands(keys.pop("year"), is_age=False)
    else:
        _check_no_period(keys)
    _check_ranges(ages, years)
    cell = np.zeros(len(frame), np.intp)
    if keys.shape[1]:
        cell = keys.groupby(list(keys), observed=True).ngroup().to_numpy()
    cells = keys.iloc[np.unique(cell, return_index=True)[1]].reset_index(drop=True)
    named = partial(_place, cells, years, ages)
    order = _rows_in_order(frame, given, (cell, years.codes, ages.codes), named)
    hazards, age_edges = rates.hazards(frame, order, ages.edges, named)
    constants = {
        name: values.iloc[0]
        for name, values in frame.items()
        if name not in (*given, "year", *rates.FIGURES) and values.nunique() == 1
    }
    return LifeTable(
        Rates(hazards, age_edges, years.edges), cells, given, constants, warned
    )


def _long(frame: pd.DataFrame, by_sex: bool) -> pd.DataFrame:
    """Name the columns in lower case, and stack rates that have a column for each sex."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(drop=frame.index.names[0] in frame.columns)
    frame = frame.dropna(how="all").reset_index(drop=True)
    if not len(frame):
        raise ValueError("The life table is empty.")
    if frame.shape[1] == 1:
        raise ValueError(
            f"A life table needs ages and rates.{frames.column_hint('age', frame)}"
        )
    frame = frame.set_axis([str(essence(str(name))) for name in frame.columns], axis=1)
    if set(rates.NAMES) & set(frame) or not set(SEXES) <= set(frame):
        return frame
    if set(frame) != DEATH_RATES:
        warn(
            "unnamed rates",
            "",
            "The life table's columns for each sex don't say what they hold, so they are read as "
            "deaths per person-year. To say which they are, stack them in one column 'mx' or "
            "'qx', as with table.melt(var_name='sex', value_name='qx', ...).",
        )
    others = [name for name in frame if name not in (*SEXES, "total")]
    if by_sex or "total" not in frame:
        return frame.melt(others, list(SEXES), "sex", "mx")
    return frame[others].assign(mx=frame["total"])


def _key(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise ValueError(
            f"The life table has no column {name!r}.{frames.column_hint(name, frame)} Each keyword "
            "of life_table is a column of the table, so rename the column or leave the keyword out."
        )
    values = plain_columns.plain(frames.column(frame, name, "life_table"))
    if values.isna().any():
        raise ValueError(
            f"The life table's column {name!r} is blank in {values.isna().sum()} rows. Fill it in, "
            "or remove those rows."
        )
    if values.dtype.kind != "O":
        return values
    # Spellings that differ by case or spaces are one level.
    spellings = by_essence(values.unique()).values()
    return values.astype(object).map(
        {each: alike[0] for alike in spellings for each in alike}
    )


def _check_no_period(keys: pd.DataFrame) -> None:
    """Warn of a key that holds years, since only ``year`` moves on with time."""
    for name, values in keys.items():
        levels = pd.Series(values.unique()).astype(str)
        if name != "cohort" and len(levels) > 1 and levels.str.match(A_YEAR).all():
            warn(
                "fixed years",
                name,
                f"The life table's {name!r} looks like calendar years, but it stays fixed for each "
                "subject. Rename it 'year' and pass year=, so that it moves on with follow-up. If "
                "it is the year of birth, rename it 'cohort'.",
            )


def _check_ranges(ages: Bands, years: Bands) -> None:
    if (oldest := ages.edges[-2]) > OLDEST:
        raise ValueError(
            f"The life table's ages run to {oldest:g}, so they look like days or months. Give "
            "them in years, as with age / 365.25."
        )
    if np.mean(ages.edges[:-1] % 1 == 0.5) > 0.75:
        warn(
            "middles of bands",
            "",
            "The life table's ages look like the middles of bands, but each is read as the age at "
            "which its band begins. Give those, or labels such as '5-9'.",
        )
    first, last = years.edges[[0, -2]]
    if np.isfinite(first) and not CALENDAR[0] < first <= last < CALENDAR[1]:
        raise ValueError(
            f"The life table's years run from {first:g} to {last:g}. Give calendar years, such "
            "as 1995."
        )


def _place(
    cells: pd.DataFrame,
    years: Bands,
    ages: Bands,
    cell: int,
    year: int,
    age: int | None = None,
) -> str:
    """Describe some rows of the table."""
    parts = [] if age is None else [f"age {ages.edges[age]:g}"]
    if np.isfinite(years.edges[year]):
        parts.append(f"year {years.edges[year]:g}")
    return ", ".join([*parts, *(f"{key} {cells[key].iloc[cell]}" for key in cells)])


def _rows_in_order(
    frame: pd.DataFrame,
    given: dict[str, Any],
    codes: tuple[Array, ...],
    named: Callable[..., str],
) -> Array:
    """Return the row of each (cell, year, age) of ``codes``, if there is exactly one."""
    shape = tuple(each.max() + 1 for each in codes)
    places = np.ravel_multi_index(codes, shape)
    counts = np.bincount(places, minlength=np.prod(shape))
    most, least = (np.unravel_index(j, shape) for j in (counts.argmax(), counts.argmin()))
    if counts.max() > 1:
        alike = frame.loc[places == counts.argmax(), ~frame.columns.duplicated()]
        telling = [
            name
            for name, values in alike.items()
            if name not in (*given, *rates.FIGURES) and values.nunique() > 1
        ]
        fix = "Remove the duplicates."
        if telling:
            fix = (
                f"They differ in {listing(telling)}. Say where the data has that, as in "
                f"life_table(..., {telling[0]}='column'), or keep the rows of one value."
            )
        raise ValueError(
            f"The life table has {counts.max()} rows for {named(*most)}. {fix}"
        )
    if not counts.all():
        raise ValueError(
            f"The life table has a gap: it lacks {np.sum(counts == 0):,} rows, such as that for "
            f"{named(*least)}. Add them, or keep only the years and groups that have "
            "every age."
        )
    return np.argsort(places).reshape(shape)
