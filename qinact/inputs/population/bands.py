"""A life table's ages or years: from labels such as "1-4" and "110+" to the edges of bands."""

from __future__ import annotations

import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs.spelling import as_text

NUMBER = r"(\d+(?:\.\d+)?)"
# The last two are the prefixes of the WHO's and Eurostat's codes, as in AGE1-4 and Y_GE85.
UNIT = re.compile(r"\b(?:ages?|aged)\b|(?<![a-z])(?:years?|yrs?|y)\b|^age|^y_?")
SINGLE = re.compile(NUMBER)
RANGE = re.compile(rf"{NUMBER}(?:[-\u2010-\u2015\u2212]|to){NUMBER}")
ABOVE = re.compile(
    rf"(?:>=|\u2265|ge){NUMBER}|{NUMBER}(?:\+|plus|(?:and|or)(?:over|older|more|above))"
)
BELOW = re.compile(rf"(?:<|lt|under|lessthan){NUMBER}")
# Some nations publish a table only after each census.
LONGEST_PERIOD = 12


class Band(NamedTuple):
    """What one label says."""

    lower: float
    upper: float = (
        np.nan
    )  # the last number of a range; infinite if open, and NaN if not given


class Bands(NamedTuple):
    """The bands of a column."""

    edges: Array  # one more than the bands
    codes: Array  # each row's band


def read_bands(values: pd.Series, is_age: bool) -> Bands:
    """Read a column's labels, and refuse bands that overlap or leave a gap."""
    name = values.name
    which, labels = pd.factorize(values)
    bands = [_band(label, name) for label in labels]
    lower, codes = np.unique([band.lower for band in bands], return_inverse=True)
    upper = np.full(len(lower), np.nan)
    for code, band, label in zip(codes, bands, labels, strict=True):
        if not np.isnan(upper[code]) and band.upper != upper[code]:
            raise _overlap(name, label)
        upper[code] = band.upper
    # "1-4" ends at 5, and so does "1-5". The table's other ranges tell which is meant.
    shortfalls = lower[1:] - upper[:-1]
    if (shortfalls < 0).any():
        raise _overlap(name, labels[list(codes).index(np.argmax(shortfalls < 0))])
    rest = 0 if (shortfalls == 0).any() else 1
    is_gap = np.where(np.isnan(shortfalls), _is_skip(lower), shortfalls > rest)
    if is_gap.any():
        j = is_gap.argmax()
        raise ValueError(
            f"The life table has a gap in {name!r}: no band begins between {lower[j]:g} and "
            f"{lower[j + 1]:g}. Add the missing rows. If one row is to hold throughout, label it "
            f"'{lower[j]:g}-{lower[j + 1] - rest:g}'."
        )
    periods = np.where(np.isnan(shortfalls), np.diff(lower), 0)
    if not is_age and periods.max(initial=0) > LONGEST_PERIOD:
        first, after = lower[periods.argmax() :][:2]
        warn(
            "missing years",
            first,
            f"The life table has no year between {first:g} and {after:g}, so the rates of "
            f"{first:g} hold until then. Add the missing years or, if that is meant, label those "
            f"rows '{first:g}-{after - rest:g}'.",
        )
    end = upper[-1] + rest
    if np.isnan(end):  # the last band is as wide as the one before
        alone = np.inf if is_age else 1
        end = lower[-1] + (lower[-1] - lower[-2] if len(lower) > 1 else alone)
    return Bands(np.r_[lower, end], codes[which])


def _band(label: Any, name: object) -> Band:
    if isinstance(label, Real) and np.isfinite(float(label)):
        return Band(float(label))
    if isinstance(label, pd.Interval):
        return Band(float(label.left), float(label.right))
    text = "".join(UNIT.sub("", as_text(label).casefold()).split())
    if SINGLE.fullmatch(text):
        return Band(float(text))
    if found := RANGE.fullmatch(text):
        first, last = float(found[1]), float(found[2])
        if len(found[1]) == 4 and len(found[2]) == 2:  # years, as in "1995-99"
            last = first + (last - first) % 100
        return Band(first, last)
    if found := ABOVE.fullmatch(text):
        return Band(float(found[1] or found[2]), np.inf)
    if found := BELOW.fullmatch(text):
        return Band(0)
    raise ValueError(
        f"The life table's column {name!r} holds {listing([label])}, which is not a band. "
        "Use numbers, or labels such as '1-4' and '110+', and remove any row of totals."
    )


def _is_skip(lower: Array) -> Array:
    """Mark the steps that break a regular run, as a missing row would."""
    steps = np.diff(lower).round(6)
    distinct, counts = np.unique(steps, return_counts=True)
    if counts.max(initial=0) < max(3, len(steps) / 2):
        return np.zeros(len(steps), bool)
    # A run of wider steps is a change of width, as from decades to single years.
    padded = np.r_[np.nan, steps, np.nan]
    is_run = (steps == padded[:-2]) | (steps == padded[2:]) | (steps == padded[2:] - 1)
    return np.asarray((steps > distinct[counts.argmax()]) & ~is_run)


def _overlap(name: object, label: Any) -> ValueError:
    return ValueError(
        f"The life table's bands of {name!r} overlap at {listing([label])}. Keep one set of bands, "
        "and remove any row of totals. For rolling periods, give each its middle year."
    )
