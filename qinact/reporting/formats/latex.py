"""Tables as LaTeX that pdflatex sets within the text of an article."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from math import ceil

from qinact.reporting.formats import layout
from qinact.reporting.formats.layout import Cells

# In points: just under the text of a 10-point article, and under the height of its page.
TEXT_WIDTH = 343
TEXT_HEIGHT = 520
# In points: a size of type, its em, and half the space between two columns. A later one is used if
# it avoids a split or a narrower form.
TYPES = [(9, 9.25, 3), (8, 8.5, 3), (8, 8.5, 2)]
# A table with more lines than this may not fit a page, so it becomes a longtable.
PAGE_LINES = 42
# The lines that a part's rules and the space around it take.
FRAME_LINES = 3
# A line of a note is at most this many points high, and holds at least this many ems.
NOTE_LINE, NOTE_EMS = 11, 46
# In two columns, a table floats across both. A longtable cannot, so it has pages of one column.
# Inside a float or a box of the user's, it stays where it is.
ACROSS_COLUMNS = (
    "\\par\\def\\qinactend{{}}\\ifinner\\else\\ifdim\\columnwidth=\\textwidth\\else\n"
    "{opening}\\def\\qinactend{{{closing}}}\\fi\\fi\n{body}\n\\qinactend\\par\n"
)
FLOATING = {"opening": r"\begin{table*}[tp]", "closing": r"\end{table*}"}
ON_OWN_PAGES = {
    "opening": r"\onecolumn\begingroup\raggedbottom",
    "closing": r"\newpage\endgroup\twocolumn\relax",
}
# In a title or a note, a word of more ems than this may be broken anywhere.
LONG_WORD = 20

ESCAPES = {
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
}
# Signs that pdflatex has only in mathematics, by their names in Unicode.
SIGNS = {
    "LESS-THAN OR EQUAL TO": r"\le",
    "GREATER-THAN OR EQUAL TO": r"\ge",
    "LESS-THAN OR SLANTED EQUAL TO": r"\le",
    "GREATER-THAN OR SLANTED EQUAL TO": r"\ge",
    "NOT EQUAL TO": r"\ne",
    "ALMOST EQUAL TO": r"\approx",
    "MULTIPLICATION SIGN": r"\times",
    "MINUS SIGN": "-",
    "PLUS-MINUS SIGN": r"\pm",
    "INFINITY": r"\infty",
    "SQUARE ROOT": r"\surd",
    "INCREMENT": r"\Delta",
    "MICRO SIGN": r"\mu",
    "OHM SIGN": r"\Omega",
    "PRIME": "'",
    "RIGHTWARDS ARROW": r"\rightarrow",
    "LEFTWARDS ARROW": r"\leftarrow",
    "UPWARDS ARROW": r"\uparrow",
    "DOWNWARDS ARROW": r"\downarrow",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
    "GREEK SMALL LETTER OMICRON": "o",
}
GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
# What its default fonts have: these characters, and Latin letters with these accents.
PLAIN = set("ßæÆœŒøØłŁ§¶©®°·£€‰†‡¿¡“”…\u2013\u2014\u2018\u2019")
ACCENTS = set("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327")


def escape(text: str) -> str:
    """Return LaTeX that prints the text as it is."""
    written = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return layout.MINUS.sub("$-$", re.sub("-(?=-)", "-{}", written))


def _character(character: str) -> str:
    if character.isspace() or unicodedata.category(character) == "Cf":
        return " " if character.isspace() else ""
    if character.isascii():
        return ESCAPES.get(character, character)
    if (command := _mathematics(character)) is not None:
        return f"${command}$"
    base, *marks = list(unicodedata.normalize("NFD", character))
    is_latin = character < "\u0180" and base.isascii() and set(marks) <= ACCENTS
    if character in PLAIN or is_latin:
        return character
    # Engines that know Unicode print it, and pdflatex prints what it can instead of stopping.
    return rf"\ifdefined\Umathchar {character}\else {escape(_stand_in(character))}\fi{{}}"


def _mathematics(character: str) -> str | None:
    name = unicodedata.name(character, "")
    if name in SIGNS:
        return SIGNS[name]
    is_greek = (
        "\N{GREEK CAPITAL LETTER ALPHA}" <= character <= "\N{GREEK SMALL LETTER OMEGA}"
    )
    if is_greek and (greek := GREEK.fullmatch(name)):
        letter = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL":
            return f"\\{letter}"
        if letter.capitalize() in GREEK_CAPITALS.split():
            return f"\\{letter.capitalize()}"
        looks_like = {"eta": "H", "rho": "P", "chi": "X"}.get(letter, letter[0].upper())
        return rf"\mathrm{{{looks_like}}}"
    form, _, code = unicodedata.decomposition(character).partition(" ")
    if form in ("<super>", "<sub>") and " " not in code:
        raised = chr(int(code, 16)).replace("\N{MINUS SIGN}", "-")
        if raised.isascii():
            return f"{'^' if form == '<super>' else '_'}{{{raised}}}"
    return None


def _stand_in(character: str) -> str:
    plain = unicodedata.normalize("NFKD", character).replace("\N{FRACTION SLASH}", "/")
    return plain.encode("ascii", "ignore").decode().strip() or f"[U+{ord(character):04X}]"


def _width(text: str) -> float:
    """Return the ems that a text takes, with the stand-ins for what pdflatex lacks."""
    printed = (
        _stand_in(c) if not c.isascii() and "Umathchar" in _character(c) else c
        for c in text
    )
    return layout.width("".join(printed))


def _breakable(text: str, ems: float) -> str:
    """Escape a text, and let a word break anywhere if it is wider than some ems."""

    def piece(found: str) -> str:
        if _width(found) <= ems + 1e-6:
            return escape(found)
        return r"\allowbreak{}".join(map(escape, unicodedata.normalize("NFC", found)))

    words = (re.findall("[^\u2013]+\u2013?|\u2013", word) for word in text.split())
    return " ".join(r"\allowbreak{}".join(map(piece, pieces)) for pieces in words)


def _cell(text: str, side: str, ems: float, em: float, *, is_header: bool) -> str:
    """Write a cell. A heading takes the full width, so a longtable needs only one run."""
    lines = text.split("\n")
    if not is_header and len(lines) == 1 and _width(text) <= ems + 1e-6:
        return escape(text)
    parts = [
        escape(line) if _width(line) <= ems + 1e-6 else _breakable(line, ems)
        for line in lines
    ]
    content = r"\\{}".join(rf"\strut {part}" for part in parts)
    content = content.replace(r"\% CI)", r"\%~CI)")
    ragged = r"\raggedright" if side == "l" else r"\raggedleft"
    place = "b" if is_header else "t"
    return rf"\parbox[{place}]{{{ems * em + 0.5:.1f}pt}}{{{ragged}{content}\strut}}"


def document(tables: Sequence[Cells], notes: Sequence[str], label: str = "") -> str:
    """Return tables and their notes, for one column or two. With a label, they are numbered."""
    fitted = list(map(_Table, tables))
    parts = [each.latex(label=label if j == 0 else "") for j, each in enumerate(fitted)]
    parts += map(_note, notes)
    height = sum(each.height for each in fitted)
    height += NOTE_LINE * sum(_n_lines(note, NOTE_EMS) for note in notes)
    is_long = height > TEXT_HEIGHT or any(each.has_longtable for each in fitted)
    place = ON_OWN_PAGES if is_long else FLOATING
    return ACROSS_COLUMNS.format(body="\n\n".join(parts), **place)


def bare_table(cells: Cells, label: str = "") -> str:
    """Return a table that is not centred, for the user to place."""
    return _Table(cells).latex(label, center=False)


class _Table:
    """A table as it is to be set, in several parts if it is too wide."""

    def __init__(self, cells: Cells) -> None:
        fitted = {
            (size, em, pad): layout.fit(
                cells, TEXT_WIDTH / em, (2 * pad + 0.5) / em, _width
            )
            for size, em, pad in TYPES
        }
        self._type = min(fitted, key=lambda each: fitted[each].cost)
        self._title = cells.title
        cells, panels, *_ = fitted[self._type]
        self._parts = [(cells.within(widths), widths) for widths in panels]
        self.has_longtable = any(_is_long(*part) for part in self._parts)

    @property
    def height(self) -> float:
        """About how many points it takes."""
        size, em, _ = self._type
        lines = _n_lines(self._title, TEXT_WIDTH / em) + FRAME_LINES
        for cells, widths in self._parts:
            lines += _body_lines(cells, widths) + len(cells.rules) + FRAME_LINES
            lines += _row_lines(cells.header, widths) if cells.header else 0
        return lines * (size + 2)

    def latex(self, label: str, center: bool = True) -> str:
        size, em, padding = self._type
        title = rf"\textbf{{{_breakable(self._title, LONG_WORD)}}}" if self._title else ""
        if label:
            title = rf"\refstepcounter{{table}}\label{{{label}}}Table~\thetable. {title}"
        lines = [
            rf"\fontsize{{{size}}}{{{size + 2}}}\selectfont\setlength{{\tabcolsep}}{{{padding}pt}}"
        ]
        if title:
            lines.append(rf"{title}\par\nopagebreak\smallskip")
        parts = ["\n".join(_tabular(*part, em)) for part in self._parts]
        lines.append("\n\\par\\medskip\n".join(parts))
        opening, closing = (r"\begin{center}", r"\end{center}") if center else ("{", "}")
        return "\n".join([opening, *lines, closing])


def _n_lines(text: str, ems: float) -> int:
    return sum(ceil(_width(line) / (ems + 0.01)) or 1 for line in text.split("\n"))


def _row_lines(texts: list[str], widths: dict[int, float]) -> int:
    return max(_n_lines(texts[j], ems) for j, ems in widths.items())


def _body_lines(cells: Cells, widths: dict[int, float]) -> int:
    across = {0: sum(widths.values())}
    return sum(
        _row_lines(texts, across if i in cells.spanning else widths)
        for i, texts in enumerate(cells.rows)
    )


def _is_long(cells: Cells, widths: dict[int, float]) -> bool:
    return _body_lines(cells, widths) > PAGE_LINES


def _tabular(cells: Cells, widths: dict[int, float], em: float) -> Iterator[str]:
    def row(texts: list[str], widths: dict[int, float], is_header: bool = False) -> str:
        return " & ".join(
            _cell(texts[j], cells.align[j], ems, em, is_header=is_header)
            for j, ems in widths.items()
        )

    is_long = _is_long(cells, widths)
    kind = "longtable" if is_long else "tabular"
    yield rf"\begin{{{kind}}}{{@{{}}{''.join(cells.align[j] for j in widths)}@{{}}}}"
    yield r"\toprule"
    if cells.header:
        yield row(cells.header, widths, is_header=True) + r" \\"
        yield r"\midrule"
    if is_long:
        yield r"\endhead"
    for i, texts in enumerate(cells.rows):
        if i in cells.rules:
            yield r"\midrule"
        if i in cells.spanning:  # no page breaks after it
            label = row(texts, {0: sum(widths.values())})
            yield rf"\multicolumn{{{len(widths)}}}{{@{{}}l@{{}}}}{{{label}}} \\*"
        elif i in cells.indented:
            inner = widths | {0: widths[0] - layout.INDENT}
            yield rf"\hspace*{{{layout.INDENT * em:.1f}pt}}{row(texts, inner)} \\"
        else:
            yield row(texts, widths) + r" \\"
    yield r"\bottomrule"
    yield rf"\end{{{kind}}}"
    if is_long:  # it counts itself as a table, though it has no caption
        yield r"\addtocounter{table}{-1}"


def _note(text: str) -> str:
    return rf"{{\footnotesize\raggedright\noindent {_breakable(text, LONG_WORD)}\par}}"
