"""Figures over q or t0: a grid's coefficients and predictions, and groups' differences."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.inputs import arguments
from qinact.records import Description
from qinact.records.kinds import Kind
from qinact.reporting import canvas
from qinact.reporting.canvas import COLOURS, MARKERS, REFERENCE
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import horizon_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _directions(
    cells: pd.Index, about: Description, over: str | None
) -> tuple[str, list[tuple[str, dict[str, float]]]]:
    """Return the label of the horizontal axis, and each column's title and fixed values."""
    horizons = canvas.time_label("Horizon t0", about)
    if "q" not in cells.names:
        arguments.choice("over", "t0" if over is None else over, ["t0"])
        return horizons, [("", {})]
    has_quantiles = len(cells.unique("q")) > 1 or len(cells.unique("t0")) == 1
    default = "q" if has_quantiles else "t0"
    if arguments.choice("over", default if over is None else over, ["q", "t0"]) == "t0":
        return horizons, [(f"q = {q:g}", {"q": q}) for q in cells.unique("q")]
    return "Quantile q", [
        (canvas.literal(f"t0 = {horizon_text(t0, about)}"), {"t0": t0})
        for t0 in cells.unique("t0")
    ]


def _where(frame: pd.DataFrame, fixed: Mapping[str, Any]) -> pd.DataFrame:
    for level, value in fixed.items():
        frame = frame.xs(value, level=level)
    return frame


def _with_bands(panel: Any, band: pd.DataFrame, pointwise: pd.DataFrame) -> list[Any]:
    """Draw an estimate with both its bands, and return their keys."""
    shades = [
        canvas.shade(panel, each.index, each["lower"], each["upper"], COLOURS[0], opacity)
        for each, opacity in [(band, 0.15), (pointwise, 0.3)]
    ]
    line = panel.plot(band.index, band["estimate"], "o-", color=COLOURS[0], markersize=3)
    return [*line, *shades[::-1]]


def _height(kind: Kind, about: Description, is_slope: bool, ratio: bool) -> str:
    """Say what a coefficient is, as it is drawn."""
    if is_slope and not about.intercepts:  # it may stand in for the intercept
        return "exp(coefficient)" if ratio else "coefficient"
    if kind.scale is None:
        return "logit of the share of the window lost"
    if kind.scale == "difference":
        unit = f", in {about.time_unit}" if about.time_unit else ""
        return f"{'difference in ' * is_slope}{kind.measure}{unit}"
    what = "time lost" if kind.is_time else "odds"
    if is_slope:
        what = "ratio" if kind.name == "quantile" else kind.effect_name.lower()
    return ("" if ratio else "log ") + what.format(measure=kind.measure)


def paths(
    bands: dict[str, pd.DataFrame],
    pointwise: pd.DataFrame,
    about: Description,
    kind: Kind,
    *,
    over: str | None,
    alpha: float,
    ratio: bool,
    labels: Mapping[Any, str],
    ax: Any,
) -> Figure:
    """Draw each coefficient over q or t0."""
    xlabel, columns = _directions(pointwise.index, about, over)
    names = list(bands)
    shape = (len(names), len(columns))

    def scale(values: Any) -> Any:
        """Return ratios if they are wanted. An open limit stays open."""
        return np.exp(values).where(np.isfinite(values), values) if ratio else values

    figure, axes = canvas.axes(ax, shape, (3.0, 2.1), sharex=True, sharey="row")
    for (i, j), panel in zip(np.ndindex(shape), axes, strict=True):
        title, fixed = columns[j]
        point = _where(pointwise, fixed | {"term": names[i]})[["lower", "upper"]]
        handles = _with_bands(panel, scale(_where(bands[names[i]], fixed)), scale(point))
        is_slope = names[i] not in about.intercepts
        if is_slope:
            panel.axhline(int(ratio), **REFERENCE)
        if i == 0 or ax is not None:
            panel.set_title(title, fontsize="medium")
        if i == len(names) - 1 or ax is not None:
            panel.set_xlabel(xlabel)
        if j == 0 or ax is not None:
            what = canvas.wrapped(f"({_height(kind, about, is_slope, ratio)})", 26)
            panel.set_ylabel(
                f"{canvas.wrapped(labels.get(names[i], names[i]), 24)}\n{what}"
            )
    if ratio:
        for panel in axes:
            canvas.log_scale(panel, "y")
    canvas.legend(axes, handles, ["Estimate", *canvas.band_names(alpha)], ax is None)
    return figure


class Curve(NamedTuple):
    """One group's difference from the reference. The frames are indexed by the horizon."""

    title: str
    band: pd.DataFrame
    pointwise: pd.DataFrame


def differences(
    curves: list[Curve],
    height: str,
    note: str,
    about: Description,
    alpha: float,
    ax: Any,
) -> Figure:
    """Draw each difference over t0, in a panel of its own."""
    figure, axes = canvas.panels(ax, len(curves), (3.2, 3.0), sharey=True)
    for (title, band, pointwise), panel in zip(curves, axes, strict=True):
        handles = _with_bands(panel, band, pointwise)
        panel.axhline(0, **REFERENCE)
        panel.set_title(
            canvas.wrapped(title, 34 if len(curves) > 1 else 60), fontsize="medium"
        )
        panel.set_xlabel(canvas.time_label("Horizon t0", about))
        if canvas.is_leftmost(panel):
            panel.set_ylabel(canvas.wrapped(height, 30))
    names = ["Estimate", *canvas.band_names(alpha)]
    canvas.legend(axes, handles, names, ax is None, canvas.wrapped(note, 85) or None)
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
    kind: Kind,
    over: str | None,
    alpha: float,
    ax: Any,
) -> Figure:
    """Draw the predictions for a few profiles. ``lost`` may add lower and upper limits."""
    xlabel, columns = _directions(lost[0].columns, about, over)
    figure, axes = canvas.axes(ax, (1, len(columns)), (3.0, 3.0), sharey=True)
    for (title, fixed), panel in zip(columns, axes, strict=True):
        lines, *limits = (_where(each.T, fixed) for each in lost)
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
        panel.set_title(title, fontsize="medium")
        panel.set_xlabel(xlabel)
    band = f"\nwith {canvas.band_names(alpha)[0]} bands" if len(lost) > 1 else ""
    height = "Time lost" if kind.name == "quantile" else kind.measure.capitalize()
    axes[0].set_ylabel(
        (canvas.time_label(height, about) if kind.is_time else height) + band
    )
    for panel in axes:
        panel.set_ylim(bottom=min(panel.dataLim.ymin, 0))
    canvas.legend(axes, handles, list(map(canvas.literal, names)), ax is None)
    return figure
