"""The figure of cumulative incidence by group."""

from __future__ import annotations

from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from qinact.estimation.groups.figures import Figures
from qinact.inference.bounded import on_logit_scale
from qinact.inference.uncertainty import Uncertainty
from qinact.records import Description, GroupEstimate
from qinact.records.measures import observed_measures
from qinact.reporting import canvas, group_layers
from qinact.reporting.value_labels import level_percent, number_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 12
AREA_OPACITY = 0.14
BAND_OPACITY = 0.35
OVERLAID_OPACITY = 0.15
# More groups than this, in one panel, would hide one another's bands and arrows.
MOST_WITH_BANDS = 4
# In points: the type of the numbers at risk, their line, and how far below the axis they begin.
SIZE = 8.5
LINE = 12
BELOW_AXIS = 38
PLAIN_BANDS = "Bands are plain limits. With so few events or at risk, quote the table's."


def incidence(
    about: Description,
    fit: GroupEstimate,
    names: list[str],
    causes: list[tuple[str, GroupEstimate]],
    alpha: float,
    ax: Any,
    *,
    overlay: bool,
    is_corrected: bool,
) -> Figure:
    """Draw each group's cumulative incidence. The area under it is the mean time lost.

    ``causes`` has the name and the record of each, if the figures are split by cause.
    ``is_corrected`` says that the table's risks have other limits than the bands.
    """
    caveat = PLAIN_BANDS if is_corrected else ""
    count = len(names)
    if count > MOST_PANELS:
        raise ValueError(
            f"Plot up to {MOST_PANELS} groups, not {count}. Merge some, or use subset=."
        )
    if overlay or (ax is not None and np.size(ax) == 1 and count > 1):
        if causes:
            raise ValueError(
                "Causes are stacked, which needs a panel for each group. Leave out overlay=, and "
                "give ax= one axes for each group."
            )
        return _overlaid(about, fit, names, alpha, ax, caveat)
    n_rows = 1 if count <= 3 else max(ceil(count / 4), 2)
    n_columns = ceil(count / n_rows)
    titles = [canvas.wrapped(name, 32) for name in names]
    height = 2.5 + 0.2 * max(title.count("\n") for title in titles)
    height += 0 if fit.at_risk is None else 0.45
    shape = (n_rows, n_columns) if ax is None else (1, count)
    figure, axes = canvas.axes(ax, shape, (3.3, height), sharey=True)
    for spare in axes[count:]:
        spare.remove()

    top = 0.0
    curves = _curves(fit)
    for group, panel in enumerate(axes[:count]):
        colour = canvas.COLOURS[group if count <= len(canvas.COLOURS) else 0]
        if causes:
            colour = "black"
            top = max(top, group_layers.stack(panel, fit, [f for _, f in causes], group))
        else:
            drawn = panel, fit, group, curves[group], colour, alpha
            top = max(top, _draw_curve(*drawn, is_alone=True))
        top = max(top, group_layers.expected(panel, fit, group, colour, is_hatched=True))
        panel.set_title(titles[group], fontsize="medium")
    for group, panel in enumerate(axes[:count]):
        _finish(panel, about, fit, top, is_leftmost=group % n_columns == 0)
        _describe(panel, fit, group)
        _write_at_risk(panel, fit, [(group, "", "black")])
    if ax is None:
        engine: Any = figure.get_layout_engine()
        engine.set(wspace=0.07, hspace=0.07)
    keys = group_layers.cause_keys([name for name, _ in causes])
    if not causes and ax is None:
        keys = _usual_keys(alpha)
    keys += group_layers.expected_keys(fit, is_hatched=True)
    if keys:
        note = "Each cause's area is its mean time lost." if causes else caveat
        canvas.legend(
            axes,
            [k for k, _ in keys],
            [text for _, text in keys],
            ax is None,
            note if note and ax is None else None,
        )
    return figure


