"""Tables as text, HTML, LaTeX and CSV, in which users' text stays text.

They subclass statsmodels' own, which escape little or nothing.
"""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, starmap
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
GAP = 2
HTML_STYLE = "border-collapse: collapse"
NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")
INTERVAL = re.compile(r"(?<=\d) (?=\([-\d.]+, [-\d.]+\)$)")
LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        # Braced, or a row that starts with one is read as an option of \\.
        **{character: "{" + character + "}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "'": r"\textquotesingle{}",
        "`": r"\textasciigrave{}",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "\n": " ",
        "\N{MULTIPLICATION SIGN}": r"$\times$",
    }
)


def escape_latex(text: str) -> str:
    """Return LaTeX that prints the text as it is."""
    text = text.translate(LATEX).replace("--", "-{}-")
    return re.sub(r"(?<![^\s(])-(?=\d)", "$-$", text)


def write_csv(rows: Sequence[Sequence[str]]) -> str:
    """Return CSV in which no cell is a spreadsheet formula."""

    def inert(cell: str) -> str:
        is_formula = cell.lstrip()[:1] in ("=", "+", "-", "@") and not NUMBER.fullmatch(
            cell
        )
        return "'" + cell if is_formula else cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return out.getvalue()


class Table(SimpleTable):
    """Rows of text. ``align`` has l for a column of labels and r for one of values.

    A ``joined`` column stays with the one before it, if the table has to be split.
    """

    def __init__(
        self,
        rows: list[list[str]],
        align: str,
        header: list[str] | None = None,
        title: str = "",
        rules: Sequence[int] = (),
        joined: Sequence[int] = (),
    ) -> None:
        super().__init__([header, *rows] if header else rows, title=title)
        self._rows = rows
        self._align = align
        self._header = header
        self._rules = rules
        self._joined = joined

    def as_text(self, **_: Any) -> str:
        """Return the table in ``WIDTH`` columns, wrapping labels and splitting if need be."""
        lines = [line.center(WIDTH).rstrip() for line in textwrap.wrap(self.title, WIDTH)]
        rows = [self._header, *self._rows] if self._header else self._rows
        rules = {r + 1 for r in (0, *self._rules)} if self._header else set(self._rules)
        needs = _needs(rows)
        if sum(needs) + GAP * (len(needs) - 1) > WIDTH:  # intervals go below estimates
            rows = [[INTERVAL.sub("\n", cell) for cell in row] for row in rows]
            needs = _needs(rows)
        for panel in self._panels(needs):
            widths = self._widths(panel, needs)
            lines.append("=" * WIDTH)
            for i, row in enumerate(rows):
                if i in rules:
                    lines.append("-" * WIDTH)
                lines += self._text_row(row, widths)
        return "\n".join([*lines, "=" * WIDTH])

    def _panels(self, needs: list[int]) -> Iterator[list[int]]:
        """Split the columns of values, repeating the leading labels."""
        stubs = list(range(self._align.index("r")))
        room = WIDTH - sum(min(needs[j], 14) + GAP for j in stubs) + GAP
        panel: list[int] = []
        firsts = [j for j in range(len(stubs), len(needs)) if j not in self._joined]
        for group in starmap(range, pairwise([*firsts, len(needs)])):
            if (
                self._header
                and panel
                and sum(needs[i] + GAP for i in [*panel, *group]) > room
            ):
                yield stubs + panel
                panel = []
            panel += group
        yield stubs + panel

    def _widths(self, panel: list[int], needs: list[int]) -> dict[int, int]:
        widths = {j: needs[j] for j in panel}
        values = [j for j in panel if self._align[j] == "r"]
        narrows = [j for j in panel if j not in values] if self._header else values
        while (spare := WIDTH - sum(widths.values()) - GAP * (len(panel) - 1)) < 0:
            widths[max(narrows, key=widths.__getitem__)] -= 1
        for _ in range(spare):
            widths[min(values, key=widths.__getitem__)] += 1
        return widths

    def _text_row(self, row: list[str], widths: dict[int, int]) -> Iterator[str]:
        pieces = {j: _wrap(row[j], width) for j, width in widths.items()}
        for line in range(max(1, *map(len, pieces.values()))):
            cells = []
            for j, width in widths.items():
                text = pieces[j][line] if line < len(pieces[j]) else ""
                cells.append(
                    text.ljust(width) if self._align[j] == "l" else text.rjust(width)
                )
            yield (" " * GAP).join(cells).rstrip()

    def as_html(self, **_: Any) -> str:
        """Return an HTML table."""

        def row(
            cells: list[str], is_header: bool, ruled: bool, is_last: bool = False
        ) -> str:
            out = []
            for text, side in zip(cells, self._align, strict=True):
                tag = "th" if is_header or side == "l" else "td"
                style = f"text-align: {'left' if side == 'l' else 'right'}; padding: 0.2em 0.6em"
                if ruled:
                    style += "; border-top: 1px solid"
                if is_last:
                    style += "; border-bottom: 1px solid"
                if tag == "th" and not is_header:
                    style += "; font-weight: normal"
                shown = escape_html(text).replace("\n", "<br>" if is_header else " ")
                out.append(f'<{tag} style="{style}">{shown}</{tag}>')
            return f"<tr>{''.join(out)}</tr>"

        # Side-by-side fits may wrap, so that they fit a page in a word processor.
        whole = HTML_STYLE if self._joined else f"{HTML_STYLE}; white-space: nowrap"
        lines = [f'<table class="simpletable" style="{whole}">']
        if self.title:
            lines.append(f"<caption>{escape_html(self.title)}</caption>")
        if self._header:
            lines.append(row(self._header, is_header=True, ruled=True))
        lines += [
            row(r, False, i in (0, *self._rules), r is self._rows[-1])
            for i, r in enumerate(self._rows)
        ]
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Return a LaTeX tabular, which needs the booktabs package."""

        def stacked(cell: str) -> str:
            lines = r" \\ ".join(map(escape_latex, cell.split("\n")))
            return rf"\shortstack[r]{{{lines}}}" if "\n" in cell else lines

        def row(cells: list[str], write: Callable[[str], str] = escape_latex) -> str:
            return " & ".join(map(write, cells)) + r" \\"

        lines = [rf"\begin{{tabular}}{{{self._align}}}"]
        if self.title:
            title = rf"\textbf{{{escape_latex(self.title)}}}"
            lines.append(rf"\multicolumn{{{len(self._align)}}}{{c}}{{{title}}} \\")
        lines.append(r"\toprule")
        if self._header:
            lines += [row(self._header, stacked), r"\midrule"]
        for i, cells in enumerate(self._rows):
            if i in self._rules:
                lines.append(r"\midrule")
            lines.append(row(cells))
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join(
            [r"\begin{center}\small", *lines, r"\end{center}"] if center else lines
        )

    def as_csv(self, **_: Any) -> str:
        """Return CSV."""
        above = []
        if self.title:
            above.append([self.title])
        if self._header:
            above.append([cell.replace("\n", " ") for cell in self._header])
        return write_csv([*above, *self._rows])


def _needs(rows: list[list[str]]) -> list[int]:
    columns = ("\n".join(column).split("\n") for column in zip(*rows, strict=True))
    return [max(map(len, lines)) for lines in columns]


def _wrap(cell: str, width: int) -> list[str]:
    parts = cell.split("\n")
    return [line for part in parts for line in textwrap.wrap(part, max(width, 1))]


def escape_html(text: str) -> str:
    """Return HTML that shows the text as it is, even where MathJax runs."""
    return html.escape(text).replace("$", "<span>$</span>")


class _Document:
    """Tables followed by notes, in every format."""

    def _parts(self) -> tuple[list[Any], list[str]]:
        raise NotImplementedError

    def as_text(self) -> str:
        """Return plain text."""
        tables, notes = self._parts()
        lines: list[str] = []
        for table in tables:
            first, *others = table.as_text().split("\n")
            if not lines or lines[-1] != first:  # two tables share a rule
                lines.append(first)
            lines += others
        notes = [textwrap.fill(note, WIDTH, break_on_hyphens=False) for note in notes]
        return "\n".join([*lines, "", *notes])

    def as_html(self) -> str:
        """Return HTML."""
        tables, notes = self._parts()
        paragraphs = [f'<p style="max-width: 48em">{escape_html(n)}</p>' for n in notes]
        return "\n".join([table.as_html() for table in tables] + paragraphs)

    def as_latex(self, label: str = "") -> str:
        """Return LaTeX, which needs the booktabs package."""
        tables, notes = self._parts()
        parts = [table.as_latex_tabular() for table in tables]
        if label:
            parts.append(rf"\label{{{label}}}")
        parts += [rf"\noindent{{\small {escape_latex(note)}\par}}" for note in notes]
        return "\n\n".join(parts) + "\n"

    def as_csv(self) -> str:
        """Return CSV."""
        tables, notes = self._parts()
        return "".join(table.as_csv() for table in tables) + write_csv(
            [[n] for n in notes]
        )

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Document, summary.Summary):
    """statsmodels' summary, whose ``tables`` are simple tables."""

    def __init__(self, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.tables = tables
        self.add_extra_txt(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below those already there, which may be warnings."""
        notes = [etext] if isinstance(etext, str) else list(etext)
        super().add_extra_txt([*filter(None, [self.extra_txt]), *notes])

    def _parts(self) -> tuple[list[Any], list[str]]:
        return self.tables, (self.extra_txt or "").split("\n")


class Summary2(_Document, summary2.Summary):
    """statsmodels' second summary, whose ``tables`` are frames."""

    def _parts(self) -> tuple[list[Any], list[str]]:
        tables = [
            _from_frame(f, s) for f, s in zip(self.tables, self.settings, strict=True)
        ]
        tables[0].title = self.title or ""
        return tables, self.extra_txt


def _from_frame(frame: pd.DataFrame, settings: dict[str, Any]) -> Table:
    def text(value: object) -> str:
        return str(
            settings["float_format"] % value if isinstance(value, float) else value
        )

    rows = [list(map(text, row)) for row in frame.itertuples(index=settings["index"])]
    header = [str(name) for name in frame.columns]
    if settings["index"]:
        header.insert(0, "")
        align = "l" + "r" * frame.shape[1]
    else:  # labels and values take turns
        align = ("lr" * len(header))[: len(header)]
    return Table(rows, align, header if settings["header"] else None)
