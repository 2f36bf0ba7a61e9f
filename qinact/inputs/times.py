"""The options that are times: the window, and the step of recording, with its checks."""

from __future__ import annotations

from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.estimation.rounding import ROUNDINGS, VISIT, limits
from qinact.estimation.subjects import TIME_TOLERANCE
from qinact.exceptions import ArgumentError, listing
from qinact.inputs.arguments import choice, is_number
from qinact.inputs.options import Options
from qinact.records import Description

# A time may miss the step by this share of it, as 0.0833 misses a twelfth.
OFF_STEP = 2e-3
# A step under this share of t0 is too fine for the arithmetic of intervals, and cannot matter.
FINEST_STEP = 5e-8
# A smaller bias, in standard errors, leaves a 95% interval covering over 93% of the time.
HARMLESS_BIAS = 0.4
# Times that came as float32 tie within two units of their last place.
SINGLE_TOLERANCE = 2.0**-22
UNIT_DAYS = {
    "year": 365.25,
    "month": 365.25 / 12,
    "week": 7,
    "day": 1,
    "hour": 1 / 24,
    "minute": 1 / 1440,
    "second": 1 / 86_400,
}


def is_duration(value: object) -> bool:
    """Say whether a scalar is a timedelta of any library."""
    return isinstance(value, timedelta | np.timedelta64)


class Scale(NamedTuple):
    """How times are counted."""

    is_duration: bool  # the subjects' times were timedeltas
    unit: str | None

    @property
    def time_unit(self) -> str | None:
        """The name of the unit, if it is known."""
        return self.unit or ("days" if self.is_duration else None)

    @property
    def span(self) -> pd.Timedelta | None:
        """The length of the unit, if it is known."""
        unit = self.time_unit or ""
        days = UNIT_DAYS.get(unit.casefold().removesuffix("s"))
        return None if days is None else pd.Timedelta(seconds=round(days * 86_400))


def read_scale(unit: Any, is_duration: bool) -> Scale:
    """Check the unit of time."""
    if unit is not None and not (isinstance(unit, str) and unit.strip()):
        raise ValueError(f"unit must be a word, such as 'years', not {unit!r}.")
    scale = Scale(is_duration, unit)
    if is_duration and scale.span is None:
        raise ValueError(
            f"The times are timedeltas, which cannot be converted to unit={unit!r}. Use one of "
            f"{listing((f'{name}s' for name in UNIT_DAYS), 7)}."
        )
    return scale


def scale_of(about: Description) -> Scale:
    """Return how a model counts its times."""
    return Scale(about.in_days, about.unit)


def length(name: str, given: Any, scale: Scale, may_be_zero: bool = False) -> float:
    """Check a time, and return it as a number in the model's unit."""
    if scale.is_duration and scale.unit is None and not is_duration(given):
        raise ValueError(
            f"The times are timedeltas, so the unit of {name}={given!r} is ambiguous. Pass a "
            f"timedelta, such as {name}=pd.Timedelta(days=3652), or name the unit with unit=."
        )
    if is_duration(given) and scale.span is None:
        raise ValueError(
            f"{name} is a timedelta ({given}), but the times are plain numbers of unknown "
            f"unit. Pass {name} as a number in that unit."
        )
    value = pd.Timedelta(given) / scale.span if is_duration(given) else given
    if not is_number(value, Real) or not (
        0 < value < np.inf or (may_be_zero and value == 0)
    ):
        kind = "finite number of 0 or more" if may_be_zero else "positive, finite number"
        raise ValueError(f"{name} must be one {kind}, not {given!r}.")
    return float(str(value)) if isinstance(value, np.float32) else float(value)


def horizon(t0: Any, scale: Scale, start: float | None = None) -> float:
    """Check t0."""
    if t0 is None:
        raise ArgumentError(
            "t0 is missing. Pass the horizon in the unit of the times, such as t0=10."
        )
    value = length("t0", t0, scale)
    if start is not None and start >= value:
        raise ValueError(
            f"start={start:g} is not before t0={value:g}. Events are counted between the two, "
            "and both are on the scale of the times: t0 is not a length of time after start."
        )
    return value


def resolution(step: Any, rounding: Any, scale: Scale) -> float | None:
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
    return length("resolution", step, scale)


class Clock(NamedTuple):
    """A model's options that are times, as numbers in the unit of the data."""

    in_days: bool  # the times were timedeltas, read in days unless there is a unit
    unit: str | None
    start: float | None
    t0: float
    resolution: float | None
    rounding: str | None
    tolerance: float  # times this near, relatively, are tied

    @property
    def scale(self) -> Scale:
        """How the times are counted."""
        return Scale(self.in_days, self.unit)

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
    scale = read_scale(options.unit, in_days)
    start = None
    if options.start is not None:
        start = length("start", options.start, scale, may_be_zero=True)
    t0 = horizon(options.t0, scale, start)
    step = resolution(options.resolution, options.rounding, scale)
    is_exact = step is None or step < FINEST_STEP * t0
    return Clock(
        in_days=in_days,
        unit=scale.unit,
        start=start,
        t0=t0,
        resolution=None if is_exact else step,
        rounding=None if is_exact else options.rounding,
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


def check_entries_at_origin(
    entry: Array, time: Array, has_event: Array, is_late: Array, clock: Clock
) -> None:
    """Warn if many who count as there from the start may have entered during the first step.

    The data cannot tell them from the others. They are taken to be as many as enter in the next
    step, and to be unseen for half of theirs.
    """
    assert clock.resolution and clock.rounding
    step, start = clock.resolution, clock.start or 0.0
    entry, time = (np.round((each - start) / step) for each in (entry, time))
    at_origin = (entry == 0) & ~is_late
    # The share of a step in which they may have entered. Rounded up, they cannot have.
    width = 1 + ROUNDINGS[clock.rounding]
    if not (width and at_origin.any()):
        return
    n_there, n_next = at_origin.sum(), np.sum(entry == 1)
    unseen = min(width * n_next / n_there, 1) / 2
    missed = np.sum(has_event & at_origin & (time == 0)) / n_there * unseen / (1 - unseen)
    n_steps = (clock.t0 - start) / step
    if missed > HARMLESS_BIAS * _relative_error(
        entry, time, has_event & (time < n_steps), n_steps
    ):
        warn(
            "entries rounded to the origin",
            "",
            f"{n_there:,} entries that are recorded as {start:g} are taken as exact, but "
            f"{n_next:,} more subjects enter in the next step. If entry went on during the first "
            "step too, some of its events were missed, and the time lost is too low. Begin one "
            f"step later, with start={start + step:.12g}, or give the exact times.",
        )


def _relative_error(entry: Array, time: Array, has_event: Array, n_steps: float) -> float:
    """Return Greenwood's error of the restricted mean, as a share of it. Times are in steps."""
    steps, events = np.unique(time[has_event], return_counts=True)
    at_risk = np.sort(entry).searchsorted(steps, "right") - np.sort(time).searchsorted(
        steps
    )
    survival = np.cumprod(np.r_[1, 1 - events / at_risk])
    areas = np.cumsum((survival * np.diff(np.r_[0, steps, n_steps]))[::-1])[::-1]
    return float(np.sqrt(areas[1:] ** 2 @ (events / at_risk**2)) / (areas[0] or 1))
