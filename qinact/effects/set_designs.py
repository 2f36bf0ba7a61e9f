"""Everyone's rows of the design with some variables set, without building a matrix for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.expressions import columns_in
from qinact.inputs.formula.terms import positions_of_levels, variables_in
from qinact.inputs.frames import with_columns
from qinact.study import Study


@dataclass(frozen=True)
class SetDesign:
    """An (n, k) design, as a sum of products. Designs share the long matrices of theirs."""

    # Each has (n, m) columns, and the (m, k) matrix that puts them in their places.
    products: Sequence[tuple[Array, Array]]

    __array_ufunc__ = None  # so that an array on the left of @ leaves the product to this

    def __matmul__(self, params: Array) -> Array:
        return np.asarray(sum(x @ (places @ params) for x, places in self.products))

    def __rmatmul__(self, weights: Array) -> Array:
        return np.asarray(sum(weights @ x @ places for x, places in self.products))

    def __getitem__(self, rows: Array | slice) -> Array:
        return np.asarray(sum(x[rows] @ places for x, places in self.products))


def with_values(study: Study, values: Mapping[str, Any]) -> SetDesign:
    """Return the design with new values in some columns of the data."""
    frame = with_columns(study.covariates(), values)
    design = study.design
    if isinstance(design, ArrayDesign):
        names = list(values)
        moved = frame[names].to_numpy(float)
    else:
        reading = design.reading(values)
        names = reading.names
        moved = reading.matrix(frame, values)[0]
    places = np.eye(len(design.names))[[design.names.index(name) for name in names]]
    return SetDesign([_others(study, names), (moved, places)])


class _Shared(NamedTuple):
    """Some subjects' columns, of which those of the design are multiples at every setting."""

    x: Array
    sources: (
        Array  # for each column of the design, the one of these that it is a multiple of
    )
    multiples: Array  # (settings, k)

    @classmethod
    def empty(cls, x: Array, shape: tuple[int, int]) -> _Shared:
        return cls(x, np.zeros(shape[1], int), np.zeros(shape))

    def at(self, setting: int) -> tuple[Array, Array]:
        is_source = np.arange(self.x.shape[1])[:, None] == self.sources
        return self.x, is_source * self.multiples[setting]


class AtLevels:
    """The designs in which everyone has one row of ``settings`` in its columns.

    A column of the design is a product of factors. Some depend only on the setting, and the
    rest only on the subject, so their product is found just once.
    """

    def __init__(self, study: Study, settings: pd.DataFrame) -> None:
        self._study = study
        self._settings = settings
        design, names = study.design, list(settings)
        self._shared: list[_Shared] = []
        if isinstance(design, ArrayDesign):
            ones, shape = (
                np.ones((study.about.nobs, 1)),
                (len(settings), len(design.names)),
            )
            self._shared = [_Shared.empty(ones, shape)]
            self._shared[0].multiples[:, list(map(design.names.index, names))] = settings
        else:
            reading = design.reading(names)
            read = (variables_in(design, [f.code]) for f in reading.info.factor_infos)
            if all(len(set(np.isin(each, names))) < 2 for each in read):
                self._shared = _factored(design, reading, settings, study.covariates())
            names = reading.names
        self._others = _others(study, names)

    def __getitem__(self, level: int) -> SetDesign:
        if self._shared:
            return SetDesign([self._others, *(each.at(level) for each in self._shared)])
        # One factor reads both kinds of variable, as I(arm * age) does.
        rows = np.full(self._study.about.nobs, level)
        values = {name: each.array.take(rows) for name, each in self._settings.items()}
        return with_values(self._study, values)


def _factored(
    design: FormulaDesign,
    reading: FormulaDesign,
    settings: pd.DataFrame,
    covariates: pd.DataFrame,
) -> list[_Shared]:
    """Split the terms of ``reading``. Those whose other factors are the same share columns."""
    reading.check_applies(list(settings))
    reading.check_unchanged(covariates)
    shape = len(settings), len(design.info.column_names)
    shared: dict[tuple[Any, ...], _Shared] = {}
    for term, subterms in reading.info.term_codings.items():
        stop = design.info.term_slices[term].start
        for subterm in subterms:
            span = slice(stop, stop + subterm.num_columns)
            stop = span.stop
            widths = {f: _width(design, subterm, f) for f in subterm.factors}
            free = [f for f in widths if not columns_in(f.code, settings)]
            key = tuple((factor, widths[factor]) for factor in free)
            if key not in shared:
                columns = [_columns(design, subterm, f, covariates) for f in free]
                x = reduce(_products, columns or [np.ones((len(covariates), 1))])
                shared[key] = _Shared.empty(x, shape)
            _, sources, multiples = shared[key]
            multiples[:, span] = 1
            # In patsy's order of columns, the first factor changes fastest.
            rest = np.arange(subterm.num_columns)
            for factor, width in widths.items():
                rest, picked = np.divmod(rest, width)
                if factor in free:
                    sources[span] = sources[span] * width + picked
                else:
                    multiples[:, span] *= _columns(design, subterm, factor, settings)[
                        :, picked
                    ]
    kept = np.isin(design.info.column_names, design.names)
    return [_Shared(x, at[kept], by[:, kept]) for x, at, by in shared.values()]


def _width(design: FormulaDesign, subterm: Any, factor: Any) -> int:
    if factor in subterm.contrast_matrices:
        return int(subterm.contrast_matrices[factor].matrix.shape[1])
    return int(design.info.factor_infos[factor].num_columns)


def _columns(
    design: FormulaDesign, subterm: Any, factor: Any, frame: pd.DataFrame
) -> Array:
    """Return a factor's columns, for rows whose values some fitted subject has."""
    info = design.info.factor_infos[factor]
    if not info.categories:
        return info.factor.raw(info.state, frame).astype(float).reshape(len(frame), -1)
    codes = positions_of_levels(info, frame)
    assert (codes >= 0).all()
    return np.asarray(subterm.contrast_matrices[factor].matrix[codes])


def _products(a: Array, b: Array) -> Array:
    """Multiply each column of a by each of b, of which b's change fastest."""
    return np.asarray((a[:, :, None] * b[:, None]).reshape(len(a), -1))


def _others(study: Study, moved: list[str]) -> tuple[Array, Array]:
    """Return the product that gives the fitted columns, but for the named ones."""
    is_moved = np.isin(study.design.names, moved)
    x, places = study.data.columns["exog"], np.diag(1.0 * ~is_moved)
    if is_moved.mean() < 0.5:  # a copy would save little time, and cost much memory
        return x, places
    return x[:, ~is_moved], places[~is_moved]
