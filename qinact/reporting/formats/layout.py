"""Fitting a table to a page: which cells wrap, and where the table is split."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from types import MappingProxyType
from typing import NamedTuple

NUMBER = r"(?:[-+]?[\d.]+(?:e[-+]?\d+)?|-?inf|-?∞)"
# What may follow an interval: the sign of its method, and the letters of any cautions.
LETTERS = "ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ"
MARKS = f"†‡§¶{LETTERS}"
# The space between an estimate and its interval, where a cell may break.
BEFORE_INTERVAL = re.compile(
    rf"(?<=[\df∞]) (?=\({NUMBER}, {NUMBER}\)[{MARKS}]*$)", re.MULTILINE
)
MINUS = re.compile(r"(?<![^\s(])-(?=\d)")
FIGURES = re.compile(rf"(?:[-+<\d.,()/% \n∞{MARKS}]|e[-+]\d|inf|p [=<])*")
WORD = re.compile(r"\(\S+ CI\)|[^\s\u2013]+\u2013?")

# Widths in ems, of Computer Modern. Other common faces are no wider.
NARROW = {" ": 0.34, "-": 0.34, "%": 0.84, "m": 0.84, "w": 0.73, "M": 0.92, "W": 1.03}
NARROW |= dict.fromkeys("il.,:;!'[]|", 0.28) | dict.fromkeys("fjtrsI()", 0.4)
NARROW |= dict.fromkeys(f"0123456789acegoz/${LETTERS}", 0.5)
# Columns of text are wrapped to the first of these, in ems, or to the second to avoid a split.
LABEL_WIDTHS = (9.0, 6.0)
# A longer word may be broken anywhere.
LONGEST_WORD = 11.0
# A level is set this many ems in from its variable.
INDENT = 0.8


class Cells(NamedTuple):
    """What a table holds. ``align`` has l for a column of labels, and r for one of values."""

    rows: list[list[str]]
    align: str
    header: list[str] | None
    title: str
    rules: Sequence[int]  # the rows that have a line above them
    joined: Sequence[int]  # the columns that stay with the one before, in a split
    # The rows that hold only a label, which runs across the table, and those that belong to one.
    spanning: Collection[int] = ()
    indented: Collection[int] = ()
    # For a column that may begin a part, the earlier ones that the part must then repeat.
    repeated: Mapping[int, Sequence[int]] = MappingProxyType({})
    narrower: Sequence[Cells] = ()  # the same table in fewer columns, to avoid a split

    def forms(self) -> list[Cells]:
        """List the table's forms, from the plainest."""
        return [self, *(each._replace(title=self.title) for each in self.narrower)]

    def column(self, j: int) -> set[str]:
        """Return the cells that must fit in a column."""
        return {row[j] for i, row in enumerate(self.rows) if i not in self.spanning}

    def stacked(self) -> Cells:
        """Put intervals below their estimates."""
        rows = [[BEFORE_INTERVAL.sub("\n", cell) for cell in row] for row in self.rows]
        return self._replace(rows=rows)

    def within(self, panel: Collection[int]) -> Cells:
        """Leave out the rows that have no value in a panel, unless others rest on their labels.

        In a table of blocks between rules, a block's own labels move down to its first row left.
        """
        n_outer = self.align.count("l") - 1
        is_nested = self.spanning or (n_outer and not self.rules)
        if is_nested or len(panel) == len(self.align):
            return self
        values = [j for j in panel if self.align[j] == "r"]
        rows: list[list[str]] = []
        rules = []
        for first, stop in pairwise([0, *self.rules, len(self.rows)]):
            block = self.rows[first:stop]
            kept = [row for row in block if any(row[j] for j in values)] or block
            rules.append(len(rows))
            rows += [block[0][:n_outer] + kept[0][n_outer:], *kept[1:]]
        return self._replace(rows=rows, rules=rules[1:])

    def panels(self, fits: Callable[[list[int]], bool]) -> Iterator[list[int]]:
        """Split the columns of values into groups that fit, repeating the leading labels."""
        stubs = list(range(self.align.index("r")))
        size = len(self.align)
        firsts = [j for j in range(len(stubs), size) if j not in self.joined]
        panel: list[int] = []
        groups = []
        for first, stop in pairwise([*firsts, size]):
            group = list(range(first, stop))
            # A group that cannot fit by itself is parted into pairs, such as a figure and its p.
            ends = reversed(range(len(group), 0, -2))
            parts = [group[max(end - 2, 0) : end] for end in ends]
            needed = [*stubs, *self.repeated.get(first, ()), *group]
            groups += [group] if fits(needed) else parts
        for group in groups:
            if self.header and panel and not fits([*stubs, *panel, *group]):
                yield stubs + panel
                panel = list(self.repeated.get(group[0], ()))
            panel += group
        yield stubs + panel


