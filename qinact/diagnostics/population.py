"""The doubt about follow-up that lies outside a life table."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qinact.doubts import Code, Doubt
from qinact.estimation.expected import Expected
from qinact.inputs.population.table import span_text

# Less of the follow-up than this is rounding.
NOTHING = 1e-9


def outside(expected: Expected, t0: float) -> Iterator[Doubt]:
    """Yield a doubt for ages, and one for years, at which the table's edge stands in."""
    lives = expected.lives
    begin, end = expected.spans
    weights = expected.weighting.fitted
    for what, at_0, edges, fix in [
        (
            "ages",
            lives.age,
            lives.rates.ages,
            "If its last row is open, label it as in '85+', and give it an 'mx'.",
        ),
        (
            "years",
            lives.year,
            lives.rates.years,
            "Check that year= is the year at time 0, which on the age scale is that of birth.",
        ),
    ]:
        inside = np.clip(at_0 + end, edges[0], edges[-1])
        inside -= np.clip(at_0 + begin, edges[0], edges[-1])
        if (share := 1 - weights @ inside / (weights @ (end - begin))) > NOTHING:
            amount = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
            yield Doubt(
                Code.OUTSIDE_LIFE_TABLE,
                f"Up to t0={t0:g}, {amount} of the follow-up that the expected figures rest on is "
                f"outside the life table's {what}, {span_text(edges)}. The rates at its edge are "
                f"used there. {fix}",
            )
