"""A table of effects, drawn as a forest plot with its counts."""

from __future__ import annotations

from math import ceil
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.effects.rows import (
    Column,
    Row,
    RowKind,
    Sheet,
    aligned,
    count_text,
    effect_texts,
)
from qinact.inference.uncertainty import Method
from qinact.reporting import canvas
from qinact.reporting.canvas import COLOURS, REFERENCE
from qinact.reporting.summary import format_pvalue
from qinact.reporting.value_labels import level_percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In points: the type, a line, the space between columns, the plot itself, and a letter of a note.
SIZE = 9
LINE = 17
GAP = 11
PLOT_WIDTH = 165
NOTE_LETTER = 4.8
# In characters. A variable whose labels are longer gets a line of its own.
LABEL_LENGTH = 30
HEADING_LENGTH = 16
NOTE_LENGTH = 60  # below the user's axes
MOST_ABREAST = 2
# An interval is cut short if it reaches this many times as far from no effect as the next
# one does. That of a ratio must also span the second factor, or reach the third.
WILD = (4, 40, 100)
# No axis of ratios runs past the exponential of this.
FARTHEST_LOG = 50

Texts = list[tuple[str, list[str]]]  # columns of text, each with its heading


class Lines(NamedTuple):
    """The lines of the plot, from the top."""

    labels: list[str]
    rows: list[int | None]  # of the table, or None for a variable's own line
    y: Array
    rules: list[float]  # between terms
    height: float


def draw(sheet: Sheet, ax: Any) -> Figure:
    """Draw a panel for each fit, with labels and counts on its left and figures on its right."""
    stubs, parts = aligned(sheet.columns)
    lines = _lines(stubs)
    count = len(parts)
    abreast = count if ax is not None else min(count, MOST_ABREAST)
    lefts = [_counts(sheet, stubs if sheet.arms else rows) for rows in parts]
    # Counts that agree with those on their left join them.
    for j in reversed(range(count)):
        if j % abreast and (merged := _merged(lefts[j - 1], lefts[j])):
            lefts[j - 1], lefts[j] = merged, []
    rights = [
        _figures(sheet, column, rows, is_last=(j + 1) % abreast == 0 or j == count - 1)
        for j, (column, rows) in enumerate(zip(sheet.columns, parts, strict=True))
    ]

    label_width = max(canvas.points(label, SIZE) for label in lines.labels) + GAP
    widths = [
        PLOT_WIDTH + sum(_widths([*a, *b])) + GAP
        for a, b in zip(lefts, rights, strict=True)
    ]
    across = label_width + sum(max(widths[j::abreast]) for j in range(abreast))
    headings = max(
        heading.count("\n") for texts in lefts + rights for heading, _ in texts
    )
    notes = _notes(sheet, int(across / NOTE_LETTER))
    down = (lines.height + headings + 3 + 0.7 * len(notes.splitlines())) * LINE
    shape = (ceil(count / abreast), abreast)
    figure, axes = canvas.axes(ax, shape, (across / 72 / abreast, down / 72))
    for spare in axes[count:]:
        spare.remove()

    for j, (panel, column) in enumerate(zip(axes, sheet.columns, strict=False)):
        drawn = [None if i is None else parts[j][i] for i in lines.rows]
        alike = [each for each in sheet.columns if each.axis_label == column.axis_label]
        view = _range([row for each in alike for row in each.rows], column.is_difference)
        _draw_effects(panel, drawn, lines.y, view, column.is_difference)
        for rule in lines.rules:
            panel.axhline(rule, color="0.9", linewidth=0.6, zorder=0)
        panel.set_ylim(lines.height, 0)
        panel.spines["left"].set_visible(False)
        panel.set_yticks([])
        if j % abreast == 0:
            panel.set_yticks(lines.y, lines.labels, fontsize=SIZE, ha="left")
            pad = label_width + sum(_widths(lefts[j]))
            panel.tick_params(axis="y", length=0, pad=pad)
        panel.tick_params(axis="x", labelsize=SIZE)
        panel.set_xlabel(canvas.wrapped(column.axis_label, 38), fontsize=SIZE)
        _write(panel, lefts[j], lines, side=0)
        _write(panel, rights[j], lines, side=1)
    style: dict[str, Any] = {"fontsize": SIZE - 1, "ha": "left"}
    if notes and ax is None:
        figure.supxlabel(notes, x=0.01, **style)
    elif notes:
        notes = _notes(sheet, NOTE_LENGTH)
        below = (0.5, 0), (0, -3 * LINE), "axes fraction", "offset points"
        axes[0].annotate(notes, *below, va="top", **style | {"ha": "center"})
    if sheet.title and ax is None:
        figure.suptitle(canvas.wrapped(sheet.title, int(across / 6.5)), fontsize="medium")
    return figure


