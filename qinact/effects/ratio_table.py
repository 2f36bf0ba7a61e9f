"""The table of ratios or differences for a paper."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from qinact.common.doubts import PREFIX
from qinact.effects import forest, sheet_layout
from qinact.effects.rows import (
    Row,
    RowKind,  # noqa: F401 (tables that 0.2.0 pickled name it here)
    Sheet,
)
from qinact.reporting.tables import Summary
from qinact.reporting.user_labels import Labels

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
            [sheet_layout.table(sheet)],
            [*notes, *filter(None, [sheet.method_note]), *sheet.warnings],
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
