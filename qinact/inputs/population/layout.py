"""Which column of a life table holds what, under the names that publishers give them."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import listing, suggestion
from qinact.inputs import frames
from qinact.inputs.spelling import MISSING_MARKS, essence

# Other names of a column, which count only if the table lacks the first.
ALIASES = {
    "age": ("x", "_age", "agegroup"),
    "year": ("_year",),
    "ex": ("e(x)",),
    "total": ("bothsexes",),
}
# In order of preference. The SSA's M(x) is an actuary's sum, and no rate.
RATES = ("hazard", "mx", "qx", "nmx", "nqx", "q(x)", "rate")
CHANCES = ("qx", "nqx", "q(x)")
SEXES = ("female", "male")
# The columns of the Human Mortality Database's death rates, by period and by cohort.
DEATH_RATES = [{time, "age", *SEXES, "total"} for time in ("year", "cohort")]
# A life table's other figures, such as lx, L(x) and ndx, which are never its keys.
FIGURE = re.compile(r"n?[a-z](x|\(x\))|prob")
# Names that mark the rates of one part of a population, such as mx.1, qx_female and Male.
OF_A_PART = re.compile(r"mx|qx|q\(x\)|hazard")
OF_A_SEX = re.compile(r"(?:(?:fe)?males?|(?:wo)?men|total|bothsexes)(?:\.\d+)?")
A_RATE = re.compile(r"(?<![a-z])rates?(?![a-z])")
# What is worked out from a rate, such as mx_se, is no second rate.
DERIVED = re.compile(
    r"(?<![a-z])(?:se|sd|var|lower|upper|lo|hi|[lu]?c[il]|log|ln)(?![a-z])"
)
# A column that is another times one of these holds the same rates, in another unit.
UNITS = (1, 100, 1e3, 1e4, 1e5, 1 / 12, 1 / 365.25)
# This allows for a year of 365 days.
SAME = 1e-3
SKIP_A_TITLE = "If a title was read as the header, read the file again with skiprows=."


class Layout(NamedTuple):
    """A table's columns, each under the name that the table gives it."""

    keys: dict[str, pd.Series]  # by keyword
    rates: pd.Series
    are_chances: bool
    expectancy: pd.Series | None
    labels: dict[
        str, pd.Series
    ]  # the columns that may be keys, but that no keyword names


class _Column(NamedTuple):
    name: str  # without its case and spaces, and in place of an alias
    values: pd.Series


def is_blank(values: pd.Series) -> Array:
    """Mark what is missing, or written as missing."""
    codes, labels = pd.factorize(values)
    is_mark = [
        isinstance(label, str) and label.strip() in MISSING_MARKS for label in labels
    ]
    return np.array([*is_mark, True])[codes]  # what is missing has the code -1


def as_numbers(values: pd.Series) -> Array:
    """Return a column's numbers, with NaN for anything else."""
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    return np.asarray(numbers.to_numpy(float, na_value=np.nan))


def read_layout(frame: pd.DataFrame, keywords: Collection[str]) -> Layout:
    """Find the keys and the rates, or name every problem with a table's columns."""
    frame = _trimmed(frame)
    columns = _named(frame, keywords)
    names = [column.name for column in columns]
    free = [column for column in columns if column.name not in keywords]
    rate = next((name for name in RATES if name in names), None)
    is_wide = rate is None and set(SEXES) <= set(names)
    wanted = (*SEXES, "total") if is_wide else (rate,)
    read = [column for column in free if column.name in wanted]
    keys = [key for key in keywords if not (is_wide and key == "sex")]
    problems = [_no_key(key, free) for key in keys if key not in names]
    for name in (*keys, *wanted):
        if len(alike := [c.values.name for c in columns if c.name == name]) > 1:
            problems.append(
                f"The life table has several columns of one name: {listing(alike)}. Rename them "
                "or, if they are for several groups, stack them with a column for the group."
            )
    rivals = _rivals(read, [column for column in free if column.name not in wanted])
    of_parts = [rival for rival in rivals if _is_of_a_part(rival, rate)]
    if of_parts:
        key_names = [c.values.name for c in columns if c.name in keywords]
        problems.append(_side_by_side(read, of_parts, key_names))
    if not read:
        problems.append(
            "The life table needs a column 'hazard' or 'mx', of deaths per person-year, or 'qx', "
            "of the chance of dying within each band. Rename the one that holds the rates and, if "
            "they are per 1,000, divide them by 1,000."
        )
    if problems:
        held = f"Its columns are {listing(frame.columns, 14)}."
        raise ValueError("\n".join([*problems, held]))
    if rivals:
        warn(
            "other rates",
            rate,
            f"The life table's rates are read from {listing(c.values.name for c in read)}, and "
            f"not from {listing(c.values.name for c in rivals)}, where they differ. Drop the "
            "columns that are not meant.",
        )
    by_name = {column.name: column.values for column in columns}
    if is_wide:
        by_name, rate = _stacked(by_name, "sex" in keywords), "mx"
    assert rate is not None
    return _by_job(by_name, keywords, rate, _expectancy(columns, rate))


