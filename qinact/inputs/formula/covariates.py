"""What a design's columns are made of: factors and numbers, whatever their coding."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.terms import (
    level_codes,
    positions_of_levels,
    terms_of,
    title_of,
    variables_in,
)


class Covariate(NamedTuple):
    """Each subject's value of one number, or the position of its level."""

    name: str
    values: Array
    levels: tuple[Any, ...] | None = None
    is_joined: bool = False  # it is made of several columns, and its levels say how

    def level_names(self) -> list[str]:
        """Write each level, as in ``arm = 1``."""
        return [self._written(level) for level in self.levels or ()]

    def describe(self, row: int) -> str:
        """Write one subject's value in the same way."""
        value = self.values[row]
        return self._written(self.levels[value] if self.levels else value)

    def _written(self, value: Any) -> str:
        return str(value) if self.is_joined else f"{self.name} = {_text(value)}"


def _text(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def covariates_of(
    design: ArrayDesign | FormulaDesign, x: Array, frame: pd.DataFrame | None
) -> list[Covariate]:
    """List the covariates that vary. A number with two values counts as a factor."""
    if isinstance(design, ArrayDesign) or frame is None:
        found = list(of_columns(design.names, x))
    else:
        found = list(_of_formula(design, x, frame.reset_index(drop=True)))
    return [each for each in found if each.levels is None or len(each.levels) > 1]


def of_columns(names: list[str], x: Array) -> Iterator[Covariate]:
    """Read each column of a matrix as a covariate."""
    for name, column in zip(names, x.T, strict=True):
        yield _number(name, column)


def _number(name: str, values: Array) -> Covariate:
    if len(np.unique(values[:50])) > 2:  # this spares most numbers four slow passes
        return Covariate(name, values)
    low, high = values.min(), values.max()
    is_high = values == high
    if low == high:
        return Covariate(name, np.zeros(len(values), np.int8), (low,))
    if (is_high | (values == low)).all():
        return Covariate(name, is_high.astype(np.int8), (low, high))
    return Covariate(name, values)


def _of_formula(
    design: FormulaDesign, x: Array, frame: pd.DataFrame
) -> Iterator[Covariate]:
    """Yield the factors, then the numbers.

    A term of one column is a number as it stands, as it would be if the user had computed
    it first. Splines, polynomials and interactions are traced back to their variables.
    """
    columns = design.term_columns()
    used = (
        f for term in design.info.terms if term.name() in columns for f in term.factors
    )
    alone = {term.name: term for term in terms_of(design) if term.levels}
    numeric = []
    for factor in dict.fromkeys(used):
        info = design.info.factor_infos[factor]
        if not info.categories:
            numeric.append(factor.code)
        elif factor.code in alone and (
            (codes := level_codes(design, alone[factor.code], x, frame)) is not None
        ):
            yield Covariate(title_of(factor.code), codes, info.categories)
        elif not design.unavailable:
            codes = positions_of_levels(info, frame)
            yield Covariate(title_of(factor.code), codes, info.categories)

    readers = Counter(name for code in numeric for name in variables_in(design, [code]))
    traced: dict[str, None] = {}
    for code in numeric:
        variables = variables_in(design, [code])
        stands_alone = all(readers[name] == 1 for name in variables)
        if stands_alone and len(columns.get(code, [])) == 1:
            yield _number(code, x[:, columns[code][0]])
        else:
            traced |= dict.fromkeys(variables)
    for name in traced:
        column = frame[name]
        if column.dtype.kind in "iuf" and column.notna().all():
            yield _number(name, column.to_numpy())
        else:
            codes, distinct = pd.factorize(column, sort=True, use_na_sentinel=False)
            yield Covariate(name, codes, tuple(distinct) if len(distinct) <= 2 else None)


def crossed_factors(design: ArrayDesign | FormulaDesign) -> list[list[str]]:
    """List the names of the covariates in each of the formula's interactions."""
    if isinstance(design, ArrayDesign):
        return []
    terms = (term for term in design.info.terms if len(term.factors) > 1)
    return [[title_of(factor.code) for factor in term.factors] for term in terms]
