"""Figures of fits and grids."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.estimation.curves import Curves
from qinact.inputs import arguments
from qinact.records import Description
from qinact.reporting import canvas
from qinact.reporting.canvas import COLOURS, LINES, MARKERS, REFERENCE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INTERCEPTS = ("Intercept", "const")


def slopes(names: list[str]) -> list[str]:
    """Leave out the intercept, unless it is all there is."""
    return [name for name in names if name not in INTERCEPTS] or names


def _directions(
    cells: pd.Index, about: Description, over: str | None
) -> tuple[str, str, str]:
    """Return the horizontal variable, its axis label, and the variable of the panels."""
    over = over or (
        "q" if len(cells.unique("q")) > 1 or len(cells.unique("t0")) == 1 else "t0"
    )
    if arguments.choice("over", over, ["q", "t0"]) == "q":
        return "q", "Quantile q", "t0"
    return "t0", f"Horizon t0 ({canvas.unit(about)})", "q"


def paths(
    bands: dict[str, pd.DataFrame],
    pointwise: pd.DataFrame,
    about: Description,
    over: str | None,
    alpha: float,
    ax: Any,
) -> Figure:
    """Draw each coefficient over q or t0."""
    over, xlabel, by = _directions(pointwise.index, about, over)
    names, levels, level = (
        list(bands),
        pointwise.index.unique(by),
        f"{100 * (1 - alpha):g}%",
    )
    shape = (len(names), len(levels))
    figure, axes = canvas.axes(ax, shape, (3.0, 2.1), sharex=True, sharey="row")
    for (i, j), panel in zip(np.ndindex(shape), axes, strict=True):
        band = bands[names[i]].xs(levels[j], level=by)
        point = pointwise.xs((levels[j], names[i]), level=(by, "term"))
        handles = [
            _shade(panel, band, 0.15),
            _shade(panel, point, 0.3),
            *panel.plot(
                band.index, band["estimate"], "o-", color=COLOURS[0], markersize=3
            ),
        ]
        if names[i] not in INTERCEPTS:
            panel.axhline(0, **REFERENCE)
        if i == 0 or ax is not None:
            panel.set_title(f"{by} = {levels[j]:g}", fontsize="medium")
        if i == len(names) - 1 or ax is not None:
            panel.set_xlabel(xlabel)
        if j == 0 or ax is not None:
            panel.set_ylabel(f"{canvas.literal(names[i])}\n(log ratio)")
    labels = [f"{level} simultaneous", f"{level} pointwise", "Estimate"]
    canvas.legend(axes, handles[::-1], labels[::-1], ax is None)
    return figure


def _shade(panel: Any, limits: Any, opacity: float) -> Any:
    style = {"color": COLOURS[0], "alpha": opacity}
    if len(limits) == 1:
        return panel.vlines(
            limits.index, limits["lower"], limits["upper"], lw=10, **style
        )
    return panel.fill_between(
        limits.index, limits["lower"], limits["upper"], lw=0, **style
    )


def predictions(
    lost: pd.DataFrame, about: Description, over: str | None, ax: Any
) -> Figure:
    """Draw predicted time lost for a few profiles."""
    if not 0 < len(lost) <= len(COLOURS):
        raise ValueError(f"Plot from 1 to {len(COLOURS)} profiles, not {len(lost)}.")
    over, xlabel, by = _directions(lost.columns, about, over)
    levels = lost.columns.unique(by)
    figure, axes = canvas.axes(ax, (1, len(levels)), (3.0, 3.0), sharey=True)
    for level, panel in zip(levels, axes, strict=True):
        lines = lost.T.xs(level, level=by)
        handles = [
            panel.plot(lines.index, line, color=colour, marker=marker, markersize=4)[0]
            for line, colour, marker in zip(
                lines.to_numpy().T, COLOURS, MARKERS, strict=False
            )
        ]
        panel.set_title(f"{by} = {level:g}", fontsize="medium")
        panel.set_xlabel(xlabel)
    axes[0].set_ylabel(f"Time lost ({canvas.unit(about)})")
    for panel in axes:
        panel.set_ylim(bottom=0)
    is_numbered = pd.api.types.is_integer_dtype(lost.index)
    labels = [f"Profile {i}" if is_numbered else canvas.literal(i) for i in lost.index]
    canvas.legend(axes, handles, labels, ax is None)
    return figure


def forest(frame: pd.DataFrame, fit: Any, alpha: float, ax: Any) -> Figure:
    """Draw the ratios of one fit."""
    frame = frame.loc[slopes(list(frame.index))]
    figure, (panel,) = canvas.axes(ax, (1, 1), (7.0, 0.8 + 0.35 * len(frame)))
    from matplotlib import ticker

    rows = np.arange(len(frame))
    panel.hlines(rows, frame["ratio_lower"], frame["ratio_upper"], color=COLOURS[0])
    panel.plot(frame["ratio"], rows, "s", color=COLOURS[0], markersize=5)
    panel.axvline(1, **REFERENCE)
    panel.set_xscale("log")
    low, high = panel.get_xlim()
    if high / low < 10:  # a log axis would label only 1
        panel.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_locator(ticker.NullLocator())
    panel.set_yticks(rows, [canvas.literal(name) for name in frame.index])
    panel.set_ylim(len(frame) - 0.5, -0.5)
    panel.set_xlabel(
        f"{fit.ratio_name} by t0 = {fit.t0:g} ({100 * (1 - alpha):g}% interval)"
    )
    values = frame[["ratio", "ratio_lower", "ratio_upper"]].to_numpy()
    right = panel.secondary_yaxis("right")
    right.set_yticks(rows, ["{:.3f} ({:.3f}, {:.3f})".format(*row) for row in values])
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    return figure


def censoring(
    curves: Curves,
    points: pd.DataFrame,
    labels: list[str],
    is_relative: bool,
    about: Description,
    ax: Any,
) -> Figure:
    """Draw the chance of being observed, and each subject's ``time`` and ``weight``."""
    figure, axes = canvas.axes(ax, (1, 2), (4.0, 3.0), sharex=True)
    times, chances, strata, percentiles = curves
    dots = {"marker": ".", "markersize": 3, "linestyle": "", "rasterized": True}
    handles, names = [], []
    if len(chances) > len(COLOURS):
        for tail, opacity in [(5, 0.15), (25, 0.3)]:
            limits = np.percentile(chances, [tail, 100 - tail], axis=0)
            shade = {"color": COLOURS[0], "alpha": opacity, "lw": 0, "step": "pre"}
            handles.append(axes[0].fill_between(times, *limits, **shade))
        handles += axes[0].step(times, np.median(chances, axis=0), color=COLOURS[0])
        names = [f"Middle 90% of {len(chances):,} strata", "Middle 50%", "Median"]
    else:
        for chance, colour, line in zip(chances, COLOURS, cycle(LINES)):
            handles += axes[0].step(times, chance, color=colour, linestyle=line)
        if len(percentiles) > 1:
            names = [f"Risk of censoring: {p}th percentile" for p in percentiles]
        elif labels:
            typical = ", at median risk" if percentiles else ""
            names = [canvas.literal(labels[stratum]) + typical for stratum in strata]
    if 1 < len(set(strata)) <= len(COLOURS):
        for stratum, colour in zip(strata, COLOURS, strict=False):
            own = points[points["stratum"] == stratum]
            axes[1].plot(own["time"], own["weight"], color=colour, **dots)
    else:
        colour = "0.3" if len(percentiles) > 1 else COLOURS[0]
        axes[1].plot(points["time"], points["weight"], color=colour, **dots)
    for panel in axes:
        panel.axvline(times[-1], **REFERENCE)
        window = times[0], times[-1] + 0.02 * np.ptp(times)
        panel.set(xlabel=f"Time ({canvas.unit(about)})", xlim=window)
    height = "Relative chance of being observed" if is_relative else "Share uncensored, G"
    axes[0].set(ylabel=height, ylim=(0, 1.03))
    axes[1].set_ylabel("Weight in the regression")
    if names:
        canvas.legend(axes, handles, names, ax is None)
    return figure
