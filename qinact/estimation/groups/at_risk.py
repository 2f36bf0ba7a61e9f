"""The numbers at risk that go below a curve."""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import Array

MOST_STEPS = 6


def round_times(start: float, t0: float) -> Array:
    """Return the start, t0, and a few round times between them."""
    length = t0 - start
    power = 10.0 ** np.floor(np.log10(length / MOST_STEPS))
    steps = [multiple * power for multiple in (1, 2, 2.5, 5, 10)]
    # A window of whole years, in months or in days, is cut into years.
    for year in (365.25, 365, 12):
        if length > year and abs(length / year - round(length / year)) < 0.002:
            steps = [count * year for count in (1, 2, 5, 10, 20)] + steps
            break
    steps = [step for step in steps if length / step <= MOST_STEPS + 0.01]
    even = [step for step in steps if abs(length / step - round(length / step)) < 0.01]
    step = next((step for step in even if length / step > 1.5), min(steps))
    inner = np.arange(np.ceil(start / step), t0 / step) * step
    inner = inner[(inner > start + 0.55 * step) & (inner < t0 - 0.55 * step)]
    return np.r_[start, inner.round() if step > 100 else inner.round(12), t0]


def at_risk(follow_up: list[Array], times: Array) -> Array:
    """Count, for each group's sorted entries and exits, those under observation at some times."""
    return np.array(
        [
            entries.searchsorted(times) - exits.searchsorted(times)
            for entries, exits in follow_up
        ]
    )
