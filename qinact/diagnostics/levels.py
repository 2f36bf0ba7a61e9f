"""The doubt about a level in which too few subjects have the event, or are free of it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.diagnostics.reliability import FEW_EVENTS
from qinact.exceptions import listing
from qinact.inputs.formula.covariates import Covariate, crossed_factors
from qinact.inputs.formula.terms import Term, terms_of
from qinact.reporting.value_labels import level_text
from qinact.study import Study


class _Rare(NamedTuple):
    """A level or a cell with few subjects."""

    factors: list[Covariate]
    row: int  # of one subject in it

    @property
    def name(self) -> str:
        """Its levels, in words."""
        return " with ".join(factor.describe(self.row) for factor in self.factors)

    def places(self, study: Study, terms: list[Term]) -> Iterator[object]:
        """Yield its pairs of a factor and a level, and the coefficients that compare it."""
        yield tuple(
            (factor.name, level_text((factor.levels or ())[factor.values[self.row]]))
            for factor in self.factors
        )
        names = {factor.name for factor in self.factors}
        for term in terms:
            if names & {*term.factors, *term.titles, *term.variables}:
                values = study.data.columns["exog"][self.row, term.columns]
                has_own = len(term.factors) == 1 and values.any()  # it is no reference
                columns = compress(term.columns, values) if has_own else term.columns
                yield from (study.design.names[j] for j in columns)


def rare(study: Study, rows: Array, t0: float, who: str) -> Iterator[Doubt]:
    """Yield a doubt if some level, or cell of an interaction, has few of these rows."""
    factors = {c.name: c for c in study.design_covariates if c.levels is not None}
    cells = {name: _rare_cells([each], rows) for name, each in factors.items()}
    if not any(cells.values()):
        for names in crossed_factors(study.design):
            if len(crossed := [factors[n] for n in names if n in factors]) > 1:
                cells[":".join(names)] = _rare_cells(crossed, rows)
    if not any(cells.values()):
        cells["dummies"] = _rare_patterns(list(factors.values()), rows)
    if found := {term: rare for term, rare in cells.items() if rare}:
        named = {cell.name: cell for rare in found.values() for cell in rare}
        terms = terms_of(study.design)
        places = (place for cell in named.values() for place in cell.places(study, terms))
        yield Doubt(
            "rare level",
            f"{who}: {list(found)}",
            f"Too few {who} by t0={t0:g} (in effect under {FEW_EVENTS}) have "
            f"{listing(named)}, so the standard errors that compare them are "
            "unreliable. Merge rare levels.",
            t0=t0,
            places=tuple(dict.fromkeys(places)),
        )


def _rare_cells(factors: list[Covariate], rows: Array) -> list[_Rare]:
    cells = np.zeros(len(rows), np.intp)
    for factor in factors:
        cells = cells * (len(factor.levels or ()) + 1) + factor.values[rows] + 1
    counts = np.bincount(cells)
    return [
        _Rare(factors, rows[np.argmax(cells == j)])
        for j in np.flatnonzero(counts)
        if counts[j] < FEW_EVENTS
    ]


def _rare_patterns(factors: list[Covariate], rows: Array) -> list[_Rare]:
    """Find the rare rows of dummies that the user made, such as their reference level."""
    binary = [each for each in factors if len(each.levels or ()) == 2]
    if len(binary) < 2:
        return []

    def dummies(which: Array) -> Array:
        return np.column_stack([np.ones(len(which)), *(c.values[which] for c in binary)])

    x = dummies(rows[:: len(rows) // 500 + 1])
    if (np.linalg.eigvalsh(x.T @ x) >= FEW_EVENTS * x.shape[1]).all():
        return []  # even among these few, no leverage can be high
    x = dummies(rows)
    pull = x @ np.linalg.pinv(x.T @ x, hermitian=True)
    # In a one-way layout, a row's leverage is 1 / the size of its level.
    found = []
    for i in np.flatnonzero(np.einsum("ij,ij->i", pull, x) > 1.001 / FEW_EVENTS):
        moved = np.flatnonzero(np.abs(pull[i, 1:]) > 0.5 / FEW_EVENTS)
        if len(moved):
            found.append(_Rare([binary[j] for j in moved[:4]], rows[i]))
    return found
