"""The figure of cumulative incidence by group."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from qinact.estimation.group_figures import MEAN_COLUMN, RISK_COLUMN
from qinact.records import Description, GroupEstimate
from qinact.reporting import canvas
from qinact.reporting.labels import level_percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 12
AREA_OPACITY = 0.14
BAND_OPACITY = 0.35


def incidence(about: Description, fit: GroupEstimate, alpha: float, ax: Any) -> Figure:
    """Draw each group's cumulative incidence. The area under it is the mean time lost."""
    count = len(fit.labels)
    if count > MOST_PANELS:
        raise ValueError(
            f"Plot up to {MOST_PANELS} groups, not {count}. Merge some, or use subset=."
        )
    is_shared = ax is not None and np.size(ax) == 1 and count > 1
    columns = count if count <= 3 else next(c for c in (4, 3, 2, 5, 1) if count % c == 0)
    shape = (1, 1) if is_shared else (count // columns, columns)
    figure, axes = canvas.axes(ax, shape, (3.9, 3.0), sharex=True, sharey=True)

    top = 0.0
    for group, panel, colour in zip(range(count), cycle(axes), cycle(canvas.COLOURS)):
        top = max(top, _draw_curve(panel, fit, group, colour, alpha, fit.in_steps))
        if not is_shared:
            _describe(panel, fit, group)
    for j, panel in enumerate(axes):
        panel.axvline(fit.t0, **canvas.REFERENCE)
        panel.set_xlim(fit.start, fit.t0 + 0.02 * (fit.t0 - fit.start))
        panel.set_ylim(0, min(1.15 * top, 1.02) or 1)
        is_in_last_row = j >= len(axes) - shape[1]
        panel.set_xlabel(f"Time ({canvas.unit(about)})" if is_in_last_row else "")
        panel.set_ylabel("Cumulative incidence" if j % shape[1] == 0 else "")
    if is_shared:
        axes[0].legend(frameon=False, fontsize="small")
    elif ax is None:
        _explain(axes, alpha)
    return figure


def _draw_curve(
    panel: Any, fit: GroupEstimate, group: int, colour: str, alpha: float, in_steps: bool
) -> float:
    """Draw one group's curve, its band and its median. Return the greatest height."""
    curve = fit.incidence[group]
    limits = np.nan_to_num(curve.bounded_limits(1.0, alpha), nan=0)
    limits[:, curve.estimates > 1 - 1e-12] = 1
    # Each line starts from 0, and runs on to t0.
    times = np.r_[fit.start, fit.curve_times[group], fit.t0]
    risk, lower, upper = (np.r_[0, line, line[-1]] for line in (curve.estimates, *limits))

    fill = {"step": "post" if in_steps else None, "color": colour, "lw": 0}
    panel.fill_between(times, risk, alpha=AREA_OPACITY, **fill)
    panel.fill_between(times, lower, upper, alpha=BAND_OPACITY, **fill)
    panel.plot(
        times,
        risk,
        color=colour,
        drawstyle="steps-post" if in_steps else None,
        label=canvas.literal(fit.labels[group]),
    )
    median = fit.medians[group]
    if np.isfinite(median):
        panel.annotate(
            "",
            xy=(fit.t0, risk[-1] / 2),
            xytext=(fit.t0 - median, risk[-1] / 2),
            arrowprops={"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0},
        )
    return float(max(upper.max(), risk[-1]))


def _describe(panel: Any, fit: GroupEstimate, group: int) -> None:
    """Give a group's panel its name and its figures."""
    values = fit.uncertainty.estimates[group]
    lines = [
        f"Risk {values[RISK_COLUMN]:.1%}",
        f"Mean time lost {values[MEAN_COLUMN]:#.3g}".rstrip("."),
    ]
    if np.isfinite(fit.medians[group]):
        lines.append(f"Median, if event {fit.medians[group]:#.3g}".rstrip("."))
    panel.text(
        0.04,
        0.97,
        "\n".join(lines),
        transform=panel.transAxes,
        va="top",
        fontsize="small",
    )
    panel.set_title(canvas.literal(fit.labels[group]), fontsize="medium")


def _explain(axes: Any, alpha: float) -> None:
    from matplotlib.lines import Line2D

    arrow = Line2D(
        [], [], color="k", lw=0, marker=r"$\longleftrightarrow$", markersize=22, mew=0
    )
    keys = [*canvas.swatches([AREA_OPACITY, BAND_OPACITY]), arrow]
    names = [
        "Area: mean time lost",
        f"{level_percent(alpha)} band",
        "Median time lost, if event",
    ]
    canvas.legend(axes, keys, names, owns_figure=True)