def _notes(sheet: Sheet, width: int) -> str:
    """Return what a reader must know of the rows, since a figure travels without its table."""
    whose: dict[str, dict[str, None]] = {}
    for column in sheet.columns:
        for note in (note for row in column.rows for note in row.notes):
            whose.setdefault(note, {})[column.name.replace("\n", ", ")] = None
    of_rows = " ".join(
        note if len(names) == len(sheet.columns) else f"{'; '.join(names)}: {note}"
        for note, names in whose.items()
    )
    of_methods = sheet.method_note if sheet.methods - {Method.PLAIN} else ""
    paragraphs = filter(None, [of_rows, of_methods, *sheet.warnings])
    return "\n".join(canvas.wrapped(each, width) for each in paragraphs)


def _lines(stubs: list[Row]) -> Lines:
    names = [": ".join(filter(None, (row.variable, row.level))) for row in stubs]
    has_headings = max(map(len, names)) > LABEL_LENGTH or any(row.by_arm for row in stubs)
    labels: list[str] = []
    rows: list[int | None] = []
    firsts = []
    for i, (row, name) in enumerate(zip(stubs, names, strict=True)):
        is_alone = sum(other.term == row.term for other in stubs) == 1
        if i == 0 or row.term != stubs[i - 1].term:
            firsts.append(len(rows))
            if has_headings and not is_alone:
                labels.append(canvas.wrapped(row.variable, LABEL_LENGTH))
                rows.append(None)
        if has_headings and not is_alone:
            wrapped = canvas.wrapped(row.level, LABEL_LENGTH)
            labels.append("    " + wrapped.replace("\n", "\n    "))
        else:
            labels.append(canvas.wrapped(name, LABEL_LENGTH))
        rows.append(i)
    heights = np.array([1 + 0.65 * label.count("\n") for label in labels])
    tops = np.cumsum(heights) - heights
    return Lines(labels, rows, tops + heights / 2, list(tops[firsts[1:]]), heights.sum())


def _counts(sheet: Sheet, rows: list[Any]) -> Texts:
    if sheet.arms:
        return [(_heading(name), texts) for name, texts in sheet.counts()[0]]
    return [("Events/N", [count_text(row, "Events/N") for row in rows])]


def _merged(first: Texts, second: Texts) -> Texts | None:
    """Return two fits' counts as one set, unless they differ somewhere."""
    merged = []
    for (heading, texts), (_, others) in zip(first, second or first, strict=True):
        pairs = list(zip(texts, others, strict=True))
        if any(a and b and a != b for a, b in pairs):
            return None
        merged.append((heading, [a or b for a, b in pairs]))
    return merged


def _heading(text: str) -> str:
    return canvas.wrapped(text, HEADING_LENGTH)


def _figures(
    sheet: Sheet, column: Column, rows: list[Row | None], is_last: bool
) -> Texts:
    heading = canvas.wrapped(f"{column.heading}\n({level_percent(sheet.alpha)} CI)", 22)
    texts = [(heading, effect_texts(rows, column, sheet))]
    if sheet.arms is not None and not is_last:
        return texts
    pvalues = []
    for i, row in enumerate(rows):
        before = rows[i - 1] if i else None
        text = ""
        if row and sheet.arms is not None:
            if row.overall_df and not (before and before.term == row.term):
                text = row.overall_text
        elif row and not np.isnan(row.pvalue):
            text = format_pvalue(row.pvalue)
        elif row and row.overall_df and row.kind is RowKind.REFERENCE:
            text = f"overall {row.overall_text}"
        pvalues.append(text)
    return [*texts, ("p" if sheet.arms is None else "p for\ninteraction", pvalues)]


def _widths(columns: Texts) -> list[float]:
    return [
        GAP + max(canvas.points(text, SIZE) for text in {heading, *texts})
        for heading, texts in columns
    ]


