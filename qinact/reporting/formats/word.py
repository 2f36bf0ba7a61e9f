"""Tables in Word, as a file or in the user's document. python-docx is imported only then."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence
from math import ceil
from typing import Any

from qinact.common import files
from qinact.exceptions import ArgumentError
from qinact.reporting.formats import layout
from qinact.reporting.formats.layout import Cells

FONT = "Times New Roman"
# In points: the type, the margins of the page and of a cell, and the space between two columns.
SIZE = 9
NOTE_SIZE = 8
# A document's own type is made smaller to avoid a split, but not below this. Word takes a document
# that names no size to have the second.
SMALLEST_SIZE = 8
UNSTATED_SIZE = 10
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
WIDTHS |= dict.fromkeys("()[]", 0.4) | dict.fromkeys(layout.MARKS, 0.6)
WIDER = 1.2
BOLD = 1.15
# A table of up to this many rows is kept on one page.
KEPT_ROWS = 25


def write(tables: Sequence[Cells], notes: Sequence[str], target: Any) -> None:
    """Add tables and notes to a python-docx document, or write them to a path or an open file."""
    documents = sys.modules.get("docx.document")  # whoever has one has imported this
    if documents is not None and isinstance(target, documents.Document):
        _add_to_document(target, tables, notes)
    elif files.can_write_to(target):
        files.write(_content_of(tables, notes), target)
    else:
        raise ArgumentError(
            "Give to_docx a path or an open binary file, or a document from python-docx's "
            f"Document(), not {target!r:.60}."
        )


def _content_of(tables: Sequence[Cells], notes: Sequence[str]) -> bytes:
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
    page = document.sections[0]
    page.left_margin = page.right_margin = Pt(MARGIN)

    room = UPRIGHT
    if any(len(_fit(c._replace(narrower=()), room, SIZE).panels) > 1 for c in tables):
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
        page.left_margin = page.right_margin = Pt(SIDEWAYS_MARGIN)
        room = SIDEWAYS
    writer = _Writer(document, SIZE, caption=None)
    for cells in tables:
        writer.add_table(_fit(cells, room, SIZE), SIZE)
    writer.add_notes(notes, NOTE_SIZE)

    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _add_to_document(
    document: Any, tables: Sequence[Cells], notes: Sequence[str]
) -> None:
    """Add to the last section, and change none of the document's styles or pages."""
    own_size, room = _size_of_type(document), _room(document)
    sizes = [own_size, *range(ceil(own_size) - 1, SMALLEST_SIZE - 1, -1)]
    by_size = {size: [_fit(cells, room, size) for cells in tables] for size in sizes}
    size = min(sizes, key=lambda size: sum(each.n_faults for each in by_size[size]))
    caption = "Caption" if "Caption" in document.styles else None
    writer = _Writer(document, own_size, caption)
    for fitted in by_size[size]:
        writer.add_table(fitted, size)
    writer.add_notes(notes, size)
    document.add_paragraph()


def _size_of_type(document: Any) -> float:
    """Return the points of a document's ordinary text."""
    from docx.enum.style import WD_STYLE_TYPE

    style = document.styles.default(WD_STYLE_TYPE.PARAGRAPH)
    if style is not None and style.font.size:
        return float(style.font.size.pt)
    half_points = document.styles.element.xpath("w:docDefaults//w:sz/@w:val")
    return float(half_points[0]) / 2 if half_points else UNSTATED_SIZE


def _room(document: Any) -> float:
    """Return the points across a column of a document's last section."""
    from docx.oxml.ns import qn

    page = document.sections[-1] if len(document.sections) else None
    if page is None or None in (page.page_width, page.left_margin, page.right_margin):
        return UPRIGHT
    width = page.page_width.pt - page.left_margin.pt - page.right_margin.pt
    for columns in document.element.body.xpath("w:sectPr/w:cols[@w:num]"):
        count = int(columns.get(qn("w:num")))
        between = float(columns.get(qn("w:space"), 720)) / 20
        width = (width - between * (count - 1)) / count
    return float(width)


def _fit(cells: Cells, points: float, size: float) -> layout.Layout:
    return layout.fit(cells, (points - GAP) / size, GAP / size, _width, BOLD)


def _width(text: str) -> float:
    return max(
        sum(WIDTHS.get(each) or WIDER * layout.width(each) for each in line)
        for line in text.split("\n")
    )


class _Writer:
    """Adds to a document. Text has a size of its own only where it is not the document's."""

    def __init__(self, document: Any, own_size: float, caption: str | None) -> None:
        self._document = document
        self._own_size = own_size
        self._caption = caption  # the style of titles, which are otherwise bold

    def add_table(self, fitted: layout.Layout, size: float) -> None:
        if fitted.cells.title:
            title = self._document.add_paragraph(style=self._caption)
            title.add_run(fitted.cells.title).bold = not self._caption or None
            title.paragraph_format.keep_with_next = True
        for widths in fitted.panels:
            self._add_part(fitted.cells.within(widths), widths, size)
            # Without this, Word would join two tables.
            self._fill(self._document.add_paragraph(), "", size)

    def add_notes(self, notes: Sequence[str], size: float) -> None:
        for note in filter(None, notes):
            self._fill(self._document.add_paragraph(), note, size)

    def _fill(self, paragraph: Any, text: str, size: float) -> Any:
        """Set a paragraph closely, as a manuscript's spacing does not suit a table."""
        from docx.shared import Pt

        spacing = paragraph.paragraph_format
        spacing.space_before = spacing.space_after = Pt(1)
        spacing.line_spacing = 1
        spacing.first_line_indent = Pt(0)
        first, *others = layout.MINUS.split(text)
        run = paragraph.add_run(first)
        for piece in others:  # Word may break a line after a plain hyphen
            run.element.append(_element("noBreakHyphen"))
            for i, line in enumerate(piece.split("\n")):
                if i:
                    run.add_break()
                run.add_text(line)
        if size != self._own_size:
            run.font.size = Pt(size)
        return run

    def _add_part(self, cells: Cells, widths: dict[int, float], size: float) -> None:
        from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
        from docx.enum.text import WD_ALIGN_PARAGRAPH
        from docx.shared import Pt

        rows = [cells.header, *cells.rows] if cells.header else cells.rows
        sides = {"l": WD_ALIGN_PARAGRAPH.LEFT, "r": WD_ALIGN_PARAGRAPH.RIGHT}
        table = self._document.add_table(0, len(widths))
        table.autofit = False
        for column, ems in zip(table.columns, widths.values(), strict=True):
            column.width = Pt(ems * size + GAP)
        # The header is row -1.
        for i, texts in enumerate(rows, len(cells.rows) - len(rows)):
            row = table.add_row()
            settings = row._tr.get_or_add_trPr()  # noqa: SLF001 (python-docx has no other way)
            settings.append(_element("cantSplit"))
            if i < 0:
                settings.append(_element("tblHeader"))
            edges = ["top"] if i <= 0 or i in cells.rules else []
            if i == len(cells.rows) - 1:
                edges.append("bottom")
            places = row.cells
            if i in cells.spanning:
                places = [places[0].merge(places[-1])]
            for cell, j in zip(places, widths, strict=False):
                paragraph = cell.paragraphs[0]
                self._fill(paragraph, texts[j], size).bold = i < 0 or None
                paragraph.alignment = sides[cells.align[j]]
                paragraph.paragraph_format.keep_with_next = len(rows) <= KEPT_ROWS or None
                if j == 0 and i in cells.indented:
                    paragraph.paragraph_format.left_indent = Pt(layout.INDENT * size)
                _frame(cell, edges)
                if i < 0:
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
