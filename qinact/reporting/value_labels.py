"""Quantiles, horizons and levels as labels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from qinact.inputs.times import UNIT_DAYS
from qinact.records import Description


def label(value: Any) -> Any:
    """Drop the rounding noise of np.arange, so that 0.30000000000000004 reads 0.3."""
    if not isinstance(value, float):
        return value
    short = float(f"{value:.10g}")
    return short if abs(short - value) < 1e-14 * value else value


class Numbers(pd.Index):
    """Labels that are found with or without that noise.

    Programs rely on both ``.loc[0.3]`` and ``.loc[0.1 + 0.2]``. pandas has no supported
    way to make an index of floats tolerant: its constructor ignores a subclass, and an
    extension array would change the dtype. So this class is set by hand, and it pickles
    as a plain index.
    """

    @classmethod
    def of(cls, labels: list[float]) -> pd.Index:
        """Return an index of this class."""
        index = pd.Index(labels)
        index.__class__ = cls
        return index

    def __contains__(self, key: Any) -> bool:
        return bool(super().__contains__(label(key)))

    def get_loc(self, key: Any) -> Any:
        """See ``pandas.Index``."""
        return super().get_loc(label(key))

    def get_indexer(self, target: Any, *args: Any, **kwargs: Any) -> Any:
        """See ``pandas.Index``."""
        labels = [label(key) for key in target]
        return super().get_indexer(labels, *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.Index(self.to_numpy(), name=self.name).__reduce__()


def cell_text(place: Mapping[str, float]) -> str:
    """Name a cell of a grid, as in "t0=5, q=0.5"."""
    return ", ".join(f"{name}={value:g}" for name, value in place.items())


def level_text(level: Any, digits: int = 6) -> str:
    """Write a level as a reader would: 45 for 45.0, and (45, 60] for an interval."""
    if isinstance(level, pd.Interval):
        opening = "[" if level.closed_left else "("
        closing = "]" if level.closed_right else ")"
        ends = (level_text(end, digits) for end in (level.left, level.right))
        return f"{opening}{', '.join(ends)}{closing}"
    if isinstance(level, bytes):
        return level.decode(errors="backslashreplace")
    if not isinstance(level, float):
        return str(level)
    is_whole = level.is_integer() and abs(level) < 2**53
    return str(int(level)) if is_whole else f"{level:.{digits}g}"


def level_texts(levels: Iterable[Any]) -> list[str]:
    """Write some levels, with as many digits as tell them apart."""
    levels = list(levels)
    for digits in range(6, 18):
        texts = [level_text(level, digits) for level in levels]
        if len(set(texts)) == len(set(levels)):
            break
    return texts


def number_text(value: float) -> str:
    """Write a number to six significant digits, but never with an exponent for its size."""
    return f"{value:.0f}" if abs(value) >= 1e5 else f"{value:.6g}"


def horizon_text(t0: float, about: Description) -> str:
    """Write a time, with its unit if that is known."""
    return time_text(t0, about.time_unit)


def time_text(time: float, unit: str | None) -> str:
    """Write a time, with any unit."""
    unit = unit or ""
    if time == 1 and unit.removesuffix("s") in UNIT_DAYS:
        unit = unit.removesuffix("s")
    return f"{number_text(time)} {unit}".strip()


def by_horizon(t0: float, about: Description) -> str:
    """Write "by 10 years" or, if the unit is not known, "by time 10"."""
    return f"by {'' if about.time_unit else 'time '}{horizon_text(t0, about)}"


def with_unit(name: str, about: Description) -> str:
    """Add the unit of time to a name, if it is known."""
    return f"{name} ({about.time_unit})" if about.time_unit else name


def level_percent(alpha: float) -> str:
    """Write a confidence level, as in 95%."""
    return f"{100 * (1 - alpha):g}%"