def _trimmed(frame: pd.DataFrame) -> pd.DataFrame:
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(drop=frame.index.names[0] in frame.columns)
    frame = frame.dropna(how="all").reset_index(drop=True)
    if not len(frame):
        raise ValueError("The life table is empty.")
    if frame.shape[1] == 1:
        raise ValueError(
            f"A life table needs ages and rates.{frames.column_hint('age', frame)} {SKIP_A_TITLE}"
        )
    return frame


def _named(frame: pd.DataFrame, keywords: Collection[str]) -> list[_Column]:
    names = [str(essence(str(name))) for name in frame.columns]
    for name, aliases in ALIASES.items():
        for alias in aliases:
            if name not in names and alias not in keywords:
                names = [name if each == alias else each for each in names]
    return [_Column(name, frame.iloc[:, j]) for j, name in enumerate(names)]


def _may_be_a_key(name: str) -> bool:
    return name not in RATES and not FIGURE.fullmatch(name)


def _no_key(key: str, free: list[_Column]) -> str:
    hint = suggestion(key, [c.values.name for c in free if _may_be_a_key(c.name)])
    fix = f"Rename the column that holds it or, if the whole table is for one {key}, "
    if key == "age":
        fix = f"Rename the column that holds it. {SKIP_A_TITLE}"
    elif key == "year":
        fix += "leave year= out."
    else:
        fix += f"say which with table.assign({key}=...), and join several with pd.concat."
    return f"The life table has no column {key!r}.{hint} {fix}"


def _rivals(read: list[_Column], others: list[_Column]) -> list[_Column]:
    """Return the columns of rates that would be passed over."""
    are_chances = any(column.name in CHANCES for column in read)
    rivals = []
    for column in others:
        words = str(column.values.name).casefold()
        if column.name in RATES:  # published tables have both rates and chances
            is_named = (column.name in CHANCES) == are_chances
        else:
            is_named = bool(_is_of_a_part(column, None) or A_RATE.search(words))
        if is_named and not DERIVED.search(words) and _holds_rates(column):
            rivals.append(column)
    is_copied = [any(_are_same(c.values, rival.values) for c in read) for rival in rivals]
    copied = [rival for rival, is_so in zip(rivals, is_copied, strict=True) if is_so]
    # Whoever copied one group's rates to 'mx' has chosen among the groups.
    if any(_is_of_a_part(column, None) for column in copied):
        return []
    return [rival for rival, is_so in zip(rivals, is_copied, strict=True) if not is_so]


def _is_of_a_part(column: _Column, rate: str | None) -> bool:
    """Say whether a name is that of a sex, or that of a rate with something added."""
    name = column.name
    if name in RATES:
        return False
    if rate == "rate" and A_RATE.search(str(column.values.name).casefold()):
        return True
    return bool(OF_A_PART.search(name) or OF_A_SEX.fullmatch(name))


