"""Whether a life table's hazards are ones that people could have."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.inputs.population.faults import Axes, Fault, Harm
from qinact.inputs.population.layout import Layout

ADULT = 40
# From this age, some die in any year of any but the smallest population.
OLD = 60
# No population's yearly rate passes 1 before this age.
HIGH_AGE = 90
# From this age, a table of raw rates may have blanks and zeros, where few were alive.
THIN_AGE = 95
# The lowest recorded mortality of adults is about a third of _usual's. Monthly rates are
# under the first of these. Below 40, and in a made-up table of one rate, only daily ones
# are caught, by the second.
LEAST_SHARES = (0.12, 0.02)
# One year's chance of dying, spread over five, is under this share, summed over adults' ages.
LEAST_TOTAL_SHARE = 0.3
# Rates per 100 are over this many times _usual's at most ages. One mistyped rate is not.
MOST_TIMES = 5
# Nor is one age's rate this many times both its neighbours', among the old.
SPIKE = 5
# Even in a small population, somebody dies in this many years of age, if they begin before 100.
EMPTY_YEARS, LAST_FULL_AGE = 10, 100
# No two years or groups differ this many times in their adults' mortality.
WIDEST_RATIO = 30
WHOLE_BAND = (
    "It must be the chance of dying within a row's whole band of ages. If it is that of one "
    "year, give the table a column mx = -log(1 - qx)."
)
PER_PERSON = "Check that every row has deaths per person-year."


def check_unit(hazards: Array, given: Array, edges: Array, layout: Layout) -> list[Fault]:
    """Refuse (cells, years, ages) hazards in another unit. They come from the ``given`` numbers.

    A unit belongs to all of a group's ages, reached or not. If most groups and years have too
    high a one and some don't, return the former as a fault.
    """
    name = layout.rates.name
    has_deaths = (hazards > 0).any(axis=2, keepdims=True)
    typical = _typical(np.where(has_deaths, hazards, np.nan))
    is_known = ~np.isnan(typical)
    typical, ages = typical[is_known], edges[:-1][is_known]
    is_high = (typical > 1) & (ages < HIGH_AGE)
    if is_high.any() and np.median(typical / _usual(ages)) > MOST_TIMES:
        problem = f"The life table's {name!r} is close to 1 at age {ages[is_high][0]:g}."
        fix = "If it is the chance of surviving, pass 1 less that."
        if (highest := _typical(given)[is_known][is_high].max()) > 1:
            problem = (
                f"The life table's {name!r} reaches {highest:.4g}, so it looks like a rate per "
                "100, per 1,000 or per 100,000."
            )
            fix = "Divide it by that number, to get the rate for one person."
        levels = _levels(hazards, edges[:-1])
        rows = levels[..., None] > MOST_TIMES
        if not (rows.any() and (levels <= MOST_TIMES).any()):
            raise ValueError(f"{problem} {fix}")
        of_rest = check_unit(np.where(rows, np.nan, hazards), given, edges, layout)
        return [Fault("unit", Harm.NO_RATE, rows, problem, fix), *of_rest]
    if len(ages) and np.ptp(typical) and np.median(typical / _usual(ages)) > WIDEST_RATIO:
        warn(
            "very high rates",
            name,
            f"The life table's {name!r} is over {WIDEST_RATIO} times as high as usual at most "
            "ages. If it is in percent or per 1,000, divide it to get the rate for one person.",
        )
    adults = _are_adults(ages)
    is_wide = np.diff(edges)[is_known][adults] >= 2
    has_wide_chances = layout.are_chances and is_wide.sum() > 1
    _check_not_low(typical, ages, name, has_wide_chances)
    adults[-1:] = False  # the last row may stand for all greater ages
    usual_total = _usual(ages[adults]).sum()
    if has_wide_chances and typical[adults].sum() < LEAST_TOTAL_SHARE * usual_total:
        warn(
            "very low rates",
            name,
            f"The life table's {name!r} is very low for adults. {WHOLE_BAND}",
        )
    return []


def unlikely(hazards: Array, axes: Axes, name: object) -> list[Fault]:
    """Return the rows of a table in the right unit whose hazards are hard to believe."""
    ages = axes.ages[:-1]
    is_high = (hazards > 1) & (ages < HIGH_AGE)
    # Raw rates of a few people can pass 1 by chance, but not in most years and groups.
    is_always = _typical(hazards) > 1
    too_high = f"The life table's {name!r} gives a yearly rate over 1 before the age of {HIGH_AGE}."
    is_old = _are_adults(ages) & (ages >= OLD)
    is_zero = hazards == 0
    padded = np.pad(np.where(is_zero, np.nan, hazards), [(0, 0), (0, 0), (1, 1)], "edge")
    is_empty = is_old.any() & is_zero[..., is_old].all(axis=2, keepdims=True)
    return [
        Fault("high rates", Harm.NO_RATE, is_high & is_always, too_high, PER_PERSON),
        Fault("high rates", Harm.DOUBTFUL, is_high, too_high, PER_PERSON),
        Fault(
            "rates of 0",
            Harm.DOUBTFUL,
            is_zero & (is_old | is_empty | _in_long_runs(is_zero, axes.ages)),
            f"The life table's {name!r} is 0 in some rows, so nobody is expected to die there.",
            "If those rates are missing, fill them in.",
        ),
        Fault(
            "spike",
            Harm.DOUBTFUL,
            is_old & (hazards > SPIKE * np.maximum(padded[..., :-2], padded[..., 2:])),
            f"The life table's {name!r} is over {SPIKE} times as high at one age as at those "
            "beside it.",
            "Check that it was typed rightly.",
        ),
        *_uneven(hazards, axes),
    ]


def _in_long_runs(is_zero: Array, edges: Array) -> Array:
    """Mark the zeros that run on for too many years of age to be chance."""
    begins = np.maximum.accumulate(np.where(is_zero, edges[0], edges[1:]), axis=2)
    backward = np.where(is_zero, edges[-1], edges[:-1])[..., ::-1]
    ends = np.minimum.accumulate(backward, axis=2)[..., ::-1]
    return np.asarray((ends >= begins + EMPTY_YEARS) & (begins < LAST_FULL_AGE))


def _uneven(hazards: Array, axes: Axes) -> list[Fault]:
    """If some years or groups are in another unit, mark those far from the usual rates."""
    ages = axes.ages[:-1]
    adults = _are_adults(ages)
    if not adults.any():
        return []
    levels = _levels(hazards[..., adults], ages[adults])
    known = levels[levels > 0]
    if not len(known) or known.max() <= WIDEST_RATIO * known.min():
        return []
    high, low = (np.argwhere(levels == end)[0] for end in (known.max(), known.min()))
    far = np.sqrt(WIDEST_RATIO)
    is_far = (levels > far) | ((levels > 0) & (levels < 1 / far))
    problem = (
        f"The life table's rates for {axes.place(*high)} are {known.max() / known.min():,.0f} "
        f"times those for {axes.place(*low)}."
    )
    return [Fault("uneven rates", Harm.DOUBTFUL, is_far[..., None], problem, PER_PERSON)]


def _levels(hazards: Array, ages: Array) -> Array:
    """Return how many times the usual rates each (cell, year) has, at the median of its ages."""
    shares = pd.DataFrame((hazards / _usual(ages)).reshape(-1, len(ages)))
    return np.asarray(shares.median(axis=1)).reshape(hazards.shape[:2])


def _typical(values: Array) -> Array:
    """Return each age's median over the cells and years that have a number."""
    return np.asarray(pd.DataFrame(values.reshape(-1, values.shape[2])).median())


def _are_adults(ages: Array) -> Array:
    return (ages >= ADULT) & (ages < THIN_AGE)


def _usual(ages: Array) -> Array:
    """Return a rough yearly death rate of a rich country, by Gompertz and Makeham's law."""
    return np.asarray(5e-4 + 3e-5 * np.exp(0.095 * ages))


def _check_not_low(
    typical: Array, ages: Array, name: object, has_wide_chances: bool
) -> None:
    adults = _are_adults(ages)
    if adults.any() and np.ptp(typical):
        is_low = np.median(typical[adults] / _usual(ages[adults])) < LEAST_SHARES[0]
    else:
        is_low = (
            0 < typical.max(initial=0) < LEAST_SHARES[1] * _usual(np.array(ADULT + 20))
        )
    if not is_low:
        return
    j = np.abs(ages - 70).argmin()
    fix = (
        "It looks like a rate per day or per month. Give yearly rates, as with hazard * 365.25. "
        "unit= then converts them to the data's time."
    )
    raise ValueError(
        f"The life table's {name!r} gives a yearly rate of only {typical[j]:.2g} at age "
        f"{ages[j]:g}. {WHOLE_BAND if has_wide_chances else fix}"
    )
