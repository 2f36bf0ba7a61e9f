"""Estimates and intervals as text, with as many decimal places as they need."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

MOST_PLACES = 4
RISK_PLACES = 3


def decimals(scale: float) -> int:
    """Give two decimals, or as many as show a first digit of this scale."""
    return max(2, int(-np.floor(np.log10(scale)))) if scale > 0 else 2


def places_for(step: float, least: int, most: int) -> int:
    """Return the decimal places that show a step as 3 or more in the last of them."""
    with np.errstate(all="ignore"):
        return int(np.clip(np.nan_to_num(np.ceil(-np.log10(step / 3))), least, most))


def expected_text(count: float) -> str:
    """Write an expected count, with a decimal place if it is small."""
    return f"{count:,.0f}" if count >= 9.95 else f"{count:.1f}"


def written(value: float, style: str) -> str:
    """Format a number, which may be an open limit."""
    return format(value, style).replace("inf", "\N{INFINITY}")


def _interval(values: Sequence[float], style: str) -> str:
    value, lower, upper = (written(each, style) for each in values)
    return f"{value} ({lower}, {upper})" if not np.isnan(values[1]) else value


def ratio_text(
    ratio: float, lower: float, upper: float, digits: int | None = None
) -> str:
    """Write a ratio and its interval, with enough places to tell the limits apart."""
    places = digits
    if places is None:
        with np.errstate(invalid="ignore"):
            places = places_for(
                min(np.float64(upper) - lower, lower or 1), 2, MOST_PLACES
            )
    # An exact 0 or infinity is a limit of the method, and says nothing of the scale.
    sizes = [each for each in (ratio, lower, upper) if 0 < each < np.inf]
    is_extreme = not sizes or min(sizes) < 10.0 ** -max(places, 1) or max(sizes) >= 1e4
    return _interval((ratio, lower, upper), ".3g" if is_extreme else f".{places}f")


def difference_text(
    value: float, lower: float, upper: float, least: int, digits: int | None = None
) -> str:
    """Write a difference and its interval, in the same way."""
    places = places_for(upper - lower, least, 6) if digits is None else digits
    return _interval((value, lower, upper), f".{places}f")


def time_places(window: float) -> int:
    """Return the decimal places that suit times within a window of this length."""
    places = decimals(window / 100)
    return places - 1 if window > 200 else places
