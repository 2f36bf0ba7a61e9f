"""What all figures share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import textwrap
import warnings
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from qinact.common.visible import visible
from qinact.records import Description
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import level_percent, with_unit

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
# Text that is drawn in pixels can be this much wider than its outline.
HINTING = 1.07
# An open limit is drawn this many times as far out as any other.
OFF_THE_AXES = 1e4
LINES = ["-", "--", "-.", ":"]
REFERENCE = {"color": "0.35", "linewidth": 0.8, "linestyle": ":"}


def axes(
    ax: Any, shape: tuple[int, int], size: tuple[float, float], **share: Any
) -> tuple[Figure, Any]:
    """Return a figure and a flat array of axes: the user's, or new ones."""
    if ax is not None:
        given = np.ravel(ax)
        if len(given) != shape[0] * shape[1]:
            raise ValueError(
                f"This plot needs {shape[0] * shape[1]} axes, not {len(given)}."
            )
        return given[0].figure, given
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    figsize = (max(size[0] * shape[1], 5.5), size[1] * shape[0] + 0.6)
    figure, made = pyplot.subplots(
        *shape, figsize=figsize, layout="constrained", squeeze=False, **share
    )
    for each in made.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, made.ravel()


def panels(
    ax: Any, count: int, size: tuple[float, float], **share: Any
) -> tuple[Figure, Any]:
    """Return that many axes, in rows of up to four."""
    if ax is not None:
        return axes(ax, (1, count), size)
    rows = ceil(count / 4)
    figure, made = axes(None, (rows, ceil(count / rows)), size, **share)
    for spare in made[count:]:
        spare.remove()
    return figure, made[:count]


def is_leftmost(panel: Any) -> bool:
    """Say whether a panel begins its row, or stands alone, and so needs a vertical label."""
    return panel.get_subplotspec() is None or bool(panel.get_subplotspec().is_first_col())


def legend(
    on: Any,
    handles: list[Any],
    labels: list[str],
    owns_figure: bool,
    note: str | None = None,
) -> None:
    """Put a legend below our own figure, or inside the user's first axes."""
    style = {"frameon": False, "title": note, "title_fontsize": "small"}
    # Some versions of matplotlib leave out a label that begins with an underscore.
    blanks = ["-"] * len(labels)
    if owns_figure:
        longest = max(len(line) for label in labels for line in label.split("\n"))
        room = int(on[0].figure.get_figwidth() * 11 / (longest + 5))
        place = {
            "loc": "outside lower center",
            "ncols": max(1, min(len(labels), room, 4)),
        }
        made = on[0].figure.legend(handles, blanks, **style, **place)
    else:
        made = on[0].legend(handles, blanks, fontsize="small", **style)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(label)


def shade(
    panel: Any,
    x: Any,
    lower: Any,
    upper: Any,
    colour: str,
    opacity: float,
    as_bars: bool = False,
) -> Any:
    """Fill a band or, at separate points, draw bars. An open limit ends in an arrow."""
    style = {"color": colour, "alpha": opacity}

    def draw(lower: Any, upper: Any) -> Any:
        if as_bars or len(x) == 1:
            return panel.vlines(x, lower, upper, lw=8, **style)
        return panel.fill_between(x, lower, upper, lw=0, **style)

    limits = np.array([lower, upper], float)
    if not (is_open := np.isinf(limits)).any():
        return draw(lower, upper)
    places, is_finite = np.array([x, x]), np.isfinite(limits)
    reach = OFF_THE_AXES * np.abs(limits[is_finite]).max(initial=1)
    seen = panel.dataLim.frozen()
    band = draw(*limits.clip(-reach, reach))
    panel.dataLim.set(seen)  # so that only the finite limits set the view
    panel.update_datalim(np.column_stack([places[is_finite], limits[is_finite]]))
    arrows = {"color": colour, "transform": panel.get_xaxis_transform(), "clip_on": False}
    for edge, marker in enumerate("v^"):
        if len(at := places[edge, is_open[edge]]):
            panel.plot(at, [edge] * len(at), marker, **arrows)
    return band


def set_limits(panel: Any, which: str, low: float, high: float) -> None:
    """Set an axis's range, but keep in view what an earlier plot drew on one that it shares."""
    sharing = getattr(panel, f"get_shared_{which}_axes")().get_siblings(panel)
    is_fixed = not getattr(panel, f"get_autoscale{which}_on")()
    if is_fixed and any(other.has_data() for other in sharing if other is not panel):
        earlier = getattr(panel, f"get_{which}lim")()
        low, high = min(low, *earlier), max(high, *earlier)
    panel.set(**{f"{which}lim": (low, high)})


def swatches(opacities: list[float]) -> list[Any]:
    """Return grey keys for bands."""
    from matplotlib.patches import Patch

    return [Patch(color="0.3", alpha=opacity, lw=0) for opacity in opacities]


def band_names(alpha: float) -> list[str]:
    """Name the two kinds of band."""
    return [f"{level_percent(alpha)} {kind}" for kind in ("pointwise", "simultaneous")]


def log_scale(panel: Any, which: str, most_ticks: int = 8) -> None:
    """Make an axis of ratios logarithmic, with plain numbers on it."""
    from matplotlib import ticker

    panel.set(**{f"{which}scale": "log"})
    axis = getattr(panel, f"{which}axis")
    low, high = axis.get_view_interval()
    if high / low < 4:  # a log axis would label only 1
        axis.set_major_locator(ticker.MaxNLocator(most_ticks, steps=[1, 2, 5, 10]))
    elif high / low < 2**most_ticks * 1.2:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    elif high / low < 500:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    else:
        axis.set_major_locator(ticker.LogLocator(numticks=most_ticks))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def literal(label: object) -> str:
    """Make a label that matplotlib draws as text, and never reads as mathematics."""
    return visible(str(label)).replace("$", r"\$")


def time_label(name: str, about: Description) -> str:
    """Name an axis of time, with its unit if that is known."""
    return literal(with_unit(name, about))


def time_axis(about: Description, labels: Labels) -> str:
    """Name the axis of the subjects' own time, by the user's label for it if there is one."""
    name = labels.find(about.time_name) or "Time"
    has_unit = about.time_unit and about.time_unit.casefold() in name.casefold()
    return literal(name) if has_unit else time_label(name, about)


def wrapped(text: str, width: int) -> str:
    """Break a label into lines, and make it :func:`literal`."""
    parts = visible(text).split("\n")
    lines = (line for part in parts for line in textwrap.wrap(part, width))
    return literal("\n".join(lines))


def points(text: str, size: float) -> float:
    """Return the width of a text's longest line, in points."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    with warnings.catch_warnings():  # drawing will tell of a glyph that is missing
        warnings.simplefilter("ignore")
        return HINTING * max(
            float(text_to_path.get_text_width_height_descent(line, font, False)[0])
            for line in visible(text).split("\n")
        )
