"""Tables as HTML."""

from __future__ import annotations

import html
import re

from qinact.reporting.formats import layout
from qinact.reporting.formats.layout import Cells

# A window of 800 pixels holds this many ems of the table's text.
ROOM = 53
GAP = 0.9
# A label this short, such as (45, 60], stays on one line.
SHORT_LABEL = 14
STYLE = "border-collapse: collapse; font-size: 85%; margin: 1em 0"
# What opens mathematics for MathJax, unless a tag parts it from what follows.
OPENS_MATHEMATICS = re.compile(r"\$|\\(?=[(\[]|begin|(?:eq)?ref)")


def escape(text: str) -> str:
    """Return HTML that shows the text as it is, even where MathJax runs."""
    return OPENS_MATHEMATICS.sub(r"<span>\g<0></span>", html.escape(text))


def table(cells: Cells) -> str:
    """Return an HTML table. No interval breaks, but in a wide table it goes below its estimate."""
    fitted = layout.fit(cells._replace(narrower=()), ROOM, GAP)  # a page can scroll
    cells = fitted.cells if len(fitted.panels) == 1 else cells.stacked()
    lines = [f'<table class="simpletable" style="{STYLE}">']
    if cells.title:
        lines.append(
            f'<caption style="font-weight: bold">{escape(cells.title)}</caption>'
        )
    if cells.header:
        lines.append(_row(cells.header, cells.align, ["top"], is_header=True))
    for i, row in enumerate(cells.rows):
        borders = ["top"] if i in (0, *cells.rules) else []
        if i == len(cells.rows) - 1:
            borders.append("bottom")
        lines.append(_row(row, cells.align, borders, is_header=False))
    return "\n".join([*lines, "</table>"])


def _row(row: list[str], align: str, borders: list[str], *, is_header: bool) -> str:
    out = []
    for text, side in zip(row, align, strict=True):
        tag = "th" if is_header or side == "l" else "td"
        styles = [
            f"text-align: {'left' if side == 'l' else 'right'}",
            f"vertical-align: {'bottom' if is_header else 'top'}",
            f"padding: 0.2em {GAP / 2}em",
            *(f"border-{edge}: 1px solid" for edge in borders),
        ]
        if tag == "th" and not is_header:
            styles.append("font-weight: normal")
        is_short = max(map(len, text.split("\n"))) <= SHORT_LABEL
        if (is_short and not is_header) or (side == "r" and layout.is_figure(text)):
            styles.append("white-space: nowrap")
        elif max(map(len, text.split()), default=0) > 2 * SHORT_LABEL:
            styles.append("overflow-wrap: anywhere")
        shown = escape(text).replace("\n", " <br>")
        shown = shown.replace("% CI)", "%&nbsp;CI)") if is_header else shown
        out.append(f'<{tag} style="{"; ".join(styles)}">{shown}</{tag}>')
    return f"<tr>{''.join(out)}</tr>"


def note(text: str) -> str:
    """Return a paragraph."""
    return f'<p style="max-width: 56em; font-size: 85%">{escape(text)}</p>'
