"""The search for a narrower window, in which enough subjects are at risk throughout."""

from __future__ import annotations

from collections.abc import Iterable
from math import ceil, floor, log10

import numpy as np

from qinact.diagnostics.window.census import Stretch, thin_stretches
from qinact.diagnostics.window.kinds_of_subject import Kinds

# A window under this share of the user's answers another question, so it is not offered.
SHORTEST = 0.1
# A window's ends are round numbers, at least this many to its length.
ROUND_STEPS = 20


def longest_clear(
    gaps: Iterable[tuple[float, float]], start: float, t0: float
) -> tuple[float, float]:
    """Return the longest part of a window that is clear of these stretches."""
    limits = np.array(sorted([(start, start), *gaps, (t0, t0)]))
    begins, ends = np.maximum.accumulate(limits[:-1, 1]), limits[1:, 0]
    longest = np.argmax(ends - begins)
    return float(begins[longest]), float(ends[longest])


def round_unit(length: float, n_steps: int) -> float:
    """Return the largest power of ten that goes into a length this many times."""
    return float(10.0 ** floor(log10(length / n_steps)))


def step_of(length: float, resolution: float | None) -> float:
    """Return the round step by which the ends of a window of this length are moved."""
    unit = round_unit(length, ROUND_STEPS)
    return (round_up(unit, resolution) or resolution) if resolution else unit


def round_up(time: float, unit: float) -> float:
    """Round up to a multiple of the unit, unless the time is all but on one."""
    return float(f"{ceil(time / unit - 1e-3) * unit:.12g}")


def round_down(time: float, unit: float) -> float:
    """Round down to a multiple of the unit, unless the time is all but on one."""
    return float(f"{floor(time / unit + 1e-3) * unit:.12g}")


def working_window(
    kinds: Kinds, t0: float, avoided: list[Stretch], step: float | None
) -> tuple[float, float] | None:
    """Return a start and a horizon between which no kind of subject is thin, if any do.

    A new window has other subjects, and so other fifths. Each one is therefore counted
    again, until one passes.
    """
    start = kinds.subjects.start
    shortest = SHORTEST * (t0 - start)
    unit = step_of(t0 - start, step)
    while avoided:
        gaps = [(stretch.begin, stretch.end) for stretch in avoided]
        begin, end = longest_clear(gaps, start, t0)
        if begin > start:
            start = max(round_up(begin, unit), round_down(start + unit, unit))
        if end < t0:
            t0 = min(round_down(end, unit), round_up(t0 - unit, unit))
        if t0 - start < shortest or end <= begin:
            return None
        avoided = thin_stretches(kinds, start, t0)
    return start, t0
