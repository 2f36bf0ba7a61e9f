"""The options that are times: the window, and the step of recording."""

from __future__ import annotations

from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.estimation.rounding import ROUNDINGS, VISIT, limits
from qinact.estimation.subjects import TIME_TOLERANCE
from qinact.exceptions import ArgumentError, listing
from qinact.inputs.arguments import choice, is_number
from qinact.inputs.options import Options
from qinact.linalg import Array

# A time may miss the step by this share of it, as 0.0833 misses a twelfth.
OFF_STEP = 2e-3
# Times that came as float32 tie within two units of their last place.
SINGLE_TOLERANCE = 2.0**-22


def is_duration(value: object) -> bool:
    """Say whether a scalar is a timedelta of any library."""
    return isinstance(value, timedelta | np.timedelta64)


def length(name: str, given: Any, in_days: bool, may_be_zero: bool = False) -> float:
    """Check a time. ``in_days`` says that the subjects' times were timedeltas."""
    if in_days and not is_duration(given):
        raise ValueError(
            f"The times are timedeltas, so the unit of {name}={given!r} is ambiguous. Pass a "
            f"timedelta, such as {name}=pd.Timedelta(days=3652)."
        )
    if is_duration(given) and not in_days:
        raise ValueError(
            f"{name} is a timedelta ({given}), but the times are plain numbers of unknown "
            f"unit. Pass {name} as a number in that unit."
        )
    value = pd.Timedelta(given) / pd.Timedelta(days=1) if in_days else given
    if not is_number(value, Real) or not (
        0 < value < np.inf or (may_be_zero and value == 0)
    ):
        kind = "finite number of 0 or more" if may_be_zero else "positive, finite number"
        raise ValueError(f"{name} must be one {kind}, not {given!r}.")
    return float(str(value)) if isinstance(value, np.float32) else float(value)


def horizon(t0: Any, in_days: bool, start: float | None = None) -> float:
    """Check t0."""
    if t0 is None:
        raise ArgumentError(
            "t0 is missing. Pass the horizon in the unit of the times, such as t0=10."
        )
    value = length("t0", t0, in_days)
    if start is not None and start >= value:
        raise ValueError(
            f"start={start:g} is not before t0={value:g}. Events are counted between the two, "
            "and both are on the scale of the times: t0 is not a length of time after start."
        )
    return value


def resolution(step: Any, rounding: Any, in_days: bool) -> float | None:
    """Check the step of recording, and that the way of rounding goes with it."""
    if step is None:
        if rounding is not None:
            raise ValueError(
                "rounding was given without resolution. Pass the step to which times are "
                "recorded too, such as resolution=1."
            )
        return None
    if rounding is None:
        raise ArgumentError(
            "resolution needs rounding, which has no default. Pass rounding='down' for "
            "completed months or years, 'up' if a time names the month or year in progress, "
            "'nearest', or 'visit' if an event is dated at the next visit and a censoring at "
            "the last."
        )
    choice("rounding", rounding, list(ROUNDINGS))
    return length("resolution", step, in_days)


class Clock(NamedTuple):
    """A model's options that are times, as numbers in the unit of the data."""

    in_days: bool  # the times were timedeltas
    start: float | None
    t0: float
    resolution: float | None
    rounding: str | None
    tolerance: float  # times this near, relatively, are tied

    @property
    def has_exact_entry(self) -> bool:
        """Whether entries, and the limits of start-stop rows, are where they were recorded."""
        return self.rounding in (None, VISIT)

    def latest(self, recorded: Array) -> Array:
        """Return the latest true times that these recorded ones can stand for."""
        if self.resolution and self.rounding:
            return limits(recorded, self.resolution, self.rounding)[1]
        return recorded


def read_clock(options: Options, in_days: bool, is_single: bool) -> Clock:
    """Check the options that are times. ``is_single`` says that the times were float32."""
    start = None
    if options.start is not None:
        start = length("start", options.start, in_days, may_be_zero=True)
    return Clock(
        in_days=in_days,
        start=start,
        t0=horizon(options.t0, in_days, start),
        resolution=resolution(options.resolution, options.rounding, in_days),
        rounding=options.rounding,
        tolerance=SINGLE_TOLERANCE if is_single else TIME_TOLERANCE,
    )


def check_step(values: Array, name: str, step: float) -> None:
    """Refuse times that are not whole multiples of the step."""
    steps = values[np.isfinite(values)] / step
    if (off := np.abs(steps - np.round(steps)) > OFF_STEP).any():
        raise ValueError(
            f"Column {name!r} is not a multiple of resolution={step:g} in {off.sum()} of "
            f"{len(steps)} rows, such as {listing((steps[off][:3] * step).round(6))}. Give "
            "the step in the unit of the times, or leave resolution out if they are exact."
        )
