"""Figures of a grid: coefficients and predictions over q or t0."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.inputs import arguments
from qinact.records import Description
from qinact.reporting import canvas
from qinact.reporting.canvas import COLOURS, MARKERS, REFERENCE
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import horizon_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _directions(
    cells: pd.Index, about: Description, over: str | None
) -> tuple[str, str, str]:
    """Return the horizontal variable, its axis label, and the variable of the panels."""
    has_quantiles = len(cells.unique("q")) > 1 or len(cells.unique("t0")) == 1
    default = "q" if has_quantiles else "t0"
    if arguments.choice("over", default if over is None else over, ["q", "t0"]) == "q":
        return "q", "Quantile q", "t0"
    return "t0", canvas.time_label("Horizon t0", about), "q"


def _title(by: str, level: float, about: Description) -> str:
    return canvas.literal(
        f"t0 = {horizon_text(level, about)}" if by == "t0" else f"q = {level:g}"
    )


def paths(
    bands: dict[str, pd.DataFrame],
    pointwise: pd.DataFrame,
    about: Description,
    *,
    over: str | None,
    alpha: float,
    ratio: bool,
    labels: Mapping[Any, str],
    ax: Any,
) -> Figure:
    """Draw each coefficient over q or t0."""
    over, xlabel, by = _directions(pointwise.index, about, over)
    names = list(bands)
    levels = pointwise.index.unique(by)
    shape = (len(names), len(levels))

    def scale(values: Any) -> Any:
        """Return ratios if they are wanted. An open limit stays open."""
        return np.exp(values).where(np.isfinite(values), values) if ratio else values

    figure, axes = canvas.axes(ax, shape, (3.0, 2.1), sharex=True, sharey="row")
    for (i, j), panel in zip(np.ndindex(shape), axes, strict=True):
        band = scale(bands[names[i]].xs(levels[j], level=by))
        point = scale(
            pointwise.xs((levels[j], names[i]), level=(by, "term"))[["lower", "upper"]]
        )
        handles = [
            canvas.shade(
                panel, band.index, band["lower"], band["upper"], COLOURS[0], 0.15
            ),
            canvas.shade(
                panel, point.index, point["lower"], point["upper"], COLOURS[0], 0.3
            ),
            *panel.plot(
                band.index, band["estimate"], "o-", color=COLOURS[0], markersize=3
            ),
        ]
        is_slope = names[i] not in about.intercepts
        if is_slope:
            panel.axhline(int(ratio), **REFERENCE)
        if i == 0 or ax is not None:
            panel.set_title(_title(by, levels[j], about), fontsize="medium")
        if i == len(names) - 1 or ax is not None:
            panel.set_xlabel(xlabel)
        if j == 0 or ax is not None:
            what = "ratio" if is_slope else "time lost"
            what = what if ratio else f"log {what}"
            panel.set_ylabel(
                f"{canvas.wrapped(labels.get(names[i], names[i]), 24)}\n({what})"
            )
    if ratio:
        for panel in axes:
            canvas.log_scale(panel, "y")
    canvas.legend(
        axes, handles[::-1], ["Estimate", *canvas.band_names(alpha)], ax is None
    )
    return figure


def profile_names(profiles: pd.DataFrame, labels: Labels) -> list[str]:
    """Name profiles by their index if it was chosen, or else by how they differ."""
    if not pd.api.types.is_integer_dtype(profiles.index):
        return list(map(str, profiles.index))
    differing = profiles.loc[:, profiles.astype(str).nunique() > 1]
    texts = [
        [
            f"{labels.name(name)}: {text}"
            for text in labels.levels([name], values.tolist())
        ]
        for name, values in differing.items()
    ]
    return [
        ", ".join(column[i] for column in texts) or f"Profile {row}"
        for i, row in enumerate(profiles.index)
    ]


def predictions(
    lost: list[pd.DataFrame],
    names: list[str],
    about: Description,
    over: str | None,
    alpha: float,
    ax: Any,
) -> Figure:
    """Draw predicted time lost for a few profiles. ``lost`` may add lower and upper limits."""
    over, xlabel, by = _directions(lost[0].columns, about, over)
    levels = lost[0].columns.unique(by)
    figure, axes = canvas.axes(ax, (1, len(levels)), (3.0, 3.0), sharey=True)
    for level, panel in zip(levels, axes, strict=True):
        lines, *limits = (each.T.xs(level, level=by) for each in lost)
        handles = []
        for j, colour, marker in zip(range(len(names)), COLOURS, MARKERS, strict=False):
            style = {"color": colour, "marker": marker, "markersize": 4}
            handles += panel.plot(lines.index, lines.iloc[:, j], **style)
            if limits:
                canvas.shade(
                    panel,
                    lines.index,
                    limits[0].iloc[:, j],
                    limits[1].iloc[:, j],
                    colour,
                    0.18,
                )
        panel.set_title(_title(by, level, about), fontsize="medium")
        panel.set_xlabel(xlabel)
    band = f"\nwith {canvas.band_names(alpha)[0]} bands" if len(lost) > 1 else ""
    axes[0].set_ylabel(canvas.time_label("Time lost", about) + band)
    for panel in axes:
        panel.set_ylim(bottom=0)
    canvas.legend(axes, handles, list(map(canvas.literal, names)), ax is None)
    return figure
