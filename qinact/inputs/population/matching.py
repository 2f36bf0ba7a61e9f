"""Each subject's place in a life table: age, year and the other keys, at time 0."""

from __future__ import annotations

from datetime import date
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import tell, warn
from qinact.common.linalg import Array
from qinact.estimation.groups.death_rates import Lives
from qinact.exceptions import listing
from qinact.inputs import columns, frames, times
from qinact.inputs.arguments import is_number
from qinact.inputs.population.table import CALENDAR, OLDEST, LifeTable
from qinact.inputs.sample import Variables
from qinact.inputs.spelling import essence

YEAR = pd.Timedelta(days=times.UNIT_DAYS["year"])
# A child may well be followed from a time since diagnosis that is beyond its age then.
GROWN = 15
# In fewer subjects, years may fall with age by chance.
FEWEST = 20
AGE_SCALE = (
    "If the times are ages, pass life_table age=0, and the year of birth as year=."
)


class Population(NamedTuple):
    """The subjects' places in a life table, in the sample's order."""

    lives: Lives
    years: float  # the length of the data's unit of time
    text: str  # what was matched, for a summary
    table: LifeTable


def checked(population: Any) -> LifeTable:
    """Refuse what is not a life table."""
    if not isinstance(population, LifeTable):
        raise ValueError(
            f"population must come from life_table, not be a {type(population).__name__}. Write "
            "population=life_table(table, age='age', year='year', sex='sex')."
        )
    return population


def columns_read(table: LifeTable, data: pd.DataFrame) -> pd.DataFrame | None:
    """Return the data's columns that a life table is matched on, if there are any."""
    names = [v for v in table.given.values() if isinstance(v, str) and v in data.columns]
    read = {name: frames.column(data, name, "life_table").array for name in names}
    return pd.DataFrame(read, data.index) if read else None


def match(table: LifeTable, variables: Variables) -> Population:
    """Place the subjects in a life table, or say why they cannot be."""
    chosen = variables.selection
    years = _years_per_unit(chosen.clock.scale)
    if chosen.competing:
        raise ValueError(
            f"A life table has deaths of all causes, but cause= leaves out "
            f"{listing(chosen.competing)}, so the excess would be wrong. List every cause of death "
            "in cause=, or pass by_cause=True, which compares their total with the population."
        )
    tell(table.doubts)
    values = {key: _values(table, key, variables) for key in table.given}
    age = _ages(values["age"], chosen.outcomes, chosen.clock.start or 0, years)
    year = _years(values["year"]) if "year" in values else np.zeros(len(age))
    _check_not_born(values.get("year"), year, age)
    _check_constants(table, variables)
    lives = Lives(table.rates, _cells(table, values, len(age)), age, year)
    matched = ", ".join(f"{key}={value}" for key, value in table.given.items())
    of_sex = (
        f" for the sex {listing([table.constants['sex']])},"
        if "sex" in table.constants
        else ""
    )
    text = f"a life table of {table.extent},{of_sex} matched by {matched}"
    return Population(lives, years, text, table)


def _years_per_unit(scale: times.Scale) -> float:
    if scale.span is None:
        problem = "is not known" if scale.unit is None else f"is {scale.unit!r}"
        raise ValueError(
            f"A life table has yearly rates, but the unit of the times {problem}. Pass unit= one "
            f"of {listing((f'{name}s' for name in times.UNIT_DAYS), 7)}."
        )
    return float(scale.span / YEAR)


def _values(table: LifeTable, key: str, variables: Variables) -> pd.Series:
    """Return each subject's value of a key: from a column, or else the same for all."""
    source = variables.source
    assert source is not None
    given = table.given[key]
    if isinstance(given, str) and given in source.table.columns:
        return columns.plain(source.column(given))
    if key in table.cells:
        levels = table.cells[key].unique()
        is_value = not isinstance(given, str) or essence(given) in map(essence, levels)
        other = f" Nor is it a level of the table, which has {listing(levels)}."
    else:
        is_value = is_number(given, Real) or isinstance(given, date | np.datetime64)
        other = ""
    if not is_value:
        raise ValueError(
            f"life_table has {key}={given!r}, but the data has no such column."
            f"{frames.column_hint(given, source.table)}{other}"
        )
    return pd.Series(given, range(len(variables.selection.index)), name=key)


