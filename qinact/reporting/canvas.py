"""What all figures share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from qinact.records import Description

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#999999",
]
MARKERS = "os^DvPX*"
LINES = ["-", "--", "-.", ":"]
REFERENCE = {"color": "0.35", "linewidth": 0.8, "linestyle": ":"}


def axes(
    ax: Any, shape: tuple[int, int], size: tuple[float, float], **share: Any
) -> tuple[Figure, Any]:
    """Return a figure and a flat array of axes: the user's, or new ones."""
    if ax is not None:
        panels = np.ravel(ax)
        if len(panels) != shape[0] * shape[1]:
            raise ValueError(
                f"This plot needs {shape[0] * shape[1]} axes, not {len(panels)}."
            )
        return panels[0].figure, panels
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    figsize = (max(size[0] * shape[1], 5.5), size[1] * shape[0] + 0.6)
    figure, panels = pyplot.subplots(
        *shape, figsize=figsize, layout="constrained", squeeze=False, **share
    )
    for each in panels.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, panels.ravel()


def legend(panels: Any, handles: list[Any], labels: list[str], owns_figure: bool) -> None:
    """Put a legend below our own figure, or inside the user's first axes."""
    if owns_figure:
        place = {"loc": "outside lower center", "ncols": min(len(labels), 3)}
        panels[0].figure.legend(handles, labels, frameon=False, **place)
    else:
        panels[0].legend(handles, labels, frameon=False, fontsize="small")


def literal(label: object) -> str:
    """Stop matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


def unit(about: Description) -> str:
    """Name the unit of time, as well as it is known."""
    return "days" if about.in_days else literal(about.time_name)
