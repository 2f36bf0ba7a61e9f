"""A life table's rates or probabilities, as yearly hazards."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs import frames
from qinact.inputs.population import plausible
from qinact.inputs.population.plausible import THIN_AGE

NAMES = ("hazard", "mx", "qx")  # in order of preference
# A life table's other figures, which are never its keys.
FIGURES = (*NAMES, "ax", "lx", "dx", "px", "tx", "ex")


def hazards(
    frame: pd.DataFrame, order: Array, ages: Array, named: Callable[..., str]
) -> tuple[Array, Array]:
    """Return the hazards of the (cells, years, ages) rows, and the edges of their ages.

    ``named`` describes a cell and a year, and an age if it is given one.
    """
    name = next((name for name in NAMES if name in frame.columns), None)
    if name is None:
        raise ValueError(
            f"The life table needs a column 'hazard' or 'mx', of deaths per person-year, or 'qx', "
            f"of the chance of dying within each band. It has {listing(frame.columns, 12)}. Rename "
            "the one that holds the rates and, if they are per 1,000, divide them by 1,000."
        )
    values = _filled(_numbers(frame, name)[order], ages, name)
    if name == "qx":
        values, ages = _from_chances(values, ages, frame, order)
    plausible.check(values, ages, name, named)
    return values, ages


def _numbers(frame: pd.DataFrame, name: str) -> Array:
    given = frames.column(frame, name, "life_table").astype(object)
    given = given.mask(given.map(lambda value: str(value).strip() in ("", ".")))
    values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_bad := given.notna() & ~(np.isfinite(values) & (values >= 0))).any():
        raise ValueError(
            f"The life table's column {name!r} holds {listing(given[is_bad].unique(), 3)}, but "
            "must hold finite numbers of 0 or more. If the file has decimal commas, read it with "
            "decimal=','."
        )
    return np.asarray(values)


def _filled(values: Array, ages: Array, name: str) -> Array:
    """Refuse blanks, except at the oldest ages, where the age before stands in."""
    is_blank = np.isnan(values).any(axis=(0, 1))
    if not is_blank.any():
        return values
    first = is_blank.argmax()
    if not first or ages[first] < THIN_AGE:
        raise ValueError(
            f"The life table has a gap: {name!r} is blank in {np.isnan(values).sum():,} rows, from "
            f"age {ages[first]:g}. Fill them in, or keep only the years that have every age."
        )
    warn(
        "blank rates",
        name,
        f"The life table's {name!r} is blank in {np.isnan(values).sum():,} rows, at ages of "
        f"{ages[first]:g} and over. The rate of the age before is used there.",
    )
    return (
        pd.DataFrame(values.reshape(-1, len(ages) - 1))
        .ffill(axis=1)
        .to_numpy()
        .reshape(values.shape)
    )


def _from_chances(
    chances: Array, ages: Array, frame: pd.DataFrame, order: Array
) -> tuple[Array, Array]:
    """Turn each band's chance of dying into a hazard. An open band's chance of 1 has none."""
    if chances.max() > 1:
        raise plausible.too_high("qx", chances.max())
    if len(ages) == 2 and np.isinf(ages[-1]):  # one chance for all ages is a yearly one
        widths, is_open = np.ones(1), False
    else:
        widths = np.diff(ages)
        is_open = np.isinf(ages[-1]) or (chances[:, :, -1] == 1).any()
    closed = chances[:, :, :-1] if is_open else chances
    if (closed == 1).any():
        age = ages[(closed == 1).any(axis=(0, 1)).argmax()]
        raise ValueError(
            f"The life table's 'qx' is 1 at age {age:g}, which gives no rate. Remove the rows from "
            "that age on, or give the table a column 'mx'."
        )
    found = -np.log1p(-closed) / widths[: closed.shape[2]]
    if not is_open:
        return found, ages
    if "ex" not in frame.columns:  # those ages are then outside the table
        return found, ages[:-1]
    expectancy = _numbers(frame, "ex")[order[:, :, -1:]]
    if not (expectancy > 0).all():
        return found, ages[:-1]
    return np.concatenate([found, 1 / expectancy], axis=2), np.r_[ages[:-1], np.inf]
