"""What causes and a life table add to a group's panel: stacked areas, and the expected curve."""

from __future__ import annotations

from typing import Any

import numpy as np

from qinact.common.linalg import Array
from qinact.records import GroupEstimate
from qinact.reporting import canvas

# Black is kept for the curves.
COLOURS = [colour for colour in canvas.COLOURS if colour != "#000000"]
# Beyond those colours, they come round again in these lighter shades.
OPACITIES = [0.6, 0.25]
EXPECTED: dict[str, Any] = {"linestyle": (0, (4, 1.5, 1, 1.5)), "linewidth": 1.4}
HATCH: dict[str, Any] = {
    "hatch": "////",
    "facecolor": "none",
    "linewidth": 0,
    "alpha": 0.45,
}


def stack(
    panel: Any, total: GroupEstimate, causes: list[GroupEstimate], group: int
) -> float:
    """Stack the causes' curves, and return their height."""
    if len(causes) > (most := len(COLOURS) * len(OPACITIES)):
        raise ValueError(f"Plot up to {most} causes, not {len(causes)}. Merge some.")
    times = _times(causes, group)
    step = "post" if total.in_steps else None
    below = np.zeros(len(times))
    for j, cause in enumerate(causes):
        above = below + _heights(cause, group, times)
        panel.fill_between(times, below, above, step=step, **_fill(j))
        below = above
    drawstyle = "steps-post" if total.in_steps else None
    label = canvas.literal(total.labels[group])
    panel.plot(times, below, color="black", linewidth=1, drawstyle=drawstyle, label=label)
    return float(below[-1])


def expected(
    panel: Any, fit: GroupEstimate, group: int, colour: str, *, is_hatched: bool
) -> float:
    """Draw the population's curve, if there is one, and the excess over it. Return its height."""
    if fit.expected_curves is None:
        return 0.0
    curve = fit.expected_curves[group]
    grid = np.linspace(fit.start, fit.t0, len(curve))
    panel.plot(grid, curve, color=colour, **EXPECTED)
    if is_hatched:
        times = np.union1d(_times([fit], group), grid)
        panel.fill_between(
            times,
            np.interp(times, grid, curve),
            _heights(fit, group, times),
            step="post" if fit.in_steps else None,
            edgecolor=colour,
            **HATCH,
        )
    return float(curve[-1])


def _times(fits: list[GroupEstimate], group: int) -> Array:
    ends = [fits[0].start, fits[0].t0]
    return np.unique(np.concatenate([ends, *(fit.curve_times[group] for fit in fits)]))


def _heights(fit: GroupEstimate, group: int, times: Array) -> Array:
    return fit.read_curve(group, fit.incidence.estimates[group], times)


def _fill(position: int) -> dict[str, Any]:
    shade, colour = divmod(position, len(COLOURS))
    return {"color": COLOURS[colour], "alpha": OPACITIES[shade], "linewidth": 0}


def cause_keys(names: list[str]) -> list[tuple[Any, str]]:
    """Return the legend's entries for the causes."""
    from matplotlib.patches import Patch

    return [(Patch(**_fill(j)), canvas.wrapped(name, 30)) for j, name in enumerate(names)]


def expected_keys(fit: GroupEstimate, *, is_hatched: bool) -> list[tuple[Any, str]]:
    """Return the legend's entries for the population, if there is one."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if fit.expected_curves is None:
        return []
    keys: list[tuple[Any, str]] = [(Line2D([], [], color="0.2", **EXPECTED), "Expected")]
    if is_hatched:
        keys.append((Patch(edgecolor="0.2", **HATCH), "Excess time lost"))
    return keys
