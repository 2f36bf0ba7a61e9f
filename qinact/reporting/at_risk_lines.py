"""The numbers at risk below some panels, and the room that they need."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qinact.records import GroupEstimate
from qinact.reporting import canvas

# In points: the type, a line, how far below the axis the lines begin, and a gap in a line.
SIZE = 8.5
LINE = 12
BELOW_AXIS = 38
GAP = 8
LONGEST_NAME = 40
STYLE = {"textcoords": "offset points", "fontsize": SIZE, "va": "top"}


class Line(NamedTuple):
    """One group's numbers."""

    group: int
    name: str = ""
    colour: str = "black"


def write(panels: Sequence[Any], fit: GroupEstimate, lines: Sequence[list[Line]]) -> None:
    """Print each panel's lines, and keep them readable in a figure that the user made."""
    if fit.at_risk is None or fit.risk_times is None:
        return
    margin = canvas.points(str(fit.at_risk[:, 0].max()), SIZE) / 2
    headings, by_panel = [], []
    for panel, its_lines in zip(panels, lines, strict=True):
        corner = (0, 0), (-margin, -BELOW_AXIS), "axes fraction"
        headings.append(panel.annotate("Number at risk", *corner, **STYLE))
        counts = []
        for i, (group, name, colour) in enumerate(its_lines, 1):
            down = -BELOW_AXIS - i * LINE
            if name:
                stub = _shortened(name), (0, 0), (-margin - GAP, down), "axes fraction"
                headings.append(panel.annotate(*stub, ha="right", color=colour, **STYLE))
            for time, count in zip(fit.risk_times, fit.at_risk[group], strict=True):
                at = str(count), (time, 0), (0, down), ("data", "axes fraction")
                counts.append(
                    panel.annotate(*at, ha="center", annotation_clip=False, **STYLE)
                )
        by_panel.append(np.reshape(counts, (len(its_lines), -1)))
    figure = panels[0].figure.figure  # a subfigure's is the whole figure
    if _arranges_itself(figure):
        return
    if _is_hidden(
        [*headings, *(text for each in by_panel for text in each.flat)], figure
    ):
        figure.tight_layout()
    for each in by_panel:
        _thin(each)


def _shortened(name: str) -> str:
    is_short = len(name) <= LONGEST_NAME
    return canvas.literal(name if is_short else f"{name[:18]}...{name[-19:]}")


def _arranges_itself(figure: Any) -> bool:
    from matplotlib.layout_engine import PlaceHolderLayoutEngine

    return not isinstance(figure.get_layout_engine(), PlaceHolderLayoutEngine | None)


def _is_hidden(texts: list[Any], figure: Any) -> bool:
    """Say whether any text lies off the figure, or on another panel or its labels."""
    taken = {panel: panel.get_tightbbox() for panel in figure.axes if panel.get_visible()}
    for text in texts:
        box = text.get_window_extent()
        others = (each for panel, each in taken.items() if panel is not text.axes)
        if box.min.min() < 0 or any(map(box.overlaps, others)):
            return True
    return False


def _thin(counts: Any) -> None:
    """Keep every k-th column of a panel's numbers, for the least k at which none touch."""
    edges = np.array(
        [[text.get_window_extent().intervalx for text in row] for row in counts]
    )
    lefts, rights = edges[..., 0].min(axis=0), edges[..., 1].max(axis=0)
    step = 1
    while (lefts[::step][1:] <= rights[::step][:-1] + 2).any():
        step += 1
    for text in np.delete(counts, np.s_[::step], axis=1).flat:
        text.remove()
