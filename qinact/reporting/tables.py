"""Tables and summaries, in every format.

They subclass statsmodels' own, which escape little or nothing.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from qinact.common.visible import visible
from qinact.reporting.formats import html, latex, text, word
from qinact.reporting.formats.layout import Cells


class Table(SimpleTable):
    """Rows of text. ``align`` has l for a column of labels and r for one of values.

    A ``joined`` column stays with the one before it, if the table has to be split. To avoid
    that, it may take one of its ``narrower`` forms. ``Cells`` explains the rest.
    """

    # A table that an earlier release pickled has none of these.
    _spanning: Collection[int] = ()
    _indented: Collection[int] = ()
    _repeated: Mapping[int, Sequence[int]] | None = None
    _narrower: Sequence[Table] = ()

    def __init__(
        self,
        rows: list[list[str]],
        align: str,
        header: list[str] | None = None,
        title: str = "",
        rules: Sequence[int] = (),
        joined: Sequence[int] = (),
        *,
        spanning: Collection[int] = (),
        indented: Collection[int] = (),
        repeated: Mapping[int, Sequence[int]] | None = None,
        narrower: Sequence[Table] = (),
    ) -> None:
        super().__init__([header, *rows] if header else rows, title=title)
        self._rows = rows
        self._align = align
        self._header = header
        self._rules = rules
        self._joined = joined
        self._spanning = spanning
        self._indented = indented
        self._repeated = repeated
        self._narrower = narrower

    @property
    def cells(self) -> Cells:
        """What the formats lay out, with nothing in it but text."""
        return Cells(
            [list(map(visible, row)) for row in self._rows],
            self._align,
            self._header and list(map(visible, self._header)),
            visible(self.title or ""),
            self._rules,
            self._joined,
            self._spanning,
            self._indented,
            self._repeated or {},
            [each.cells for each in self._narrower],
        )

    def as_text(self, **_: Any) -> str:
        """Return plain text."""
        return text.table(self.cells)

    def as_html(self, **_: Any) -> str:
        """Return an HTML table."""
        return html.table(self.cells)

    def as_latex_tabular(self, center: bool = True, label: str = "", **_: Any) -> str:
        """Return LaTeX, which needs booktabs and, if it is over a page long, longtable."""
        if center:
            return latex.document([self.cells], [], label)
        return latex.bare_table(self.cells, label)

    def as_csv(self, **_: Any) -> str:
        """Return CSV."""
        above = []
        if self.title:
            above.append([self.title])
        if self._header:
            above.append([cell.replace("\n", " ") for cell in self._header])
        return text.write_csv([*above, *self._rows])

    def to_docx(self, path: Any) -> None:
        """Write a Word file, or add to a python-docx document."""
        word.write([self.cells], [], path)


class _Document:
    """Tables followed by notes, in every format."""

    def _parts(self) -> tuple[list[Any], list[str]]:
        raise NotImplementedError

    def _shown(self) -> tuple[list[Table], list[str]]:
        """Return the parts, with nothing in them but text."""
        tables, notes = self._parts()
        return list(map(_as_ours, tables)), list(map(visible, notes))

    def as_text(self) -> str:
        """Return plain text."""
        tables, notes = self._shown()
        lines: list[str] = []
        for table in tables:
            first, *others = table.as_text().split("\n")
            if not lines or lines[-1] != first:  # two tables share a rule
                lines.append(first)
            lines += others
        return "\n".join([*lines, "", *map(text.note, notes)])

    def as_html(self) -> str:
        """Return HTML."""
        tables, notes = self._shown()
        return "\n".join([*(table.as_html() for table in tables), *map(html.note, notes)])

    def as_latex(self, label: str | None = "") -> str:
        r"""Return LaTeX that fits the text of an article, in one column or across two.

        It needs the package booktabs and, for a table over a page long, longtable.

        Parameters
        ----------
        label : str, optional
            A key for ``\ref``, which is LaTeX and so is written as it is. The table is
            then numbered.

        Returns
        -------
        str
        """
        tables, notes = self._shown()
        return latex.document([table.cells for table in tables], notes, label or "")

    def as_csv(self) -> str:
        """Return CSV."""
        tables, notes = self._shown()
        below = text.write_csv([[note] for note in notes])
        return "".join(table.as_csv() for table in tables) + below

    def to_docx(self, path: Any) -> None:
        """Write real Word tables with their notes. It needs python-docx.

        Parameters
        ----------
        path : str, path, binary file or docx.document.Document
            Where to write. If that fails, a file at the path stays as it was. A document is
            added to, in its own styles, and is yours to save.
        """
        tables, notes = self._shown()
        word.write([table.cells for table in tables], notes, path)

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


def _as_ours(table: SimpleTable) -> Table:
    """Convert a table that the user added, with its numbers as it would print them."""
    if isinstance(table, Table):
        return table
    rows = [[cell.format(0, "txt").strip() for cell in row] for row in table]
    size = max(map(len, rows))
    rows = [row + [""] * (size - len(row)) for row in rows]
    header = rows.pop(0) if table[0].datatype == "header" else None
    return Table(rows, "l" + "r" * (size - 1) if size > 1 else "r", header, table.title)


def _from_frame(frame: pd.DataFrame, settings: dict[str, Any]) -> Table:
    def written(value: object) -> str:
        return str(
            settings["float_format"] % value if isinstance(value, float) else value
        )

    rows = [list(map(written, row)) for row in frame.itertuples(index=settings["index"])]
    header = [str(name) for name in frame.columns]
    if settings["index"]:
        header.insert(0, "")
        align = "l" + "r" * frame.shape[1]
    else:  # labels and values take turns
        align = ("lr" * len(header))[: len(header)]
    return Table(rows, align, header if settings["header"] else None)