def _holds_rates(column: _Column) -> bool:
    """Tell rates from labels and flags and, under the bare name of a sex, from counts."""
    numbers = as_numbers(column.values)
    numbers = numbers[np.isfinite(numbers)]
    if np.isin(numbers, (0, 1)).all():
        return False
    return not OF_A_SEX.fullmatch(column.name) or bool(np.median(numbers) < 1)


def _are_same(first: pd.Series, second: pd.Series) -> bool:
    ours, theirs = as_numbers(first), as_numbers(second)
    known = np.isfinite(ours + theirs)
    return bool(known.any()) and any(
        np.allclose(
            ours[known] * unit, theirs[known], rtol=SAME * (unit != 1), atol=1e-12
        )
        for unit in UNITS
    )


def _side_by_side(read: list[_Column], rivals: list[_Column], keys: list[object]) -> str:
    """Say how to stack columns of rates. Only the user knows which is whose."""
    stem = read[0].name if read else ""
    rivals = sorted(rivals, key=lambda rival: stem not in rival.name)
    names = [column.values.name for column in (*read, *rivals)]
    text = (
        f"The life table has rates in {listing(names, 8)}, but needs them in one column."
    )
    if len(names) == 1 or len(read) > 1:
        return f"{text} Keep one set of rates, or stack the sets with pd.concat."
    first = (*read, *rivals)[0].name
    target = "qx" if any(name in first for name in CHANCES) else "mx"
    parts = ", ".join(
        f"table[{keys!r}].assign({target}=table[{name!r}], sex=...)" for name in names[:2]
    )
    return (
        f"{text} If they are for several groups, such as the sexes, stack them and pass sex=. "
        f"Write pd.concat([{parts}]), with each group's label from the file's headings in place "
        "of the dots. Otherwise, drop the columns that are not meant."
    )


def _stacked(columns: dict[str, pd.Series], by_sex: bool) -> dict[str, pd.Series]:
    """Put rates that have a column for each sex in one column, 'mx'."""
    if set(columns) not in DEATH_RATES:
        warn(
            "unnamed rates",
            "",
            "The life table's columns for each sex don't say what they hold, so they are read as "
            "deaths per person-year. To say which they are, stack them in one column 'mx' or "
            "'qx', as with table.melt(var_name='sex', value_name='qx', ...).",
        )
    others = {name: c for name, c in columns.items() if name not in (*SEXES, "total")}
    if "total" in columns and not by_sex:
        total = columns["total"]
        sex = pd.Series(total.name, total.index, name="sex")
        return others | {"sex": sex, "mx": total}
    both = [columns[sex].astype(object) for sex in SEXES]
    rates = pd.concat(both, ignore_index=True).rename("/".join(str(c.name) for c in both))
    sexes = pd.Series(np.repeat(SEXES, len(both[0])), name="sex")
    twice = {name: pd.concat([c, c], ignore_index=True) for name, c in others.items()}
    return twice | {"sex": sexes, "mx": rates}


def _expectancy(columns: list[_Column], rate: str) -> pd.Series | None:
    """Return the expectation of life, unless it may be mixed up with exposures, named Ex."""
    found = [column.values for column in columns if column.name == "ex"]
    return found[0] if rate in CHANCES and len(found) == 1 else None


def _by_job(
    columns: dict[str, pd.Series],
    keywords: Collection[str],
    rate: str,
    expectancy: pd.Series | None,
) -> Layout:
    """Sort the columns by their job, without the notes and headings among the rows."""
    has_no_key = np.any([is_blank(columns[key]) for key in keywords], axis=0)
    is_note = has_no_key & is_blank(columns[rate])

    def kept(values: pd.Series) -> pd.Series:
        return values[~is_note].reset_index(drop=True)

    if is_note.all():
        raise ValueError("The life table is empty.")
    labels = {
        name: kept(values)
        for name, values in columns.items()
        if name not in keywords and _may_be_a_key(name)
    }
    return Layout(
        {key: kept(columns[key]) for key in keywords},
        kept(columns[rate]),
        rate in CHANCES,
        None if expectancy is None else kept(expectancy),
        labels,
    )
