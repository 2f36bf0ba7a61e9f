"""A life table's ages or years: from labels such as "1-4" and "110+" to the edges of bands."""

from __future__ import annotations

import html
import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs.population.faults import Fault, Harm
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
    faults: list[Fault]


def read_bands(values: pd.Series, is_age: bool) -> Bands:
    """Read a column's labels, and refuse bands that overlap. A gap is a band with no rows."""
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
    ends = np.where(np.isnan(shortfalls), _ends(lower), upper[:-1] + rest)
    end = upper[-1] + rest
    if np.isnan(end):  # the last band is as wide as the one before
        alone = np.inf if is_age else 1
        end = lower[-1] + (ends[-1] - lower[-2] if len(lower) > 1 else alone)
        if (
            not is_age and end - lower[-1] > LONGEST_PERIOD
        ):  # but one year is no long period
            end = lower[-1] + 1
    is_gap = ends < lower[1:]
    edges = np.sort(np.r_[lower, ends[is_gap], end])
    begins = edges[:-1] if is_age else edges[:-1, None]  # along its axis of the rates
    faults = [
        Fault(
            "gap",
            Harm.NO_RATE,
            begins == ends[j],
            f"The life table has a gap in {name!r}: no band begins between {lower[j]:g} and "
            f"{lower[j + 1]:g}.",
            "Add the missing rows. If one row is to hold throughout, label it "
            f"'{lower[j]:g}-{lower[j + 1] - rest:g}'.",
        )
        for j in np.flatnonzero(is_gap)
    ]
    is_long = np.isnan(shortfalls) & ~is_gap & (np.diff(lower) > LONGEST_PERIOD)
    faults += [
        Fault(
            f"no years after {lower[j]:g}",
            Harm.DOUBTFUL,
            begins == lower[j],
            f"The life table has no year between {lower[j]:g} and {lower[j + 1]:g}, so the rates "
            f"of {lower[j]:g} hold until then.",
            "Add the missing years or, if that is meant, label those rows "
            f"'{lower[j]:g}-{lower[j + 1] - rest:g}'.",
        )
        for j in np.flatnonzero(is_long & (not is_age))
    ]
    return Bands(edges, edges.searchsorted(lower)[codes[which]], faults)


def _band(label: Any, name: object) -> Band:
    if isinstance(label, Real) and np.isfinite(float(label)):
        return Band(float(label))
    if isinstance(label, pd.Interval):
        return Band(float(label.left), float(label.right))
    text = "".join(UNIT.sub("", html.unescape(as_text(label)).casefold()).split())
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


def _ends(lower: Array) -> Array:
    """Return where each band but the last ends: at the next, unless a row seems to be missing."""
    steps = np.diff(lower).round(6)
    distinct, counts = np.unique(steps, return_counts=True)
    if counts.max(initial=0) < max(3, len(steps) / 2):
        return lower[1:]
    # A run of wider steps is a change of width, as from decades to single years.
    padded = np.r_[np.nan, steps, np.nan]
    is_run = (steps == padded[:-2]) | (steps == padded[2:]) | (steps == padded[2:] - 1)
    usual = distinct[counts.argmax()]
    return np.where((steps > usual) & ~is_run, lower[:-1] + usual, lower[1:])


def _overlap(name: object, label: Any) -> ValueError:
    return ValueError(
        f"The life table's bands of {name!r} overlap at {listing([label])}. Keep one set of bands, "
        "and remove any row of totals. For rolling periods, give each its middle year."
    )
