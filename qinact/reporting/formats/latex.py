"""Tables as LaTeX that pdflatex sets within the text of an article."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from math import ceil

from qinact.reporting.formats import layout
from qinact.reporting.formats.layout import Cells

# In points: just under the text of a 10-point article, and half the space between two columns.
TEXT_WIDTH = 343
PADDING = 3
# The em of each size of type, in points. The smaller is used if it avoids a split.
EMS = {9: 9.25, 8: 8.5}
# A table with more lines than this may not fit a page, so it becomes a longtable.
PAGE_LINES = 42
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


def table(cells: Cells, center: bool = True, label: str = "") -> str:
    """Return a table, in several parts if it is too wide. With a label, it is numbered."""
    fitted = {
        size: layout.fit(cells, TEXT_WIDTH / em, (2 * PADDING + 0.5) / em, _width)
        for size, em in EMS.items()
    }
    size = min(fitted, key=lambda size: fitted[size].cost)
    title = rf"\textbf{{{_breakable(cells.title, LONG_WORD)}}}" if cells.title else ""
    if label:
        title = rf"\refstepcounter{{table}}\label{{{label}}}Table~\thetable. {title}"
    lines = [
        rf"\fontsize{{{size}}}{{{size + 2}}}\selectfont\setlength{{\tabcolsep}}{{{PADDING}pt}}"
    ]
    if title:
        lines.append(rf"{title}\par\nopagebreak\smallskip")
    parts = [
        "\n".join(_tabular(fitted[size].cells.within(widths), widths, EMS[size]))
        for widths in fitted[size].panels
    ]
    lines.append("\n\\par\\medskip\n".join(parts))
    opening, closing = (r"\begin{center}", r"\end{center}") if center else ("{", "}")
    return "\n".join([opening, *lines, closing])


def _tabular(cells: Cells, widths: dict[int, float], em: float) -> Iterator[str]:
    def row(texts: list[str], is_header: bool = False) -> str:
        written = (
            _cell(texts[j], cells.align[j], ems, em, is_header=is_header)
            for j, ems in widths.items()
        )
        return " & ".join(written) + r" \\"

    def height(texts: list[str]) -> int:
        return max(
            sum(ceil(_width(line) / (ems + 0.01)) or 1 for line in texts[j].split("\n"))
            for j, ems in widths.items()
        )

    is_long = sum(map(height, cells.rows)) > PAGE_LINES
    kind = "longtable" if is_long else "tabular"
    yield rf"\begin{{{kind}}}{{@{{}}{''.join(cells.align[j] for j in widths)}@{{}}}}"
    yield r"\toprule"
    if cells.header:
        yield row(cells.header, is_header=True)
        yield r"\midrule"
    if is_long:
        yield r"\endhead"
    for i, texts in enumerate(cells.rows):
        if i in cells.rules:
            yield r"\midrule"
        yield row(texts)
    yield r"\bottomrule"
    yield rf"\end{{{kind}}}"
    if is_long:  # it counts itself as a table, though it has no caption
        yield r"\addtocounter{table}{-1}"


def note(text: str) -> str:
    """Return a paragraph."""
    return rf"{{\footnotesize\raggedright\noindent {_breakable(text, LONG_WORD)}\par}}"
