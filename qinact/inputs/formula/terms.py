"""A design's terms, as a reader thinks of them: variables, levels and splines."""

from __future__ import annotations

import ast
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from qinact.common.linalg import Array
from qinact.exceptions import listing, suggestion
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.expressions import bare_name, called, names_in, tree
from qinact.inputs.formula.factors import SPLINES

# These only code the variable that they are given, so a table names the variable.
CODINGS = ("C", "cut", "qcut", "bs", "cr", "cc")


class Term(NamedTuple):
    """One term of a design."""

    name: str
    columns: list[int]
    factors: list[str]  # as they are written
    titles: list[str]  # the same, less any coding
    variables: list[str]
    is_basis: bool  # its coefficients mean nothing one by one, as a spline's
    levels: tuple[Any, ...] = ()  # of a term that is one categorical factor
    coding: Array | None = None  # (levels, columns)

    @property
    def is_spline(self) -> bool:
        """Whether it calls one of patsy's splines."""
        nodes = (node for code in self.factors for node in ast.walk(tree(code)))
        return any(called(node) in (*SPLINES, "te") for node in nodes)


def terms_of(design: ArrayDesign | FormulaDesign) -> list[Term]:
    """List the terms that have a coefficient, the intercept included."""
    columns = design.term_columns()
    if isinstance(design, ArrayDesign):
        return [
            Term(name, [j], [name], [name], [name], False)
            for j, name in enumerate(design.names)
        ]
    terms = []
    for term, subterms in design.info.term_codings.items():
        name = term.name()
        if name not in columns:
            continue
        infos = [design.info.factor_infos[factor] for factor in term.factors]
        codes = [factor.code for factor in term.factors]
        found = Term(
            name=name,
            columns=columns[name],
            factors=codes,
            titles=[title_of(code) for code in codes],
            variables=variables_in(design, codes),
            is_basis=any((info.num_columns or 1) > 1 for info in infos),
        )
        if len(infos) == 1 and infos[0].categories and len(subterms) == 1:
            names = design.info.column_names[design.info.term_slices[term]]
            coding = subterms[0].contrast_matrices[term.factors[0]].matrix
            kept = [each not in design.dropped for each in names]
            found = found._replace(levels=infos[0].categories, coding=coding[:, kept])
        terms.append(found)
    return terms


def variables_in(design: FormulaDesign, codes: list[str]) -> list[str]:
    """List the columns of the data that some factors read."""
    read = (n for code in codes for n, is_function in names_in(code) if not is_function)
    return [name for name in dict.fromkeys(read) if name in design.dtypes]


def title_of(code: str) -> str:
    """Return a factor as it is written, less any coding."""
    node = tree(code)
    if isinstance(node, ast.Call) and called(node) in CODINGS and node.args:
        return bare_name(node.args[0]) or ast.unparse(node.args[0])
    return bare_name(node) or code


def positions(design: ArrayDesign | FormulaDesign, name: Any) -> list[int]:
    """Find a coefficient, a whole term, or the one term that a variable is in."""
    if name in design.names:
        return [design.names.index(name)]
    terms = terms_of(design)
    wanted = "".join(str(name).split())
    found = [term for term in terms if "".join(term.name.split()) == wanted]
    found = found or [term for term in terms if name in term.variables]
    if len(found) > 1:
        raise ValueError(
            f"{name!r} is in several terms: {listing(t.name for t in found)}. Name one."
        )
    if not found:
        known = list(dict.fromkeys([*(term.name for term in terms), *design.names]))
        hint = f"{suggestion(name, known)} The names are {listing(known, 12)}."
        raise ValueError(f"There is no coefficient or term {name!r}.{hint}")
    return found[0].columns


def level_codes(
    design: ArrayDesign | FormulaDesign, term: Term, x: Array, frame: pd.DataFrame | None
) -> Array | None:
    """Return each subject's level of a factor or of a 0/1 column, or None for other terms."""
    if (
        term.coding is not None
        and (found := _coded_as(term.coding, x, term.columns)) is not None
    ):
        return found
    if term.levels:
        if isinstance(design, ArrayDesign) or frame is None or design.unavailable:
            return None
        info = design.factor_info(term.name)
        try:
            codes = positions_of_levels(info, frame.reset_index(drop=True))
        except patsy.PatsyError:  # a function of the user's no longer works
            return None
        return codes if (codes >= 0).all() else None
    if len(term.columns) == 1 and len(term.factors) == 1:
        values = x[:, term.columns[0]]
        if _is_binary(values[:100]) and _is_binary(values) and np.ptp(values):
            return values.astype(int)
    return None


def _coded_as(coding: Array, x: Array, columns: list[int]) -> Array | None:
    """Read levels back from the design, which no later change to a function can alter."""
    mixture = np.zeros(x.shape[1])
    mixture[columns] = np.exp(np.sin(np.arange(len(columns)) + 1.0))
    keys = coding @ mixture[columns]
    order = np.argsort(keys)
    if np.diff(keys[order]).min(initial=1) < 1e-9:  # drop_cols has merged some levels
        return None
    between = (keys[order][1:] + keys[order][:-1]) / 2
    return np.asarray(order[between.searchsorted(x @ mixture)])


def _is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def positions_of_levels(info: patsy.FactorInfo, frame: pd.DataFrame) -> Array:
    """Return each row's position among a factor's levels, or -1 if it has none of them."""
    levels = pd.Index(info.categories, dtype=object, tupleize_cols=False)
    which, distinct = pd.factorize(
        info.factor.raw(info.state, frame), use_na_sentinel=False
    )
    found = levels.get_indexer(pd.Index(distinct, dtype=object, tupleize_cols=False))
    return np.asarray(found[which])
