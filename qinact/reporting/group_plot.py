"""The figure of cumulative incidence by group."""

from __future__ import annotations

from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qinact.estimation.groups.figures import Figures
from qinact.inference.bounded import on_logit_scale
from qinact.inference.uncertainty import Uncertainty
from qinact.records import Description, GroupEstimate
from qinact.records.measures import observed_measures
from qinact.reporting import at_risk_lines, canvas, group_layers
from qinact.reporting.value_labels import level_percent, number_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 12
AREA_OPACITY = 0.14
BAND_OPACITY = 0.35
OVERLAID_OPACITY = 0.15
# More groups than this, in one panel, would hide one another's bands and arrows.
MOST_WITH_BANDS = 4
PLAIN_BANDS = "Bands are plain limits. With so few events or at risk, quote the table's."


class Drawing(NamedTuple):
    """What all the panels of a figure share."""

    about: Description
    names: list[str]  # of the groups
    time_axis: str
    alpha: float
    is_corrected: bool  # the table's risks have other limits than the bands

    @property
    def caveat(self) -> str:
        """What a reader of the bands must be told."""
        return PLAIN_BANDS if self.is_corrected else ""


def incidence(
    drawing: Drawing,
    fit: GroupEstimate,
    causes: list[tuple[str, GroupEstimate]],
    ax: Any,
    *,
    overlay: bool,
) -> Figure:
    """Draw each group's cumulative incidence. The area under it is the mean time lost.

    ``causes`` has the name and the record of each, if the figures are split by cause.
    """
    names, alpha = drawing.names, drawing.alpha
    count = len(names)
    if count > MOST_PANELS:
        raise ValueError(
            f"Plot up to {MOST_PANELS} groups, not {count}. Merge some, or use subset=."
        )
    if overlay or (ax is not None and np.size(ax) == 1 and count > 1):
        if not causes:
            return _overlaid(drawing, fit, [("", fit)], ax)
        total = [] if fit.expected is None else [("All causes", fit)]
        return _overlaid(drawing, fit, [*causes, *total], ax)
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
        _finish(panel, drawing, fit, top, is_leftmost=group % n_columns == 0)
        _describe(panel, fit, group)
    if ax is None:
        engine: Any = figure.get_layout_engine()
        engine.set(wspace=0.07, hspace=0.07)
    keys = group_layers.cause_keys([name for name, _ in causes])
    if not causes and ax is None:
        keys = _usual_keys(alpha)
    keys += group_layers.expected_keys(fit, is_hatched=True)
    if keys:
        note = "Each cause's area is its mean time lost." if causes else drawing.caveat
        canvas.legend(
            axes,
            [k for k, _ in keys],
            [text for _, text in keys],
            ax is None,
            note if note and ax is None else None,
        )
    alone = [[at_risk_lines.Line(group)] for group in range(count)]
    at_risk_lines.write(axes[:count], fit, alone)
    return figure


def _overlaid(
    drawing: Drawing,
    total: GroupEstimate,
    shown: list[tuple[str, GroupEstimate]],
    ax: Any,
) -> Figure:
    """Draw all groups in each of some titled panels. Colour and dashes tell twelve apart."""
    if len(shown) > MOST_PANELS:
        raise ValueError(
            f"Plot up to {MOST_PANELS} causes, not {len(shown)}. Merge some."
        )
    names = [name.replace("\n", ", ") for name in drawing.names]
    count = len(names)
    height = 3.6 + 0.1 * count
    height += 0 if total.at_risk is None else (count + 1) * at_risk_lines.LINE / 72
    stub = max(canvas.points(name[:40], at_risk_lines.SIZE) for name in names) / 72
    size = (5.5 + stub, height) if len(shown) == 1 else (3.3 + stub, height - 0.8)
    figure, axes = canvas.panels(ax, len(shown), size, sharey=True)
    colours = [canvas.COLOURS[group % 6] for group in range(count)]
    top = 0.0
    for panel, (title, fit) in zip(axes, shown, strict=True):
        lines = []
        for group, (curve, colour) in enumerate(zip(_curves(fit), colours, strict=True)):
            first = len(panel.lines)
            drawn = panel, fit, group, curve, colour, drawing.alpha
            top = max(top, _draw_curve(*drawn, is_alone=False))
            lines.append(panel.lines[first])
            lines[-1].set_linestyle(canvas.LINES[group // 6])
            top = max(
                top, group_layers.expected(panel, fit, group, colour, is_hatched=False)
            )
        if title:
            panel.set_title(canvas.wrapped(title, 32), fontsize="medium")
    for panel in axes:
        is_leftmost = ax is not None or panel.get_subplotspec().is_first_col()
        _finish(panel, drawing, total, top, is_leftmost=is_leftmost)
    together = list(map(at_risk_lines.Line, range(count), names, colours))
    at_risk_lines.write(axes, total, [together] * len(axes))
    note = None
    if count <= MOST_WITH_BANDS:
        level = level_percent(drawing.alpha)
        note = f"Bands: {level}, pointwise. Arrows: median time lost, if event."
        note = f"{note}\n{drawing.caveat}".rstrip()
    keys = [canvas.wrapped(name, 40) for name in names]
    for line, key in group_layers.expected_keys(total, is_hatched=False):
        lines.append(line)
        keys.append(key)
    canvas.legend(axes, lines, keys, ax is None, note if ax is None else None)
    return figure


def _finish(
    panel: Any, drawing: Drawing, fit: GroupEstimate, top: float, *, is_leftmost: bool
) -> None:
    """Give a panel its horizon, its ranges and its labels."""
    panel.axvline(fit.t0, **canvas.REFERENCE)
    if fit.risk_times is not None:
        panel.set_xticks(fit.risk_times, [number_text(time) for time in fit.risk_times])
    canvas.set_limits(panel, "x", fit.start, fit.t0 + 0.02 * (fit.t0 - fit.start))
    canvas.set_limits(panel, "y", 0, min(1.15 * top, 1.02) or 1)
    panel.set_xlabel(drawing.time_axis)
    if is_leftmost:
        cause = "" if drawing.about.cause is None else f" of cause {drawing.about.cause}"
        panel.set_ylabel(canvas.wrapped(f"Cumulative incidence{cause}", 26))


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
