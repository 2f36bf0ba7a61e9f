"""The rows of a table of effects, which its layout and its forest plot share."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from qinact.inference.uncertainty import Method
from qinact.reporting import limit_methods
from qinact.reporting.numbers import difference_text, ratio_text
from qinact.reporting.summary import pvalue_cell
from qinact.reporting.value_labels import level_text


class RowKind(Enum):
    """What a row shows."""

    EFFECT = "ratio"
    REFERENCE = "reference"
    JOINT = "joint"  # a term that is shown by its test alone
    NOT_ESTIMABLE = "not estimable"


class Row(NamedTuple):
    """One line of one fit. ``term`` and ``key`` match it with the lines of other fits."""

    term: str
    variable: str
    key: str = ""
    level: str = ""
    kind: RowKind = RowKind.EFFECT
    subjects: float = np.nan
    events: float = np.nan
    value: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    pvalue: float = np.nan
    # The test of the whole term or, for subgroups, of the interaction.
    overall_pvalue: float = np.nan
    overall_df: int = 0
    by_arm: tuple[tuple[int, int], ...] = ()  # a subgroup's subjects and events
    is_total: bool = False  # of everyone, above the subgroups
    notes: tuple[str, ...] = ()  # what a reader must know of it
    warnings: tuple[str, ...] = ()  # only in tables that 0.3.0 pickled
    method: Method = Method.PLAIN  # of its limits and its p-value
    # What brief notes need: the coefficients that it combines and the (factor, level) pairs that
    # it compares, where those are known; and then the letters of its cautions, and of its term's.
    columns: tuple[int, ...] = ()
    levels: tuple[tuple[str, str], ...] = ()
    letters: str = ""
    overall_letters: str = ""

    def comparing(self, names: Sequence[str], *levels: Any) -> Row:
        """Note some levels that the row rests on, of a factor with these names."""
        pairs = ((name, level_text(level)) for name in names for level in levels)
        return self._replace(levels=(*self.levels, *pairs))

    @property
    def overall_text(self) -> str:
        """The p-value of the whole term, as a table shows it."""
        return pvalue_cell(self.overall_pvalue) + self.overall_letters


class Column(NamedTuple):
    """One fit's part of the table."""

    name: str  # in frames
    heading: str
    axis_label: str
    rows: list[Row]
    is_difference: bool
    least_places: int = 2
    arms: tuple[int, ...] = ()  # for subgroups, the arm and its reference


Counts = list[tuple[str, list[str]]]  # some columns, each with its heading
COUNTS = {
    "Subjects": "{subjects:.0f}",
    "Events": "{events:.0f}",
    "Events/N": "{events:.0f}/{subjects:.0f}",
}


class Sheet(NamedTuple):
    """All that a table of effects shows, but for its notes."""

    columns: list[Column]
    alpha: float
    title: str = ""
    digits: int | None = None
    # Only a table of subgroups has a list, which may be empty.
    arms: list[str] | None = None
    warnings: Sequence[str] = ()  # which go below both the table and its plot
    method_note: str = ""  # which a plot has too, unless all its limits are plain

    @property
    def methods(self) -> set[Method]:
        """The methods of the limits that are shown."""
        return methods_of(self.columns)

    def counts(self, *, as_pairs: bool = False) -> list[Counts]:
        """Return the counts to show before each fit. Those that the next fits share stand once."""
        stubs, parts = aligned(self.columns)
        shown: list[Counts] = [[] for _ in parts]
        if self.arms:
            for arm, name in enumerate(self.arms):
                texts = [f"{row.by_arm[arm][1]}/{row.by_arm[arm][0]}" for row in stubs]
                shown[0].append((f"{name}\nevents/N", texts))
            return shown
        for heading in ["Events/N"] if as_pairs else ["Subjects", "Events"]:
            latest: list[str] = []
            for rows, counts in zip(parts, shown, strict=True):
                texts = [count_text(row, heading) for row in rows]
                pairs = list(zip(latest, texts, strict=False))
                if not latest or any(a and b and a != b for a, b in pairs):
                    latest = texts
                    counts.append((heading, latest))
                else:
                    latest[:] = [a or b for a, b in pairs]
        return shown


def methods_of(columns: Sequence[Column]) -> set[Method]:
    """Return the methods of some columns' limits."""
    rows = (row for column in columns for row in column.rows)
    return {row.method for row in rows if row.kind is RowKind.EFFECT}


def count_text(row: Row | None, heading: str) -> str:
    """Write a row's counts, as they go under one of the headings of ``COUNTS``."""
    if row is None or np.isnan(row.subjects):
        return ""
    return COUNTS[heading].format(subjects=row.subjects, events=row.events)


def aligned(columns: Sequence[Column]) -> tuple[list[Row], list[list[Row | None]]]:
    """List every fit's rows once, with each term's together, and what each fit has there."""
    stubs: dict[tuple[str, str], Row] = {}
    for column in columns:
        for row in column.rows:
            stubs.setdefault((row.term, row.key), row)
    places = {term: i for i, term in enumerate(dict.fromkeys(term for term, _ in stubs))}
    order = sorted(stubs, key=lambda key: places[key[0]])
    by_key = [{(row.term, row.key): row for row in column.rows} for column in columns]
    return [stubs[key] for key in order], [
        [rows.get(key) for key in order] for rows in by_key
    ]


def effect_texts(rows: Sequence[Row | None], column: Column, sheet: Sheet) -> list[str]:
    """Write each row's estimate and its interval, or what stands in their place."""
    marks = limit_methods.marks(sheet.methods)

    def text(row: Row | None) -> str:
        if row is None:
            return ""
        if row.kind is RowKind.JOINT:
            return row.letters
        if row.kind is not RowKind.EFFECT:
            return row.kind.value.capitalize()
        values = row.value, row.lower, row.upper
        mark = marks.get(row.method, "") + row.letters
        if column.is_difference:
            return difference_text(*values, column.least_places, sheet.digits) + mark
        return ratio_text(*values, sheet.digits) + mark

    return list(map(text, rows))
