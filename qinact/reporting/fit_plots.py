"""Figures of one fit."""

from __future__ import annotations

import textwrap
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.estimation.weights.base import Curves, Observation
from qinact.records import Description, Estimate, QuantileEstimate
from qinact.reporting import canvas
from qinact.reporting.canvas import COLOURS, LINES, MARKERS, REFERENCE
from qinact.reporting.summary import SMALLEST_P, format_pvalue
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import by_horizon, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Effect(NamedTuple):
    """Predictions along one variable, with a curve for each value of another."""

    name: str
    by: str | None
    curves: list[tuple[str, pd.DataFrame]]
    is_discrete: bool  # the first variable has levels
    held: dict[str, Any]  # the values of all other variables


class FitPanel(NamedTuple):
    """How far the data lie from a fit, along one variable."""

    title: str
    bins: pd.DataFrame  # x, height, lower and upper
    pvalue: float


def _p(value: float) -> str:
    return f"p < {SMALLEST_P}" if value < SMALLEST_P else f"p = {format_pvalue(value)}"


def effect(
    shown: Effect,
    labels: Labels,
    fit: Estimate,
    about: Description,
    alpha: float,
    ax: Any,
) -> Figure:
    """Draw predictions along a variable, with their bands."""
    name, by, curves, is_discrete, held = shown
    # Two bands each for more than two curves would hide one another.
    is_apart = len(curves) > 2 and not is_discrete and (ax is None or np.size(ax) > 1)
    shape, size = ((1, len(curves)), (2.7, 3.0)) if is_apart else ((1, 1), (6.0, 3.4))
    figure, axes = canvas.axes(ax, shape, size, sharey=True)
    handles: list[Any] = []
    legend: list[str] = []
    for j, ((level, curve), panel) in enumerate(zip(curves, cycle(axes))):
        if is_discrete:
            x = np.arange(len(curve)) + 0.12 * (j - (len(curves) - 1) / 2)
            style = {"marker": MARKERS[j], "linestyle": ""}
        else:
            x = curve.index
            style = {"linestyle": "-" if is_apart else LINES[j % len(LINES)]}
        (line,) = panel.plot(x, curve["estimate"], color=COLOURS[j], **style)
        for prefix, opacity in [("band_", 0.15), ("", 0.3)]:
            limits = curve[f"{prefix}lower"], curve[f"{prefix}upper"]
            canvas.shade(panel, x, *limits, COLOURS[j], opacity, is_discrete)
        title = canvas.wrapped(f"{labels.name(by)}: {level}", 28 if is_apart else 60)
        if is_apart:
            panel.set_title(title, fontsize="medium")
        elif by is not None:
            handles.append(line)
            legend.append(title)
        if is_discrete:
            panel.set_xticks(
                range(len(curve)),
                [canvas.wrapped(each, max(60 // len(curve), 8)) for each in curve.index],
            )
            panel.set_xlim(-0.5, len(curve) - 0.5)
        panel.set_xlabel(canvas.wrapped(labels.name(name), 30 if is_apart else 70))
    measure = fit.measure.capitalize()
    if fit.kind.is_time:
        measure = with_unit(measure, about)
    height = f"{measure} {by_horizon(fit.t0, about)}"
    axes[0].set_ylabel(canvas.wrapped(height, 26))
    others = "; ".join(
        f"{labels.name(other)} = {labels.levels([other], [value])[0]}"
        for other, value in held.items()
    )
    note = textwrap.fill(canvas.literal(f"Held at: {others}"), 90) if held else None
    keys = canvas.swatches([0.3, 0.15])
    canvas.legend(
        axes, handles + keys, legend + canvas.band_names(alpha), ax is None, note
    )
    return figure


def lack_of_fit(
    panels: list[FitPanel],
    labels: Labels,
    fit: Estimate,
    about: Description,
    alpha: float,
    ax: Any,
) -> Figure:
    """Draw along each variable the mean residual, or the share of events below a quantile."""
    if isinstance(fit, QuantileEstimate):
        centre, height = fit.q, "Share of events below the fit"
        names = ["Weighted share", f"q = {fit.q:g}"]
    else:
        centre, height = 0, f"Observed minus fitted {fit.measure}"
        height = canvas.wrapped(
            with_unit(height, about) if fit.kind.is_time else height, 26
        )
        names = ["Weighted mean residual", "No lack of fit"]
    figure, axes = canvas.panels(ax, len(panels), (3.2, 2.7), sharey=True)
    for (title, frame, pvalue), panel in zip(panels, axes, strict=True):
        x = frame["x"]
        is_labelled = any(labels.find_level([title], level) for level in x)
        if is_discrete := is_labelled or x.dtype.kind not in "if":
            x = list(map(canvas.literal, labels.levels([title], list(x))))
        (points,) = panel.plot(x, frame["height"], "o", color=COLOURS[1], markersize=4)
        canvas.shade(panel, x, frame["lower"], frame["upper"], "0.3", 0.2, is_discrete)
        line = panel.axhline(centre, **REFERENCE)
        panel.set_xlabel(canvas.literal(labels.name(title)))
        panel.set_title(_p(pvalue), fontsize="medium")
        if canvas.is_leftmost(panel):
            panel.set_ylabel(height)
    names.append(f"{canvas.band_names(alpha)[0]} band, if the model holds")
    canvas.legend(axes, [points, line, *canvas.swatches([0.2])], names, ax is None)
    return figure


def censoring(
    curves: Curves,
    points: pd.DataFrame,
    labels: list[str],
    observation: Observation,
    time_axis: str,
    ax: Any,
) -> Figure:
    """Draw the chance of being observed, and each subject's ``time`` and ``weight``."""
    figure, axes = canvas.axes(ax, (1, 2), (4.0, 3.0), sharex=True)
    times, chances, strata, percentiles, kinds = curves
    dots = {"marker": ".", "markersize": 3, "linestyle": "", "rasterized": True}
    handles = []
    names = []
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
        if kinds is not None:
            names = [canvas.wrapped(label, 50) for label in labels]
        elif len(percentiles) > 1:
            what = "Chance" if observation.model.is_balanced else "Risk of censoring"
            names = [f"{what}: {p}th percentile" for p in percentiles]
        elif labels:
            typical = ", at median risk" if percentiles else ""
            names = [canvas.literal(labels[stratum]) + typical for stratum in strata]
    if kinds is not None or 1 < len(set(strata)) <= len(COLOURS):
        drawn = strata if kinds is None else range(len(chances))
        for kind, colour in zip(drawn, COLOURS, strict=False):
            alike = points[points["curve"] == kind]
            axes[1].plot(alike["time"], alike["weight"], color=colour, **dots)
    else:
        colour = "0.3" if len(percentiles) > 1 else COLOURS[0]
        axes[1].plot(points["time"], points["weight"], color=colour, **dots)
    for panel in axes:
        panel.axvline(times[-1], **REFERENCE)
        window = times[0], times[-1] + 0.02 * np.ptp(times)
        panel.set_xlabel(time_axis)
        canvas.set_limits(panel, "x", *window)
    height = "Share uncensored, G"
    if observation.has_entry:
        height = "Relative chance of being observed"
    axes[0].set(ylabel=height, ylim=(0, 1.03))
    axes[1].set_ylabel("Weight in the regression")
    if names:
        canvas.legend(axes, handles, names, ax is None)
    return figure
