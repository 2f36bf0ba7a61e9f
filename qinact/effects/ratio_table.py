"""The table of ratios or differences for a paper."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.common.doubts import PREFIX
from qinact.effects import forest
from qinact.effects.rows import (
    Row,
    RowKind,  # noqa: F401 (tables that 0.2.0 pickled name it here)
    Sheet,
    aligned,
    effect_texts,
)
from qinact.reporting.summary import pvalue_cell
from qinact.reporting.tables import Summary, Table
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import level_percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURES = ["subjects", "events", "ratio", "lower", "upper", "pvalue"]


class RatioTable(Summary):
    """A table for a paper, from :func:`ratio_table` or :func:`subgroup_table`.

    It has ``as_text``, ``as_html``, ``as_latex``, ``as_csv`` and ``to_docx``, as a summary does.
    """

    _sheet: Sheet | None = None  # a table that 0.2.0 pickled has none
    _relabel: Callable[[Labels], RatioTable] | None = None

    def __init__(
        self, sheet: Sheet, notes: list[str], relabel: Callable[[Labels], RatioTable]
    ) -> None:
        self._sheet = sheet
        self._relabel = relabel
        self._names = [column.name for column in sheet.columns]
        self._parts_of = [_frame(sheet, j) for j in range(len(sheet.columns))]
        super().__init__(
            [_table(sheet)], [*notes, *filter(None, [sheet.method_note]), *sheet.warnings]
        )

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the fits, which hold subjects' data."""
        return vars(self) | {"_relabel": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Version 0.3.0 kept its warnings only among its notes."""
        self.__dict__.update(state)
        if self._sheet is not None and not self._sheet.warnings:
            _, notes = self._parts()
            warnings = [note for note in notes if note.startswith(PREFIX)]
            self._sheet = self._sheet._replace(warnings=warnings)

    def to_frame(self) -> pd.DataFrame:
        """Return the figures as numbers.

        Returns
        -------
        DataFrame
            ``subjects``, ``events``, ``ratio`` or ``difference``, ``lower``, ``upper`` and
            ``pvalue``, indexed by (``fit``, ``variable``, ``level``). A reference level has a
            ratio of 1, and a spline has only its p-value. ``attrs["overall"]`` maps
            (``fit``, ``variable``) to the p-value of a factor as a whole.

            A table of subgroups has a row for each subgroup, and adds ``treated_subjects``,
            ``treated_events``, ``reference_subjects``, ``reference_events`` and
            ``interaction_pvalue``.
        """
        frames = [rows.set_index(["variable", "level"]) for rows in self._parts_of]
        keys = [name.replace("\n", ", ") for name in self._names]
        frame = pd.concat(frames, keys=keys, names=["fit"])
        if self._sheet is None:
            return frame[FIGURES]
        frame.attrs["overall"] = {
            (key, row.variable): row.overall_pvalue
            for key, column in zip(keys, self._sheet.columns, strict=True)
            for row in column.rows
            if row.overall_df
        }
        return frame

    def plot(self, *, labels: Mapping[Any, str] | None = None, ax: Any = None) -> Figure:
        """Draw the table as a forest plot, with its counts and a panel for each fit.

        Parameters
        ----------
        labels : dict, optional
            In place of those that the table was made with, which makes it again.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each fit.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if labels is not None:
            if self._relabel is None:
                raise ValueError(
                    "A copy of a table has no fits. Make it again, with labels=."
                )
            return self._relabel(Labels(labels)).plot(ax=ax)
        if self._sheet is None:
            raise ValueError("This table is from qinact 0.2.0. Make it again to plot it.")
        return forest.draw(self._sheet, ax)


def _frame(sheet: Sheet, j: int) -> pd.DataFrame:
    column = sheet.columns[j]
    rows = [row for row in column.rows if not row.is_total]
    frame = pd.DataFrame(rows, columns=Row._fields).rename(columns={"value": "ratio"})
    frame = frame[["variable", "level", *FIGURES]]
    if column.is_difference:
        frame = frame.rename(columns={"ratio": "difference"})
    if sheet.arms is not None:
        for side, arm in zip(("treated", "reference"), column.arms, strict=False):
            frame[f"{side}_subjects"] = [row.by_arm[arm][0] for row in rows]
            frame[f"{side}_events"] = [row.by_arm[arm][1] for row in rows]
        frame["interaction_pvalue"] = [row.overall_pvalue for row in rows]
    return frame


def _table(sheet: Sheet) -> Table:
    stubs, parts = aligned(sheet.columns)
    is_first = [i == 0 or row.term != stubs[i - 1].term for i, row in enumerate(stubs)]
    cells = [
        [
            row.variable if first else ""
            for row, first in zip(stubs, is_first, strict=True)
        ],
        [row.level for row in stubs],
    ]
    header = ["Variable", "Level"]
    joined: list[int] = []
    tests = {}  # for each column of p-values, the rows of its fit
    for column, rows, counts in zip(sheet.columns, parts, sheet.counts(), strict=True):
        first = len(header)
        header += [name for name, _ in counts]
        cells += [texts for _, texts in counts]
        header.append(f"{column.heading}\n({level_percent(sheet.alpha)} CI)")
        cells.append(effect_texts(rows, column, sheet))
        if sheet.arms is None:
            tests[len(header)] = rows
            header.append("p")
            cells.append([pvalue_cell(row.pvalue) if row else "" for row in rows])
        joined += range(first + 1, len(header))
    if sheet.arms is not None:
        joined.append(len(header))
        header.append("p for\ninteraction")
        cells.append(
            [
                pvalue_cell(row.overall_pvalue) if first else ""
                for row, first in zip(stubs, is_first, strict=True)
            ]
        )
    lines = [list(line) for line in zip(*cells, strict=True)]
    lines = _with_overall_tests(lines, stubs, tests)
    return Table(
        lines, "ll" + "r" * (len(header) - 2), header, sheet.title, joined=joined
    )


def _with_overall_tests(
    lines: list[list[str]], stubs: list[Row], tests: dict[int, list[Row | None]]
) -> list[list[str]]:
    """Add a line below each term that is also tested as a whole."""
    out = []
    overall: dict[int, float] = {}
    for i, line in enumerate(lines):
        out.append(line)
        for j, rows in tests.items():
            if (row := rows[i]) and row.overall_df:
                overall[j] = row.overall_pvalue
        if overall and (i == len(lines) - 1 or stubs[i + 1].term != stubs[i].term):
            out.append([pvalue_cell(overall.get(j, np.nan)) for j in range(len(line))])
            out[-1][1] = "Overall"
            overall = {}
    return out