def _ages(
    values: pd.Series, outcomes: dict[str, Array], start: float, years: float
) -> Array:
    name = values.name
    age = columns.numbers(values / YEAR if values.dtype.kind == "m" else values, "age")
    if age.min() < 0 or age.max() > OLDEST:
        raise ValueError(
            f"The ages in {name!r} run from {age.min():g} to {age.max():g}, but a life table needs "
            f"years. If they are days, divide them by 365.25, and if months, by 12."
        )
    entry = outcomes.get("entry", np.full(len(age), -np.inf)) * years
    is_late = np.isfinite(entry)
    if np.ptp(age) and is_late.any() and np.mean(np.abs(entry - age)[is_late] <= 1) > 0.9:
        raise ValueError(
            f"The entry times equal the ages in {name!r}, so age would be counted twice: a life "
            f"table is matched at time 0, not at entry. {AGE_SCALE}"
        )
    if (oldest := np.max(age + outcomes["endog"] * years)) > OLDEST:
        raise ValueError(
            f"With the ages in {name!r}, some subjects are followed to the age of {oldest:.0f}. "
            f"Check unit=. {AGE_SCALE}"
        )
    if (
        np.median(age) >= GROWN
        and np.mean(np.maximum(entry, start * years) >= age - 1) > 0.9
    ):
        warn(
            "age counted twice",
            name,
            f"Nearly everyone's follow-up counts only from a time beyond their age in {name!r}, "
            f"so the times look like ages, and age may be counted twice. {AGE_SCALE}",
        )
    return age


def _check_not_born(values: pd.Series | None, year: Array, age: Array) -> None:
    """Warn of years that fall as ages rise, as years of birth do."""
    if (
        values is not None
        and len(year) >= FEWEST
        and np.std(year + age) < np.std(year) / 2
    ):
        warn(
            "years of birth",
            values.name,
            f"The years in {values.name!r} look like years of birth, since the older a subject is, "
            "the earlier they are. With ages at time 0, year= must be the year at time 0 too.",
        )


def _check_constants(table: LifeTable, variables: Variables) -> None:
    """Warn if the table is for one level of something, and not all subjects have that level."""
    source = variables.source
    assert source is not None
    for name in source.table.columns:
        if (key := str(essence(str(name)))) not in table.constants:
            continue
        level, held = table.constants[key], source.column(name).dropna().unique()
        # "F" may stand for "female", and a number for anything.
        initials = {
            str(essence(each))[:1] for each in [level, *held] if isinstance(each, str)
        }
        if len(held) > 1 or len(initials) > 1:
            how = "differ" if len(held) > 1 else "have another level"
            warn(
                "rates of one level",
                key,
                f"The life table's rates are read for only the {key} {listing([level])}, but the "
                f"subjects {how} in {name!r}. Pass the whole table with {key}={name!r} or, if "
                "those rates are meant for everyone, drop that column of the table. If they are "
                "in a column 'Total', copy that to 'mx'.",
            )


def _years(values: pd.Series) -> Array:
    """Return calendar years, with the fraction that a date has."""
    name = values.name
    if isinstance(values.iloc[0], pd.Period):
        values = pd.Series(pd.PeriodIndex(values).to_timestamp())
    if values.dtype.kind == "O" and columns.holds_dates(values):
        raise ValueError(
            f"The years in {name!r} are dates as text. Convert them with pd.to_datetime."
        )
    if values.dtype.kind == "M" or isinstance(values.iloc[0], date):
        dates = pd.to_datetime(values).dt
        values = dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)
    year = columns.numbers(values.rename(name), "year")
    if not CALENDAR[0] < year.min() <= year.max() < CALENDAR[1]:
        raise ValueError(
            f"The years in {name!r} run from {year.min():g} to {year.max():g}. Give calendar "
            "years, such as 1995.5, or dates from pd.to_datetime."
        )
    return year


def _cells(table: LifeTable, values: dict[str, pd.Series], n: int) -> Array:
    """Return each subject's cell of the rates. Case, spaces and type don't matter to a level."""
    cells = table.cells
    if not cells.shape[1]:
        return np.zeros(n, np.intp)
    of_cells = []
    of_subjects = []
    for key, levels in cells.items():
        known = {essence(level): j for j, level in enumerate(levels)}
        which, found = pd.factorize(values[key])
        if absent := [level for level in found if essence(level) not in known]:
            raise ValueError(
                f"Column {values[key].name!r} holds {listing(absent)}, which the life table's "
                f"{key!r} lacks: it has {listing(levels.unique())}. Recode one of them, as with "
                f".map({{{listing(absent[:1])}: ...}})."
            )
        of_cells.append([known[essence(level)] for level in levels])
        of_subjects.append(np.array([known[essence(level)] for level in found])[which])
    index = pd.MultiIndex.from_arrays(of_cells)
    cell = index.get_indexer(pd.MultiIndex.from_arrays(of_subjects))
    if (cell < 0).any():
        first = ", ".join(f"{key} {values[key].iloc[cell.argmin()]}" for key in cells)
        raise ValueError(
            f"The life table has no rows for {np.sum(cell < 0):,} subjects, such as those with "
            f"{first}. Add those rows, or leave the subjects out."
        )
    return np.asarray(cell)