def _overlaid(
    about: Description,
    fit: GroupEstimate,
    names: list[str],
    alpha: float,
    ax: Any,
    caveat: str,
) -> Figure:
    """Draw all groups in one panel. Colour and dashes together tell twelve apart."""
    count = len(names)
    names = [name.replace("\n", ", ") for name in names]
    height = 3.6 + (0 if fit.at_risk is None else (count + 1) * LINE / 72)
    height += 0.1 * count
    stub = max(canvas.points(name[:40], SIZE) for name in names) / 72
    figure, (panel,) = canvas.axes(ax, (1, 1), (5.5 + stub, height))
    colours = [canvas.COLOURS[group % 6] for group in range(count)]
    top = 0.0
    lines = []
    for group, (curve, colour) in enumerate(zip(_curves(fit), colours, strict=True)):
        first = len(panel.lines)
        top = max(
            top, _draw_curve(panel, fit, group, curve, colour, alpha, is_alone=False)
        )
        lines.append(panel.lines[first])
        lines[-1].set_linestyle(canvas.LINES[group // 6])
        top = max(top, group_layers.expected(panel, fit, group, colour, is_hatched=False))
    _finish(panel, about, fit, top, is_leftmost=True)
    _write_at_risk(panel, fit, list(zip(range(count), names, colours, strict=True)))
    note = None
    if count <= MOST_WITH_BANDS:
        note = f"Bands: {level_percent(alpha)}, pointwise. Arrows: median time lost, if event."
        note = f"{note}\n{caveat}".rstrip()
    keys = [canvas.wrapped(name, 40) for name in names]
    for line, key in group_layers.expected_keys(fit, is_hatched=False):
        lines.append(line)
        keys.append(key)
    canvas.legend([panel], lines, keys, ax is None, note if ax is None else None)
    return figure


def _finish(
    panel: Any, about: Description, fit: GroupEstimate, top: float, *, is_leftmost: bool
) -> None:
    """Give a panel its horizon, its ranges and its labels."""
    panel.axvline(fit.t0, **canvas.REFERENCE)
    if fit.risk_times is not None:
        panel.set_xticks(fit.risk_times, [number_text(time) for time in fit.risk_times])
    panel.set_xlim(fit.start, fit.t0 + 0.02 * (fit.t0 - fit.start))
    panel.set_ylim(0, min(1.15 * top, 1.02) or 1)
    panel.set_xlabel(canvas.time_label("Time", about))
    if is_leftmost:
        cause = "" if about.cause is None else f" of cause {about.cause}"
        panel.set_ylabel(canvas.wrapped(f"Cumulative incidence{cause}", 26))


def _write_at_risk(
    panel: Any, fit: GroupEstimate, groups: list[tuple[int, str, str]]
) -> None:
    """Print a line of numbers at risk for each of some groups, with its name and colour."""
    if fit.at_risk is None or fit.risk_times is None:
        return
    style = {"textcoords": "offset points", "fontsize": SIZE, "va": "top"}
    place = ("data", "axes fraction")
    margin = canvas.points(str(fit.at_risk[:, 0].max()), SIZE) / 2
    panel.annotate(
        "Number at risk", (0, 0), (-margin, -BELOW_AXIS), "axes fraction", **style
    )
    for i, (group, name, colour) in enumerate(groups, 1):
        down = -BELOW_AXIS - i * LINE
        if name:
            short = canvas.literal(
                name if len(name) <= 40 else f"{name[:18]}...{name[-19:]}"
            )
            where = (0, 0), (-margin - 8, down), "axes fraction"
            panel.annotate(short, *where, ha="right", color=colour, **style)
        for time, count in zip(fit.risk_times, fit.at_risk[group], strict=True):
            at = (time, 0), (0, down), place
            panel.annotate(str(count), *at, ha="center", annotation_clip=False, **style)


def _curves(fit: GroupEstimate) -> list[Uncertainty]:
    """Return the groups' curves, which allow for few clusters as their last points do."""
    risks = observed_measures(fit).risk.figures
    curves = []
    for group in range(len(fit.groups)):
        curve, risk = fit.incidence[group], risks[group]
        if risk.corrected_shares:
            with np.errstate(invalid="ignore"):  # a group in one cluster has no band
                curve = curve.mapped(curve.estimates, risk.widening)
            curve = replace(curve, df=float(risk.complete_df))
        curves.append(curve)
    return curves


def _draw_curve(
    panel: Any,
    fit: GroupEstimate,
    group: int,
    curve: Uncertainty,
    colour: str,
    alpha: float,
    *,
    is_alone: bool,
) -> float:
    """Draw one group's curve, its band and its median. Return the greatest height."""
    limits = np.nan_to_num(on_logit_scale(curve, 1).limits(alpha), nan=0)
    limits[:, curve.estimates > 1 - 1e-12] = 1
    # Each line starts from 0, and runs on to t0.
    times = np.r_[fit.start, fit.curve_times[group], fit.t0]
    risk, lower, upper = (np.r_[0, line, line[-1]] for line in (curve.estimates, *limits))

    is_clear = is_alone or len(fit.labels) <= MOST_WITH_BANDS
    fill = {"step": "post" if fit.in_steps else None, "color": colour, "lw": 0}
    if is_alone:
        panel.fill_between(times, risk, alpha=AREA_OPACITY, **fill)
    if is_clear:
        opacity = BAND_OPACITY if is_alone else OVERLAID_OPACITY
        panel.fill_between(times, lower, upper, alpha=opacity, **fill)
    panel.plot(
        times,
        risk,
        color=colour,
        drawstyle="steps-post" if fit.in_steps else None,
        label=canvas.literal(fit.labels[group]),
    )
    median = fit.medians[group]
    if is_clear and np.isfinite(median):
        arrow = {"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0}
        panel.annotate(
            "",
            xy=(fit.t0, risk[-1] / 2),
            xytext=(fit.t0 - median, risk[-1] / 2),
            arrowprops=arrow | {"color": "black" if is_alone else colour},
        )
    return float(max(upper.max() if is_clear else 0, risk[-1]))


def _describe(panel: Any, fit: GroupEstimate, group: int) -> None:
    """Give a group's panel its figures."""
    observed = Figures.of(fit.uncertainty.estimates[group])
    lines = [
        f"Risk {observed.risk:.1%}",
        f"Mean time lost {_three_digits(observed.mean)}",
    ]
    if fit.expected is not None:
        excess = observed.mean - Figures.of(fit.expected.estimates[group]).mean
        lines.append(
            f"of which excess {_three_digits(excess)}"
            if excess >= 0
            else f"{_three_digits(-excess)} less than expected"
        )
    if np.isfinite(fit.medians[group]):
        lines.append(f"Median, if event {_three_digits(fit.medians[group])}")
    # They go above the curve, unless it rises so early that there is more room below.
    early = fit.curve_times[group] <= fit.start + 0.55 * (fit.t0 - fit.start)
    is_high = (
        fit.incidence.estimates[group, early].max(initial=0) > 0.66 * panel.get_ylim()[1]
    )
    place = (0.95, 0.02) if is_high else (0.04, 0.97)
    sides = {"ha": "right", "va": "bottom"} if is_high else {"va": "top"}
    panel.text(
        *place, "\n".join(lines), transform=panel.transAxes, fontsize="small", **sides
    )


def _three_digits(time: float) -> str:
    return f"{time:.0f}" if abs(time) >= 99.95 else f"{time:#.3g}"


def _usual_keys(alpha: float) -> list[tuple[Any, str]]:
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
    return list(zip(keys, names, strict=True))
