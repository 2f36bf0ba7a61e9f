"""Tables as a Word file. python-docx is imported only when one is written."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qinact.reporting.formats import layout
from qinact.reporting.formats.layout import Cells

FONT = "Times New Roman"
# In points: the type, the margins of the page, and the space between two columns.
SIZE = 9
NOTE_SIZE = 8
MARGIN = 72
GAP = 11
# The text's width fits both A4 and Letter, upright and on their sides.
UPRIGHT = 451
SIDEWAYS = 648
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write(tables: Sequence[Cells], notes: Sequence[str], path: Any) -> None:
    """Write tables and their notes. The page is turned if that keeps a table in one piece."""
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

    fitted = [layout.fit(cells, (UPRIGHT - GAP) / SIZE, GAP / SIZE) for cells in tables]
    if any(len(each.panels) > 1 for each in fitted):
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
        fitted = [
            layout.fit(cells, (SIDEWAYS - GAP) / SIZE, GAP / SIZE) for cells in tables
        ]
    for cells, panels, _ in fitted:
        if cells.title:
            title = document.add_paragraph()
            title.add_run(_clean(cells.title)).bold = True
            title.paragraph_format.keep_with_next = True
        for widths in panels:
            _add_table(document, cells.within(widths), widths)
            document.add_paragraph()  # or Word would join two tables
    for note in filter(None, notes):
        document.add_paragraph().add_run(_clean(note)).font.size = Pt(NOTE_SIZE)

    content = io.BytesIO()
    document.save(content)
    if hasattr(path, "write"):
        path.write(content.getvalue())
    else:
        Path(os.fsdecode(path)).write_bytes(content.getvalue())


def _clean(text: str) -> str:
    return NOT_IN_XML.sub(" ", text)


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
            paragraph.add_run(_clean(texts[j])).bold = i < first or None
            if cells.align[j] == "r":
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            _rule(cell, edges)
            if i < first:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def _rule(cell: Any, edges: list[str]) -> None:
    if edges:
        borders = _element("tcBorders")
        borders.extend(
            _element(edge, val="single", sz="6", color="000000") for edge in edges
        )
        cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001


def _element(tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): v for name, v in attributes.items()})
