"""Tables as plain text of a fixed width, and as CSV."""

from __future__ import annotations

import csv
import io
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qinact.common.visible import visible
from qinact.reporting.formats.layout import Cells

WIDTH = 78
GAP = 2
# When a table is split, each column of labels is counted as no wider than this, or than its
# longest word. A word that is longer than the second may be broken.
STUB_WIDTH = 14
LONGEST_WORD = 18
INDENT = "  "
# A heading wraps at the first of these, or at the second to avoid a split.
WIDE_HEADING = 24
NARROW_HEADING = 11
NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")
LINE_BREAKS = "\r\n"


class _Layout(NamedTuple):
    """One way to set a table."""

    cells: Cells
    needs: list[int]  # each column's width, with no label wrapped
    least: list[int]  # and with each wrapped as far as reads well

    @classmethod
    def of(cls, cells: Cells, longest_heading: int) -> _Layout:
        """Measure the columns. A long heading of a column of values is wrapped."""
        needs, least = [], []
        for j, side in enumerate(cells.align):
            body = "\n".join(cells.column(j))
            heading = cells.header[j] if cells.header else ""
            indent = len(INDENT) if cells.indented and j == 0 else 0
            of_heading = min(_longest(heading.split("\n")), longest_heading)
            of_lines = _longest(body.split("\n")) + indent
            needs.append(max(of_lines, of_heading, _longest_word(heading)))
            wrapped = max(STUB_WIDTH, _longest_word(body) + indent)
            least.append(min(needs[j], wrapped) if side == "l" else needs[j])
        return cls(cells, needs, least)

    @property
    def wraps_labels(self) -> bool:
        """Whether the table is too wide as it is."""
        return not _fits(self.needs)

    def panels(self) -> list[list[int]]:
        """Split the columns into groups that fit."""
        return list(self.cells.panels(lambda js: _fits([self.least[j] for j in js])))

    def widths(self, panel: list[int]) -> dict[int, int]:
        """Make a panel's columns fill the width."""
        widths = {j: self.needs[j] for j in panel}
        values = [j for j in panel if self.cells.align[j] == "r"]
        narrows = [j for j in panel if j not in values] if self.cells.header else values
        while (spare := WIDTH - sum(widths.values()) - GAP * (len(panel) - 1)) < 0:
            roomy = [j for j in narrows if widths[j] > self.least[j]]
            widest = max(roomy or narrows, key=widths.__getitem__)
            if widths[widest] <= STUB_WIDTH // 2:
                widest = max(panel, key=widths.__getitem__)
            widths[widest] -= 1
        for _ in range(spare):
            widths[min(values, key=widths.__getitem__)] += 1
        return widths


def _fits(widths: list[int]) -> bool:
    return sum(widths) + GAP * (len(widths) - 1) <= WIDTH


def _longest(texts: list[str]) -> int:
    return max(map(len, texts), default=0)


def _longest_word(text: str) -> int:
    return _longest([word for word in text.split() if len(word) <= LONGEST_WORD])


def _layout(cells: Cells) -> _Layout:
    """Return the plainest layout among those with the fewest parts."""
    layouts = []
    for form in cells.forms():
        if not (plain := _Layout.of(form, WIDE_HEADING)).wraps_labels:
            layouts.append(plain)
        stacked = (_Layout.of(form.stacked(), n) for n in (WIDE_HEADING, NARROW_HEADING))
        layouts += sorted(stacked, key=lambda each: each.wraps_labels)
    return min(layouts, key=lambda each: len(each.panels()))


def table(cells: Cells) -> str:
    """Return a table in ``WIDTH`` columns, wrapping labels and splitting if need be."""
    lines = [line.center(WIDTH).rstrip() for line in textwrap.wrap(cells.title, WIDTH)]
    layout = _layout(cells)
    for panel in layout.panels():
        widths, shown = layout.widths(panel), layout.cells.within(panel)
        lines.append("=" * WIDTH)
        if shown.header:
            lines += [*_row(shown.header, widths, shown.align), "-" * WIDTH]
        for i, row in enumerate(shown.rows):
            if i in shown.rules:
                lines.append("-" * WIDTH)
            if i in shown.spanning:
                lines += _wrap(row[0], WIDTH)
            elif i in shown.indented:
                inner = widths | {0: widths[0] - len(INDENT)}
                lines += (INDENT + line for line in _row(row, inner, shown.align))
            else:
                lines += _row(row, widths, shown.align)
    return "\n".join([*lines, "=" * WIDTH])


def _row(row: list[str], widths: dict[int, int], align: str) -> Iterator[str]:
    pieces = {j: _wrap(row[j], width) for j, width in widths.items()}
    for line in range(max(1, *map(len, pieces.values()))):
        cells = []
        for j, width in widths.items():
            text = pieces[j][line] if line < len(pieces[j]) else ""
            cells.append(text.ljust(width) if align[j] == "l" else text.rjust(width))
        yield (" " * GAP).join(cells).rstrip()


def _wrap(cell: str, width: int) -> list[str]:
    parts = cell.split("\n")
    return [line for part in parts for line in textwrap.wrap(part, max(width, 1))]


def note(text: str) -> str:
    """Return a paragraph in ``WIDTH`` columns."""
    return textwrap.fill(text, WIDTH, break_on_hyphens=False)


def write_csv(rows: Sequence[Sequence[str]]) -> str:
    """Return CSV in which no cell is a spreadsheet formula, and a line break stays in its cell."""
    return "".join(map(_csv_line, rows))


def _csv_line(row: Sequence[str]) -> str:
    # The csv module quotes only the line breaks that it ends its own lines with.
    cells = (_inert(visible(cell, keep=LINE_BREAKS)) for cell in row)
    csv.writer(out := io.StringIO(), lineterminator=LINE_BREAKS).writerow(cells)
    return out.getvalue().removesuffix(LINE_BREAKS) + "\n"


def _inert(cell: str) -> str:
    is_signed = cell.lstrip()[:1] in ("=", "+", "-", "@")
    return "'" + cell if is_signed and not NUMBER.fullmatch(cell) else cell
