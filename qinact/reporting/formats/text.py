"""Tables as plain text of a fixed width, and as CSV."""

from __future__ import annotations

import csv
import io
import re
import textwrap
from collections.abc import Iterator, Sequence

from qinact.common.visible import visible
from qinact.reporting.formats.layout import Cells

WIDTH = 78
GAP = 2
# When a table is split, each column of labels is counted as no wider than this.
STUB_WIDTH = 14
# A heading wraps at the first of these, or at the second to avoid a split.
WIDE_HEADING = 24
NARROW_HEADING = 11
NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")
LINE_BREAKS = "\r\n"


def table(cells: Cells) -> str:
    """Return a table in ``WIDTH`` columns, wrapping labels and splitting if need be."""
    lines = [line.center(WIDTH).rstrip() for line in textwrap.wrap(cells.title, WIDTH)]
    needs = _needs(cells)
    if sum(needs) + GAP * (len(needs) - 1) > WIDTH:
        cells = cells.stacked()
        needs = _needs(cells)
        narrow = _needs(cells, NARROW_HEADING)
        if (
            sum(narrow) + GAP * (len(needs) - 1)
            <= WIDTH
            < sum(needs) + GAP * (len(needs) - 1)
        ):
            needs = narrow

    def fits(panel: list[int]) -> bool:
        widths = [
            min(needs[j], STUB_WIDTH) if cells.align[j] == "l" else needs[j]
            for j in panel
        ]
        return sum(widths) + GAP * (len(panel) - 1) <= WIDTH

    for panel in cells.panels(fits):
        widths = _widths(cells, panel, needs)
        shown = cells.within(panel)
        rows, rules = shown.rows, list(shown.rules)
        if cells.header:
            rows, rules = [cells.header, *rows], [r + 1 for r in (0, *rules)]
        lines.append("=" * WIDTH)
        for i, row in enumerate(rows):
            if i in rules:
                lines.append("-" * WIDTH)
            lines += _row(row, widths, cells.align)
    return "\n".join([*lines, "=" * WIDTH])


def _needs(cells: Cells, longest_heading: int = WIDE_HEADING) -> list[int]:
    """Return each column's longest line. A long heading of a column of values is wrapped."""
    columns = ("\n".join(column).split("\n") for column in zip(*cells.rows, strict=True))
    needs = [max(map(len, lines)) for lines in columns] or [0] * len(cells.align)
    for j, heading in enumerate(cells.header or []):
        needs[j] = max(needs[j], min(max(map(len, heading.split("\n"))), longest_heading))
    return needs


def _widths(cells: Cells, panel: list[int], needs: list[int]) -> dict[int, int]:
    widths = {j: needs[j] for j in panel}
    values = [j for j in panel if cells.align[j] == "r"]
    narrows = [j for j in panel if j not in values] if cells.header else values
    while (spare := WIDTH - sum(widths.values()) - GAP * (len(panel) - 1)) < 0:
        widest = max(narrows, key=widths.__getitem__)
        if widths[widest] <= STUB_WIDTH // 2:
            widest = max(panel, key=widths.__getitem__)
        widths[widest] -= 1
    for _ in range(spare):
        widths[min(values, key=widths.__getitem__)] += 1
    return widths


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