def _write(panel: Any, columns: Texts, lines: Lines, side: int) -> None:
    """Write columns of text beside a panel: 0 is its left, and 1 its right."""
    widths = _widths(columns)
    edges = np.cumsum(widths) - (0 if side else sum(widths) + GAP)
    style = {"textcoords": "offset points", "ha": "right", "fontsize": SIZE}
    for (heading, texts), edge in zip(columns, edges, strict=True):
        panel.annotate(
            heading, (side, 1), (edge, 3), "axes fraction", va="bottom", **style
        )
        for y, row in zip(lines.y, lines.rows, strict=True):
            if row is not None and texts[row]:
                place = ("axes fraction", "data")
                panel.annotate(
                    texts[row], (side, y), (edge, 0), place, va="center", **style
                )


def _view(limits: Array, is_difference: bool) -> tuple[float, float]:
    """Return the range to show of (n, 2) limits about 0, which leaves out wild ones."""
    limits = limits[np.isfinite(limits).all(axis=1)]
    limits = limits[np.argsort(np.abs(limits).max(axis=1, initial=0))]
    reaches = np.abs(limits).max(axis=1, initial=0)
    factor, span, farthest = WILD
    is_wild = reaches[1:] > factor * reaches[:-1]
    if is_difference:  # with no natural scale, only a few can be wild
        is_wild[: 2 * len(reaches) // 3] = False
    else:
        is_wide = limits[:, 1] - limits[:, 0] > np.log(span)
        is_wild &= (is_wide | (reaches > np.log(farthest)))[1:]
    reach = reaches[is_wild.argmax()] if is_wild.any() else np.inf
    tame = limits[np.abs(limits).max(axis=1, initial=0) <= reach]
    low, high = tame.min(initial=0), tame.max(initial=0)
    if is_wild.any() and not is_difference:
        low, high = min(low, -np.log(1.5)), max(high, np.log(1.5))
    margin = 0.06 * (high - low) or 1
    return low - margin, high + margin


def _range(rows: list[Row], is_difference: bool) -> Array:
    """Return the ends of an axis for some rows."""
    values = np.reshape(
        [[r.value, r.lower, r.upper] for r in rows if r.kind is RowKind.EFFECT], (-1, 3)
    )
    with np.errstate(divide="ignore"):
        values = values if is_difference else np.log(values)
    # An open interval needs room for its estimate, and for any limit that it has.
    limits = np.where(np.isinf(values[:, 1:]), values[:, :1], values[:, 1:])
    view = np.array(_view(limits, is_difference))
    return view if is_difference else np.exp(view.clip(-FARTHEST_LOG, FARTHEST_LOG))


def _draw_effects(
    panel: Any, rows: list[Row | None], y: Array, view: Array, is_difference: bool
) -> None:
    """Draw the estimates and intervals. An arrow marks one that runs off the axis."""
    shown = {i: row for i, row in enumerate(rows) if row and row.kind is RowKind.EFFECT}
    values = np.reshape(
        [[row.value, row.lower, row.upper] for row in shown.values()], (-1, 3)
    )
    low, high = view
    null = 0 if is_difference else 1
    estimates, lower, upper = values.T
    heights = y[list(shown)]
    inside = (low <= estimates) & (estimates <= high)
    colour = COLOURS[0]
    panel.hlines(heights, lower.clip(low, high), upper.clip(low, high), color=colour)
    panel.plot(estimates[inside], heights[inside], "s", color=colour, markersize=5)
    panel.axvline(null, **REFERENCE)
    references = [
        i for i, row in enumerate(rows) if row and row.kind is RowKind.REFERENCE
    ]
    hollow = {"color": "0.35", "mfc": "white", "markersize": 5}
    panel.plot([null] * len(references), y[references], "s", **hollow)
    for edge, is_cut, marker in [(low, lower < low, "<"), (high, upper > high, ">")]:
        if is_cut.any():
            arrows = {"color": colour, "markersize": 5, "clip_on": False}
            panel.plot([edge] * is_cut.sum(), heights[is_cut], marker, **arrows)
    canvas.set_limits(panel, "x", low, high)
    if is_difference:
        panel.locator_params(axis="x", nbins=4)
    else:
        canvas.log_scale(panel, "x", most_ticks=5)
