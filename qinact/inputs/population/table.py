"""The function ``life_table``: a table of death rates, checked and laid out as an array."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import Doubt, recording, warn
from qinact.common.linalg import Array
from qinact.estimation.groups.death_rates import Rates
from qinact.exceptions import ArgumentError, listing
from qinact.inputs import columns as plain_columns
from qinact.inputs import frames
from qinact.inputs.population import plausible, rates
from qinact.inputs.population.bands import Bands, read_bands
from qinact.inputs.population.faults import (
    Axes,
    Fault,
    Harm,
    refuse,
    span_text,
    without_rate,
)
from qinact.inputs.population.layout import Layout, read_layout
from qinact.inputs.spelling import by_essence

# Nobody has lived this long, so a greater age is in another unit.
OLDEST = 130
CALENDAR = (1500, 2500)
A_YEAR = r"(?:18|19|20)\d\d(?!\d)"
# The rates of fewer years than this may end at falling ages by chance.
FEWEST_COHORTS = 3
READ_A_COHORT = (
    "If it is a cohort table, whose years are those of birth, rename that column 'cohort'. Then "
    "pass cohort= the data's column of whole years of birth, in place of year=."
)


@dataclass(frozen=True, eq=False, repr=False)
class LifeTable:
    """Death rates of the general population, from :func:`life_table`."""

    rates: Rates
    cells: pd.DataFrame  # the keys of each cell of the rates, other than age and year
    given: dict[str, Any]  # the user's keywords, in lower case
    constants: dict[str, Any]  # the columns of one label that no keyword names
    doubts: list[Doubt]
    faults: list[Fault]  # of rows, which are told only if subjects reach them

    @property
    def warnings(self) -> list[str]:
        """What was warned of when the table was read."""
        return [doubt.message for doubt in self.doubts]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Version 0.3.0 kept only the text of each warning, and no faults."""
        doubts = [Doubt("input", text, text) for text in state.get("warnings", ())]
        vars(self).update({"doubts": doubts, "faults": []} | state)

    def __repr__(self) -> str:
        return f"<LifeTable: {self.extent}>"

    @property
    def extent(self) -> str:
        """The ages and years that it covers."""
        text = f"ages {span_text(self.rates.ages)}"
        if "year" in self.given:
            text += f", years {span_text(self.rates.years)}"
        return text

    @property
    def axes(self) -> Axes:
        """What the rows of its rates stand for."""
        return Axes(self.cells, self.rates.years, self.rates.ages)


