"""Whether a life table's hazards are ones that people could have."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qinact.common.doubts import warn
from qinact.common.linalg import Array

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
# No two years or groups differ this many times in their adults' mortality.
WIDEST_RATIO = 30
WHOLE_BAND = (
    "'qx' must be the chance of dying within a row's whole band of ages. If it is that of one "
    "year, give the table a column mx = -log(1 - qx)."
)


def check(hazards: Array, edges: Array, name: str, named: Callable[..., str]) -> None:
    """Refuse (cells, years, ages) hazards in another unit, and warn of unlikely parts."""
    ages = edges[:-1]
    typical = np.median(hazards, axis=(0, 1))
    adults = (ages >= ADULT) & (ages < THIN_AGE)
    if (highest := typical[ages < HIGH_AGE].max(initial=0)) > 1:
        if name != "qx":
            raise too_high(name, highest)
        raise ValueError(
            f"The life table's 'qx' is close to 1 at age {ages[np.argmax(typical > 1)]:g}. If it "
            "is the chance of surviving, pass 1 less that."
        )
    has_wide_chances = name == "qx" and (np.diff(edges)[adults] >= 2).sum() > 1
    _check_not_low(typical, ages, adults, name, has_wide_chances)
    if not adults.any():
        return
    usual_total = _usual(ages[adults]).sum()
    if has_wide_chances and typical[adults].sum() < LEAST_TOTAL_SHARE * usual_total:
        warn(
            "very low rates",
            name,
            f"The life table's death rates are very low for adults. {WHOLE_BAND}",
        )

    totals = hazards[:, :, adults].sum(axis=2)
    is_zero = (hazards == 0) & adults & (ages >= OLD)
    if is_zero.any():
        warn(
            "rates of 0",
            name,
            f"The life table's {name!r} is 0 in {is_zero.sum():,} rows at ages of {OLD} to "
            f"{THIN_AGE - 1}, such as that for {named(*np.argwhere(is_zero)[0])}. Nobody is "
            "expected to die there. If those rates are missing, fill them in or remove the rows.",
        )
    elif totals.max() > WIDEST_RATIO * totals.min() > 0:
        high, low = (
            np.argwhere(totals == end)[0] for end in (totals.max(), totals.min())
        )
        warn(
            "uneven rates",
            name,
            f"The life table's rates for {named(*high)} are {totals.max() / totals.min():,.0f} "
            f"times those for {named(*low)}. Check that every row has deaths per person-year.",
        )


def _usual(ages: Array) -> Array:
    """Return a rough yearly death rate of a rich country, by Gompertz and Makeham's law."""
    return np.asarray(5e-4 + 3e-5 * np.exp(0.095 * ages))


def _check_not_low(
    typical: Array, ages: Array, adults: Array, name: str, has_wide_chances: bool
) -> None:
    if adults.any() and np.ptp(typical):
        is_low = np.median(typical[adults] / _usual(ages[adults])) < LEAST_SHARES[0]
    else:
        is_low = 0 < typical.max() < LEAST_SHARES[1] * _usual(np.array(ADULT + 20))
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


def too_high(name: str, value: float) -> ValueError:
    """Return the error for a rate that is not for one person."""
    return ValueError(
        f"The life table's {name!r} reaches {value:.4g}, so it looks like a rate per 100, per "
        "1,000 or per 100,000. Divide it by that number, to get the rate for one person."
    )