def is_figure(cell: str) -> bool:
    """Say whether a cell is a number or an interval, which must not be wrapped."""
    return bool(FIGURES.fullmatch(cell))


def width(text: str) -> float:
    """Return about how many ems the longest line of a text takes."""
    lines = MINUS.sub("\N{MINUS SIGN}", text).split("\n")
    return max(sum(map(_width_of, line)) for line in lines)


def _width_of(character: str) -> float:
    if character in NARROW:
        return NARROW[character]
    if unicodedata.east_asian_width(character) == "W":
        return 1.0
    return 0.56 if character.islower() else 0.8


class Layout(NamedTuple):
    """A table as it is to be set: for each panel, the width of each column, in ems."""

    cells: Cells
    panels: list[dict[int, float]]
    is_squeezed: bool  # some panel is too wide, even with its text wrapped
    form: int = 0  # the position of the cells among the table's forms

    @property
    def n_faults(self) -> int:
        """The splits, and one more if it is squeezed."""
        return len(self.panels) - 1 + self.is_squeezed

    @property
    def cost(self) -> tuple[int, bool, int]:
        """What to keep low."""
        return len(self.panels), self.is_squeezed, self.form


def fit(
    cells: Cells,
    room: float,
    gap: float,
    measure: Callable[[str], float] = width,
    bold: float = 1,
) -> Layout:
    """Fit a table into some ems: by wrapping, stacking intervals, a narrower form, or a split.

    Headings take ``bold`` times the room of other text.
    """
    usual, narrow = LABEL_WIDTHS
    layouts = []
    for j, form in enumerate(cells.forms()):
        stacked = form.stacked()
        for each, label_width in [(form, usual), (stacked, usual), (stacked, narrow)]:
            needs = _needs(each, measure, bold, label_width)
            layouts.append(_fit(each, *needs, room, gap)._replace(form=j))
        if not layouts[-1].n_faults:
            break
    return min(layouts, key=lambda layout: layout.cost)


def _fit(
    cells: Cells,
    figures: list[float],
    least: list[float],
    most: list[float],
    room: float,
    gap: float,
) -> Layout:
    def spare(panel: list[int]) -> float:
        return room - gap * (len(panel) - 1) - sum(least[j] for j in panel)

    is_squeezed = False
    panels = []
    for panel in cells.panels(lambda columns: spare(columns) >= 0):
        widths = {j: least[j] for j in panel}
        left = spare(panel)
        if (
            left < 0
        ):  # even one group is too wide, so its text gives way, but no figure does
            is_squeezed = True
            text = [j for j in panel if figures[j] < least[j]]
            share = max(1 + left / sum(widths[j] for j in text), 0.3) if text else 1
            widths |= {j: max(widths[j] * share, figures[j]) for j in text}
        # Labels share what is left, and then headings get the rest.
        for side in "lr":
            wanting = sorted(
                (j for j in panel if cells.align[j] == side),
                key=lambda j: most[j] - least[j],
            )
            for i, j in enumerate(wanting):
                added = min(max(left, 0) / (len(wanting) - i), most[j] - least[j])
                widths[j] += added
                left -= added
        panels.append(widths)
    return Layout(cells, panels, is_squeezed)


def _needs(
    cells: Cells, measure: Callable[[str], float], bold: float, label_width: float
) -> tuple[list[float], list[float], list[float]]:
    """Return each column's width: for its figures, with its text wrapped, and with none wrapped."""
    figures = []
    least = []
    most = []
    for j, side in enumerate(cells.align):
        body = cells.column(j)
        indent = INDENT if cells.indented and j == 0 else 0
        texts = {cell for cell in body if side == "l" or not is_figure(cell)}
        widths = [measure(cell) for cell in body - texts]
        widths += [min(measure(cell), label_width) for cell in texts]
        heading = cells.header[j] if cells.header else ""
        words = [measure(word) for text in texts for word in WORD.findall(text)]
        words += [bold * measure(word) for word in WORD.findall(heading)]
        widths += [ems if ems <= LONGEST_WORD else LABEL_WIDTHS[1] for ems in words]
        # A long heading gets room for about four lines.
        widths.append(min(measure(heading.replace("\n", " ")) / 4, label_width))
        least.append(max(widths) + indent)
        figures.append(
            min(max(map(measure, filter(is_figure, body)), default=0), least[-1])
        )
        longest = max(map(measure, body), default=0) + indent
        most.append(max(least[-1], bold * measure(heading), longest))
    return figures, least, most
