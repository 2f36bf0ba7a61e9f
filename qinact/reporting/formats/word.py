"""Tables as a Word file. python-docx is imported only when one is written."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

from qinact.reporting.formats import layout
from qinact.reporting.formats.layout import Cells

FONT = "Times New Roman"
# In points: the type, the margins of the page and of a cell, and the space between two columns.
SIZE = 9
NOTE_SIZE = 8
MARGIN = 72
SIDEWAYS_MARGIN = 54
PADDING = 3
GAP = 2 * PADDING + 1
# The text's width fits both A4 and Letter, upright and on their sides.
UPRIGHT = 451
SIDEWAYS = 684
# Where Times is missing, a face as wide as DejaVu Serif stands in, so columns are sized for that.
# These are its ems for the characters of figures. Other characters are WIDER than usual, and
# bold type is wider again.
WIDTHS = dict.fromkeys("0123456789", 0.64) | dict.fromkeys(" .,-/", 0.34)
WIDTHS |= dict.fromkeys("()[]", 0.4) | dict.fromkeys("†‡", 0.5)
WIDER = 1.2
BOLD = 1.15


def content_of(tables: Sequence[Cells], notes: Sequence[str]) -> bytes:
    """Return a file of tables and notes. The page is turned if that keeps a table in one piece."""
    try:
        import docx
    except ImportError as error:
        raise ImportError(
            "Word files need python-docx: pip install python-docx"
        ) from error
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    document = docx.Document()
    properties = document.core_properties
    properties.author = properties.comments = ""
    style: Any = document.styles["Normal"]
    style.font.name = FONT
    style.font.size = Pt(SIZE)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
    style.paragraph_format.line_spacing = 1
    page = document.sections[0]
    page.left_margin = page.right_margin = Pt(MARGIN)

    fitted = [_fit(cells, UPRIGHT) for cells in tables]
    if any(len(each.panels) > 1 for each in fitted):
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
        page.left_margin = page.right_margin = Pt(SIDEWAYS_MARGIN)
        fitted = [_fit(cells, SIDEWAYS) for cells in tables]
    for cells, panels, _ in fitted:
        if cells.title:
            title = document.add_paragraph()
            title.add_run(cells.title).bold = True
            title.paragraph_format.keep_with_next = True
        for widths in panels:
            _add_table(document, cells.within(widths), widths)
            document.add_paragraph()  # or Word would join two tables
    for note in filter(None, notes):
        document.add_paragraph().add_run(note).font.size = Pt(NOTE_SIZE)

    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _fit(cells: Cells, points: float) -> layout.Layout:
    return layout.fit(cells, (points - GAP) / SIZE, GAP / SIZE, _width, BOLD)


def _width(text: str) -> float:
    return max(
        sum(WIDTHS.get(each) or WIDER * layout.width(each) for each in line)
        for line in text.split("\n")
    )


def _add_table(document: Any, cells: Cells, widths: dict[int, float]) -> None:
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    rows = [cells.header, *cells.rows] if cells.header else cells.rows
    first = len(rows) - len(cells.rows)
    ruled = {0, first, *(first + i for i in cells.rules)}
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, ems in zip(table.columns, widths.values(), strict=True):
        column.width = Pt(ems * SIZE + GAP)
    for i, texts in enumerate(rows):
        row = table.add_row()
        settings = row._tr.get_or_add_trPr()  # noqa: SLF001 (python-docx has no other way)
        settings.append(_element("cantSplit"))
        if i < first:
            settings.append(_element("tblHeader"))
        edges = ["top"] if i in ruled else []
        if i == len(rows) - 1:
            edges.append("bottom")
        for cell, j in zip(row.cells, widths, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph.add_run(texts[j]).bold = i < first or None
            if cells.align[j] == "r":
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            _frame(cell, edges)
            if i < first:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def _frame(cell: Any, edges: list[str]) -> None:
    """Give a cell its rules and its margins."""
    settings = cell._tc.get_or_add_tcPr()  # noqa: SLF001
    if edges:
        borders = _element("tcBorders")
        borders.extend(
            _element(edge, val="single", sz="6", color="000000") for edge in edges
        )
        settings.append(borders)
    margins = _element("tcMar")
    twentieths = str(20 * PADDING)
    margins.extend(_element(side, w=twentieths, type="dxa") for side in ("left", "right"))
    settings.append(margins)


def _element(tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): v for name, v in attributes.items()})
