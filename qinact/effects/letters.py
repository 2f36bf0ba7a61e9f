"""Which rows of a table of effects a doubt bears on, for the letters of brief notes."""

from __future__ import annotations

from typing import Any

from qinact.common.doubts import Doubt
from qinact.effects.rows import Row, RowKind
from qinact.inputs.formula.terms import terms_of
from qinact.reporting.cautions import OF_JOINT_TESTS, Cautions
from qinact.study import Study


def lettered(
    rows: list[Row],
    cautions: Cautions,
    doubts: list[Doubt],
    study: Study,
    variables: list[str],
) -> list[Row]:
    """Give some rows the letters of their doubts. They are about some variables of a study."""
    terms = (t for t in terms_of(study.design) if set(variables) & set(t.variables))
    columns = [j for term in terms for j in term.columns]
    names = study.design.names
    return [
        _lettered(row, cautions, doubts, [names[j] for j in row.columns or columns])
        for row in rows
    ]


def _lettered(
    row: Row, cautions: Cautions, doubts: list[Doubt], coefficients: list[str]
) -> Row:
    if row.kind is not RowKind.JOINT:
        of_tests = [doubt for doubt in doubts if doubt.code in OF_JOINT_TESTS]
        doubts = [doubt for doubt in doubts if doubt.code not in OF_JOINT_TESTS]
        if row.overall_df:
            row = row._replace(overall_letters=cautions.marks(of_tests, ()))
        if row.kind is not RowKind.EFFECT:
            return row
    places: list[Any] = list(coefficients)
    if row.levels:  # which no coding can change, so they come before the coefficients
        doubts = [
            doubt._replace(places=cells_of(doubt) or doubt.places) for doubt in doubts
        ]
        places += [
            cell for doubt in doubts for cell in cells_of(doubt) if _is_in(row, cell)
        ]
    return row._replace(letters=cautions.marks(doubts, places))


def cells_of(doubt: Doubt) -> tuple[Any, ...]:
    """Return those of a doubt's places that are cells of factors, and not coefficients."""
    return tuple(place for place in doubt.places if isinstance(place, tuple))


def _is_in(row: Row, cell: tuple[tuple[str, str], ...]) -> bool:
    """Say whether a row has a cell's level of every factor that they share, if they share any."""
    factors = {name for name, _ in row.levels}
    shared = [pair for pair in cell if pair[0] in factors]
    return bool(shared) and all(pair in row.levels for pair in shared)
