"""The intervals, table and figure of risk and time lost by group."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from qinact.estimation.linalg import Array
from qinact.records import Description, GroupEstimate
from qinact.reporting import canvas
from qinact.reporting.summary import NO_INFERENCE, decimals, design_notes, normal_limits
from qinact.reporting.tables import Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 12


def spread(replicates: Array) -> Array:
    """Return the SD over the first axis, or NaN if there are no replicates."""
    if not len(replicates):
        return np.full(replicates.shape[1:], np.nan)
    return np.asarray((replicates - replicates[0]).std(axis=0, ddof=1))


def logit_limits(value: Array, se: Array, most: Array | float, alpha: float) -> Array:
    """Return (2, ...) limits that are normal on the logit scale of value / most."""
    share = np.clip(value / most, 0, 1)
    with np.errstate(all="ignore"):
        limits = normal_limits(
            special.logit(share), se / most / (share * (1 - share)), alpha
        )
    return np.asarray(special.expit(limits) * most)


def intervals(fit: GroupEstimate, alpha: float) -> Array:
    """Return a row for each group and measure: estimate, se, lower and upper."""
    values, se = fit.values, spread(fit.replicates)
    most = np.r_[1, np.full(values.shape[1] - 1, fit.t0 - fit.start)]
    limits = logit_limits(values, se, most, alpha)
    if len(fit.replicates):
        at_edge = np.isnan(limits[0]) & ~np.isnan(values)
        percentiles = np.quantile(fit.replicates, [alpha / 2, 1 - alpha / 2], axis=0)
        limits[:, at_edge] = percentiles[:, at_edge]
        # Replicates cannot invent an outcome that nobody had. The binomial's limit can.
        reach = 1 - (alpha / 2) ** (1 / fit.effective_sizes)
        none, all_ = values[:, 0] == 0, values[:, 0] > 1 - 1e-12
        limits[1, none, :2] = np.outer(reach[none], most[:2])
        limits[0, all_, 0], limits[1, all_, 0] = 1 - reach[all_], 1
        limits[:, fit.counts[:, 1] == 1, 2:] = np.nan  # one event's time cannot vary
    return np.column_stack([values.ravel(), se.ravel(), *limits.reshape(2, -1)])


def _measure(name: str) -> str:
    words = {"risk": "Risk", "mean": "Mean time lost", "q0.5": "Median, if event"}
    return words.get(name, f"Quantile {name[1:]}, if event")


def summary(
    about: Description, fits: list[GroupEstimate], title: str | None, alpha: float
) -> Summary:
    """Tabulate the figures: a block of rows for each horizon, and a column for each group."""
    rows: list[list[str]] = []
    rules, size = [], len(fits[0].replicates)
    for fit in fits:
        rules.append(len(rows))
        block = [
            [name, *(format(count, style) for count in column)]
            for name, style, column in zip(
                ["Subjects", "Events by t0", "Followed at t0", "Largest weight"],
                [".0f", ".0f", ".0f", ".2f"],
                fit.counts.T,
                strict=True,
            )
        ]
        figures = intervals(fit, alpha).reshape(*fit.values.shape, 4)
        for j, name in enumerate(fit.measures):
            places = (
                3
                if name == "risk"
                else decimals((fit.t0 - fit.start) / 100) - (fit.t0 > 200)
            )
            block.append(
                [_measure(name), *(_entry(row, places) for row in figures[:, j])]
            )
        horizon = f"{fit.t0:g}" + " days" * about.in_days
        rows += [[horizon * (i == 0), *row] for i, row in enumerate(block)]
    header = ["t0", "", *fits[0].labels]
    table = Table(
        rows,
        "ll" + "r" * len(fits[0].labels),
        header,
        title or "Risk and Time Lost",
        rules[1:],
    )
    inference = (
        f"{100 * (1 - alpha):g}% intervals from {size} replicates, seed {fits[0].seed}."
    )
    reading = (
        f"Risk is the share with the event by t0. Mean time lost ({about.time_name}) is over "
        "everyone, and those without the event lose none. Quantiles are among those with the "
        f"event. Each group has its own censoring curve. {inference if size else NO_INFERENCE}"
    )
    doubts = dict.fromkeys(f"Warning: {doubt}" for fit in fits for doubt in fit.doubts)
    return Summary([table], [reading, *design_notes(about, fits), *doubts])


def _entry(figures: Array, places: int) -> str:
    value, _, lower, upper = figures
    if np.isnan(value):
        return "n/a"
    limits = "" if np.isnan(lower) else f" ({lower:.{places}f}, {upper:.{places}f})"
    return f"{value:.{places}f}{limits}"


def incidence(about: Description, fit: GroupEstimate, alpha: float, ax: Any) -> Figure:
    """Draw each group's cumulative incidence. The area under it is the mean time lost."""
    count, window = len(fit.labels), fit.t0 - fit.start
    if count > MOST_PANELS:
        raise ValueError(
            f"Plot up to {MOST_PANELS} groups, not {count}. Merge some, or use subset=."
        )
    is_shared = ax is not None and np.size(ax) == 1 and count > 1
    columns = count if count <= 3 else next(c for c in (4, 3, 2, 5, 1) if count % c == 0)
    shape = (1, 1) if is_shared else (count // columns, columns)
    figure, axes = canvas.axes(ax, shape, (3.9, 3.0), sharex=True, sharey=True)
    step = None if about.resolution else "post"
    top = 0.0
    for g, panel, colour in zip(range(count), cycle(axes), cycle(canvas.COLOURS)):
        times, risk, se = (
            np.r_[first, each[g], each[g, -1]]
            for first, each in zip((fit.start, 0, 0), fit.curves, strict=True)
        )
        times[-1] = fit.t0
        limits = np.nan_to_num(logit_limits(risk, se, 1.0, alpha), nan=0) + risk * (
            risk > 1 - 1e-12
        )
        panel.fill_between(times, risk, step=step, color=colour, alpha=0.14, lw=0)
        panel.fill_between(times, *limits, step=step, color=colour, alpha=0.35, lw=0)
        name = canvas.literal(fit.labels[g])
        panel.plot(
            times,
            risk,
            color=colour,
            drawstyle=f"steps-{step}" if step else None,
            label=name,
        )
        top, median = max(top, limits.max(), risk[-1]), fit.medians[g]
        if np.isfinite(median):
            ends = {
                "xy": (fit.t0, risk[-1] / 2),
                "xytext": (fit.t0 - median, risk[-1] / 2),
            }
            panel.annotate(
                "", **ends, arrowprops={"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0}
            )
        if not is_shared:
            lines = [
                f"Risk {risk[-1]:.1%}",
                f"Mean time lost {fit.values[g, 1]:#.3g}".rstrip("."),
            ]
            lines += [f"Median, if event {median:#.3g}".rstrip(".")] * bool(
                np.isfinite(median)
            )
            panel.text(
                0.04,
                0.97,
                "\n".join(lines),
                transform=panel.transAxes,
                va="top",
                fontsize="small",
            )
            panel.set_title(name, fontsize="medium")
    for j, panel in enumerate(axes):
        panel.axvline(fit.t0, **canvas.REFERENCE)
        panel.set(
            xlim=(fit.start, fit.t0 + 0.02 * window), ylim=(0, min(1.15 * top, 1.02) or 1)
        )
        panel.set_xlabel(
            f"Time ({canvas.unit(about)})" if j >= len(axes) - shape[1] else ""
        )
        panel.set_ylabel("Cumulative incidence" if j % shape[1] == 0 else "")
    if is_shared:
        axes[0].legend(frameon=False, fontsize="small")
    else:
        from matplotlib.lines import Line2D

        keys = canvas.swatches([0.14, 0.35])
        keys.append(
            Line2D(
                [],
                [],
                color="k",
                lw=0,
                marker=r"$\longleftrightarrow$",
                markersize=22,
                mew=0,
            )
        )
        names = [
            "Area: mean time lost",
            f"{100 * (1 - alpha):g}% band",
            "Median time lost, if event",
        ]
        if ax is None:
            canvas.legend(axes, keys, names, True)
    return figure