def life_table(table: Any, **columns: Any) -> LifeTable:
    """Read a population's death rates, for ``time_lost(population=)``.

    Parameters
    ----------
    table : DataFrame or dict
        A row for each ``age``, and perhaps each ``year`` and level of other keys, such as
        ``sex``. Ages and years are numbers, or labels such as "1-4" and "110+", and each row
        holds until the next. The rate is a yearly ``hazard`` or ``mx``, or else ``qx``, the
        chance of dying within the band of ages. Names may be in any letter case, or those
        of the HMD, the SSA, the ONS, the WHO or Stata's popmort files. A blank, missing,
        repeated or impossible rate matters only if subjects reach it, so ``time_lost`` tells
        of those.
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
        return _read(read_layout(frames.as_frame(table, "table"), given), given, warned)


def _read(layout: Layout, given: dict[str, Any], warned: list[Doubt]) -> LifeTable:
    keys = {name: _key(values) for name, values in layout.keys.items()}
    ages = read_bands(keys.pop("age"), is_age=True)
    cell = np.zeros(len(layout.rates), np.intp)
    years = Bands(np.array([-np.inf, np.inf]), cell, [])
    if "year" in given:
        years = read_bands(keys.pop("year"), is_age=False)
    else:
        _check_no_period(keys)
    _check_ranges(ages, years)
    levels = pd.DataFrame(keys, layout.rates.index)
    if keys:
        cell = levels.groupby(list(keys), observed=True).ngroup().to_numpy()
    cells = levels.iloc[np.unique(cell, return_index=True)[1]].reset_index(drop=True)
    axes = Axes(cells, years.edges, ages.edges)
    order, faults = _rows_in_order(layout, cell, years, ages, axes)
    found, faults = _hazards(layout, order, axes, faults)
    constants = {
        name: values.iloc[0]
        for name, values in layout.labels.items()
        if name != "year" and values.nunique() == 1
    }
    return LifeTable(found, cells, given, constants, warned, faults)


def _hazards(
    layout: Layout, order: Array, axes: Axes, faults: list[Fault]
) -> tuple[Rates, list[Fault]]:
    """Return the rates, with 0 for any that is unknown, and all the faults of their rows."""
    given, of_numbers = rates.read_rates(layout, order, axes.ages)
    _check_not_cohorts(~np.isnan(given), axes, layout)
    hazards, ages, faults = given, axes.ages, [*faults, *of_numbers]
    if layout.are_chances:
        hazards, ages, of_chances = rates.from_chances(given, layout, order, ages)
        faults += of_chances
    inside = np.s_[..., : len(ages) - 1]
    hazards, axes = hazards[inside], axes._replace(ages=ages)
    faults = [fault._replace(rows=fault.rows[inside]) for fault in faults]
    faults += plausible.check_unit(hazards, given[inside], ages, layout)
    hazards = np.where(without_rate(faults, hazards.shape), np.nan, hazards)
    faults += plausible.unlikely(hazards, axes, layout.rates.name)
    is_unknown = without_rate(faults, hazards.shape)
    if is_unknown.all():
        refuse(faults, is_unknown, axes, "That is so at")
    found = Rates(np.where(is_unknown, 0, hazards), ages, axes.years)
    return found, [fault for fault in faults if fault.rows.any()]


def _check_not_cohorts(is_known: Array, axes: Axes, layout: Layout) -> None:
    """Refuse years whose rates each end at a younger age, as those of living cohorts do.

    Read as calendar years, every row would be wrong, and not only the missing ones.
    """
    oldest = np.where(is_known.any(axis=0), axes.ages[:-1], -1).max(axis=1)
    years, oldest = axes.years[:-1][oldest >= 0], oldest[oldest >= 0]
    is_whole = oldest >= min(oldest.max(initial=0), plausible.THIN_AGE)
    living = slice(np.flatnonzero(is_whole).max(initial=0) + 1, None)
    years, oldest = years[living], oldest[living]
    if len(years) >= FEWEST_COHORTS and np.ptp(years + oldest) < np.ptp(years) / 2:
        raise ValueError(
            f"The life table lacks a triangle of rates: they end at age {oldest[0]:g} where "
            f"{layout.keys['year'].name!r} is {years[0]:g}, and at {oldest[-1]:g} where it is "
            f"{years[-1]:g}. {READ_A_COHORT} Don't just remove the incomplete years."
        )


def _key(given: pd.Series) -> pd.Series:
    name = given.name
    values = plain_columns.plain(given)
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


def _check_no_period(keys: dict[str, pd.Series]) -> None:
    """Warn of a key that holds years, since only ``year`` moves on with time."""
    for name, values in keys.items():
        levels = pd.Series(values.unique()).astype(str)
        if name != "cohort" and len(levels) > 1 and levels.str.match(A_YEAR).all():
            warn(
                "fixed years",
                name,
                f"The life table's {values.name!r} looks like calendar years, but it stays fixed "
                "for each subject. Rename it 'year' and pass year=, so that it moves on with "
                "follow-up. If it is the year of birth, rename it 'cohort'.",
            )


def _check_ranges(ages: Bands, years: Bands) -> None:
    if (oldest := ages.edges[-2]) > OLDEST:
        raise ValueError(
            f"The life table's ages run to {oldest:g}, so they look like days or months. Give "
            "them in years, as with age / 365.25."
        )
    begins = ages.edges[:-1]
    if (
        np.mean((begins % 1 == 0.5) | ((begins % 5 == 2) & (np.diff(ages.edges) == 5)))
        > 0.75
    ):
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


def _rows_in_order(
    layout: Layout, cell: Array, years: Bands, ages: Bands, axes: Axes
) -> tuple[Array, list[Fault]]:
    """Return the row of each (cell, year, age), or -1 if it has none or several."""
    shape = len(axes.cells), len(years.edges) - 1, len(ages.edges) - 1
    places = np.ravel_multi_index((cell, years.codes, ages.codes), shape)
    counts = np.bincount(places, minlength=np.prod(shape)).reshape(shape)
    if counts.max() > 1:
        _check_no_other_key(layout, places, counts, axes)
    order = np.full(shape, -1)
    order.flat[places] = np.arange(len(places))
    of_bands = [*years.faults, *ages.faults]
    return np.where(counts == 1, order, -1), [
        *of_bands,
        Fault(
            "missing rows",
            Harm.NO_RATE,
            (counts == 0) & ~without_rate(of_bands, shape),
            "The life table has a gap: it lacks some rows.",
            "Add them, or leave out the subjects or the follow-up that reach them.",
        ),
        Fault(
            "repeated rows",
            Harm.NO_RATE,
            counts > 1,
            "The life table has several rows for one age.",
            "Remove the duplicates. If they are for several groups, add a column that says "
            "which, and name it in life_table.",
        ),
    ]


def _check_no_other_key(layout: Layout, places: Array, counts: Array, axes: Axes) -> None:
    """Refuse rows that differ in a key that no keyword names.

    Where such rows are not repeated, everyone would get the rates of one of its levels.
    """
    is_repeated = counts.flat[places] > 1
    # A key's level comes back at most ages, and a figure such as the survivors does not.
    most_levels = 2 * len(places) / counts.any(axis=(0, 1)).sum()
    telling = {}
    for name, values in layout.labels.items():
        if values.nunique() <= most_levels:
            n_levels = values[is_repeated].groupby(places[is_repeated]).nunique()
            if n_levels.max() > 1:
                telling[name] = values.name, n_levels.idxmax()
    if telling:
        keyword, (_, place) = next(iter(telling.items()))
        where = axes.place(*map(int, np.unravel_index(place, counts.shape)))
        raise ValueError(
            f"The life table has {counts.flat[place]} rows for {where}. They differ in "
            f"{listing(name for name, _ in telling.values())}. Say where the data has that, as in "
            f"life_table(..., {keyword}='column'), or keep the rows of one value."
        )
