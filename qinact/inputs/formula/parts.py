"""The factors of a design, and its row for any profile of their values.

A profile gives each factor a level's position, or its numbers. Putting it through the
design needs neither the data nor the user's functions, so it works for any saved fit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.expressions import called, tree
from qinact.inputs.formula.terms import title_of, variables_in


class Part(NamedTuple):
    """One factor of a design: a categorical one, a number, or a basis such as a spline."""

    code: str  # as it is written
    title: str  # the same, less any coding
    variables: list[str]
    levels: tuple[Any, ...] = ()
    baseline: Any = 0.0  # the reference level's position, or the numbers that stand for 0
    identity: str = ""  # what it shares with other codings of itself

    @property
    def is_basis(self) -> bool:
        """Whether it has several columns, which mean nothing one by one."""
        return np.size(self.baseline) > 1

    @property
    def names(self) -> list[str]:
        """What the user may call it."""
        return [self.code, self.title]


def parts_of(design: ArrayDesign | FormulaDesign, has_intercept: bool) -> dict[str, Part]:
    """Describe each factor, by its code."""
    if isinstance(design, ArrayDesign):
        return {name: Part(name, name, [name], identity=name) for name in design.names}
    parts = {}
    for factor, info in design.info.factor_infos.items():
        code = factor.code
        baseline: Any = 0.0
        if info.categories:
            baseline = design.references.get(code, _coded_as_zeros(design, factor))
        elif info.num_columns > 1:
            baseline = np.zeros(info.num_columns)
            sums_to_one = code in (design.unit_sums or [])
            if sums_to_one or (design.unit_sums is None and not has_intercept):
                baseline[0] = 1  # no subject could have only zeros
        title = title_of(code)
        is_recoded = called(tree(code)) in ("C", "Q")
        parts[code] = Part(
            code=code,
            title=title,
            variables=variables_in(design, [code]),
            levels=info.categories or (),
            baseline=baseline,
            identity=title if is_recoded else code,
        )
    return parts


def _coded_as_zeros(design: FormulaDesign, factor: Any) -> int:
    """Return the position of the level that some term codes as zeros, or else of the first."""
    for subterms in design.info.term_codings.values():
        for subterm in subterms:
            if factor in subterm.contrast_matrices:
                is_used = subterm.contrast_matrices[factor].matrix.any(axis=1)
                if not is_used.all():
                    return int(is_used.argmin())
    return 0


class Profiles:
    """Puts profiles through a design. Factors that a profile leaves out are at their baseline."""

    def __init__(
        self, design: ArrayDesign | FormulaDesign, parts: Mapping[str, Part]
    ) -> None:
        self._design = design
        self._parts = parts
        # For each factor, the pieces of the design that read it, and where each begins.
        self._readers: dict[str, dict[int, Any]] = {code: {} for code in parts}
        self._size = len(design.names)
        self._kept: Array | slice = slice(None)
        if isinstance(design, FormulaDesign):
            start = 0
            for subterms in design.info.term_codings.values():
                for subterm in subterms:
                    for factor in subterm.factors:
                        self._readers[factor.code][start] = subterm
                    start += subterm.num_columns
            self._size = start
            self._kept = np.array(
                [n not in design.dropped for n in design.info.column_names]
            )

    def contrast(self, moved: Mapping[str, Any], held: Mapping[str, Any]) -> Array:
        """Return the change in the design's row, as one factor moves from its baseline.

        For two factors it is how much the second's move alters that change, and so on.
        """
        code, *others = moved
        rest = {name: moved[name] for name in others}
        if rest:
            return self.contrast(rest, {**held, code: moved[code]}) - self.contrast(
                rest, held
            )
        return self.difference({**held, code: moved[code]}, held, [code])

    def difference(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        differing: Sequence[str],
    ) -> Array:
        """Return one profile's row of the design less another's."""
        row = np.zeros(self._size)
        if isinstance(self._design, ArrayDesign):
            for code in differing:
                row[self._design.names.index(code)] = first.get(code, 0) - second.get(
                    code, 0
                )
            return row
        readers = {
            at: each for code in differing for at, each in self._readers[code].items()
        }
        for start, subterm in readers.items():
            change = self._columns(subterm, first) - self._columns(subterm, second)
            row[start : start + len(change)] = change
        return row[self._kept]

    def _columns(self, subterm: Any, profile: Mapping[str, Any]) -> Array:
        vectors = []
        for factor in subterm.factors:
            value = profile.get(factor.code, self._parts[factor.code].baseline)
            if factor in subterm.contrast_matrices:
                value = subterm.contrast_matrices[factor].matrix[value]
            vectors.append(np.atleast_1d(value))
        # In patsy's order of columns, the first factor changes fastest.
        return np.asarray(reduce(np.kron, reversed(vectors)), float)
