"""The cells of a table of effects, and its narrower forms."""

from __future__ import annotations

from itertools import groupby
from typing import Any, NamedTuple

from qinact.effects.rows import Row, Sheet, aligned, effect_texts
from qinact.reporting.summary import pvalue_cell
from qinact.reporting.tables import Table
from qinact.reporting.value_labels import level_percent

OVERALL = "Overall"


class _Column(NamedTuple):
    """A column of values."""

    heading: str
    texts: list[str]  # for each row
    overall: dict[str, str] = {}  # noqa: RUF012 (by term, the test of it as a whole)
    is_joined: bool = True  # to the column before, if the table is split
    counts: tuple[int, ...] = ()  # the earlier columns that hold its fit's counts


def table(sheet: Sheet) -> Table:
    """Lay out a table. Its narrower forms have one column of labels, and then none of p-values."""
    stubs, _ = aligned(sheet.columns)
    narrower = [_nested(stubs, _columns(sheet, pairs_counts=True))]
    if sheet.arms is None:
        narrower.append(_nested(stubs, _columns(sheet, pairs_counts=True, p_below=True)))
    columns = _columns(sheet)
    rows = [
        [variable if i == 0 else "", *line]
        for variable, lines in _blocks(stubs, columns)
        for i, line in enumerate(lines)
    ]
    return _table(
        ["Variable", "Level"], rows, columns, title=sheet.title, narrower=narrower
    )


def _table(
    stubs: list[str], rows: list[list[str]], columns: list[_Column], **options: Any
) -> Table:
    first = len(stubs)
    placed = list(enumerate(columns, first))
    return Table(
        rows,
        "l" * first + "r" * len(columns),
        [*stubs, *(column.heading for column in columns)],
        joined=[j for j, column in placed if column.is_joined],
        repeated={j: [first + i for i in column.counts] for j, column in placed},
        **options,
    )


def _nested(stubs: list[Row], columns: list[_Column]) -> Table:
    """Give each variable a line of its own above its levels, unless it has only one."""
    rows: list[list[str]] = []
    spanning: set[int] = set()
    indented: set[int] = set()
    for variable, lines in _blocks(stubs, columns):
        if len(lines) == 1:
            ((level, *values),) = lines
            rows.append([", ".join(filter(None, [variable, level])), *values])
        else:
            spanning.add(len(rows))
            rows.append([variable, *[""] * len(columns)])
            indented.update(range(len(rows), len(rows) + len(lines)))
            rows += lines
    return _table(["Variable"], rows, columns, spanning=spanning, indented=indented)


def _blocks(
    stubs: list[Row], columns: list[_Column]
) -> list[tuple[str, list[list[str]]]]:
    """Return each term's name and its lines, of which the last may be its test as a whole."""
    blocks = []
    for term, places in groupby(range(len(stubs)), lambda i: stubs[i].term):
        rows = list(places)
        lines = [[stubs[i].level, *(column.texts[i] for column in columns)] for i in rows]
        if any(term in column.overall for column in columns):
            lines.append([OVERALL, *(column.overall.get(term, "") for column in columns)])
        blocks.append((stubs[rows[0]].variable, lines))
    return blocks


def _columns(
    sheet: Sheet, *, pairs_counts: bool = False, p_below: bool = False
) -> list[_Column]:
    """Return each fit's counts, effects and p-values, and then any test of interaction."""
    stubs, parts = aligned(sheet.columns)
    columns: list[_Column] = []
    latest: dict[str, int] = {}  # the position of each kind of count
    all_counts = sheet.counts(as_pairs=pairs_counts)
    for fit, rows, counts in zip(sheet.columns, parts, all_counts, strict=True):
        heading = f"{fit.heading}\n({level_percent(sheet.alpha)} CI)"
        of_fit = [_Column(heading, effect_texts(rows, fit, sheet))]
        if sheet.arms is None:
            of_fit.append(_pvalues(rows))
        if p_below:
            of_fit = [_with_p_below(*of_fit)]
        first, *others = [*(_Column(*each) for each in counts), *of_fit]
        shared = tuple(j for name, j in latest.items() if name not in dict(counts))
        # A subgroup's counts name their arms, so they cannot mislead.
        if sheet.arms is None:
            latest |= {name: len(columns) + i for i, (name, _) in enumerate(counts)}
        columns += [first._replace(is_joined=False, counts=shared), *others]
    if sheet.arms is not None:
        texts = [
            row.overall_text if i == 0 or row.term != stubs[i - 1].term else ""
            for i, row in enumerate(stubs)
        ]
        columns.append(_Column("p for\ninteraction", texts))
    return columns


def _pvalues(rows: list[Row | None]) -> _Column:
    texts = [pvalue_cell(row.pvalue) if row else "" for row in rows]
    tested = (row for row in rows if row and row.overall_df)
    return _Column("p", texts, {row.term: row.overall_text for row in tested})


def _with_p_below(effects: _Column, pvalues: _Column) -> _Column:
    def named(p: str) -> str:
        return p and (f"p < {p[1:]}" if p.startswith("<") else f"p = {p}")

    pairs = zip(effects.texts, pvalues.texts, strict=True)
    texts = ["\n".join(filter(None, [effect, named(p)])) for effect, p in pairs]
    overall = {term: named(p) for term, p in pvalues.overall.items()}
    return _Column(effects.heading, texts, overall)
