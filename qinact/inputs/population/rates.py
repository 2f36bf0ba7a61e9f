"""A life table's rates or probabilities, as yearly hazards that are fit to believe."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qinact.exceptions import listing, warn
from qinact.inputs import frames
from qinact.linalg import Array

NAMES = ("hazard", "mx", "qx")  # in order of preference
# A life table's other figures, which are never its keys.
FIGURES = (*NAMES, "ax", "lx", "dx", "px", "tx", "ex")
# From this age, a table of raw rates may have blanks, where nobody was alive.
THIN_AGE = 95
# No population's yearly rate passes 1 before this age.
HIGH_AGE = 90
# The lowest recorded mortality of adults is about a third of _usual's. Monthly rates are
# under the first of these. Below 40, and in a made-up table of one rate, only daily ones
# are caught, by the second.
LEAST_SHARES = (0.12, 0.02)
ADULT = 40


def hazards(frame: pd.DataFrame, order: Array, ages: Array) -> tuple[Array, Array]:
    """Return the hazards of the (cells, years, ages) rows, and the edges of their ages."""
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
    _check_scale(values, ages, name)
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
        f"The life table's {name!r} is blank in {np.isnan(values).sum():,} rows, at ages of "
        f"{ages[first]:g} and over. The rate of the age before is used there."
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
        raise _too_high("qx", chances.max())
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


def _usual(ages: Array) -> Array:
    """Return a rough yearly death rate of a rich country, by Gompertz and Makeham's law."""
    return np.asarray(5e-4 + 3e-5 * np.exp(0.095 * ages))


def _check_scale(values: Array, edges: Array, name: str) -> None:
    ages = edges[:-1]
    typical = np.median(values, axis=(0, 1))
    if (highest := typical[ages < HIGH_AGE].max(initial=0)) > 1:
        raise _too_high(name, highest)
    adults = (ages >= ADULT) & (ages < THIN_AGE)
    if adults.any() and np.ptp(typical):
        is_low = np.median(typical[adults] / _usual(ages[adults])) < LEAST_SHARES[0]
    else:
        is_low = 0 < typical.max() < LEAST_SHARES[1] * _usual(np.array(ADULT + 20))
    if is_low:
        j = np.abs(ages - 70).argmin()
        raise ValueError(
            f"The life table's {name!r} is {typical[j]:.2g} at age {ages[j]:g}, so it looks like a "
            "rate per day or per month. Give yearly rates, as with hazard * 365.25. unit= then "
            "converts them to the data's time."
        )


def _too_high(name: str, value: float) -> ValueError:
    return ValueError(
        f"The life table's {name!r} reaches {value:.4g}, so it looks like a rate per 100, per "
        "1,000 or per 100,000. Divide it by that number, to get the rate for one person."
    )
