"""A design's terms, as a reader thinks of them: variables, levels and splines."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.estimation.linalg import Array
from qinact.exceptions import listing, suggestion
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.design import FormulaDesign
from qinact.inputs.expressions import bare_name, called, names_in, tree

INTERCEPTS = ("Intercept", "const")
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


def terms_of(design: ArrayDesign | FormulaDesign) -> list[Term]:
    """List the terms that have a coefficient, the intercept included."""
    columns = design.term_columns()
    if isinstance(design, ArrayDesign):
        return [Term(n, own, [n], [n], [n], False) for n, own in columns.items()]
    out = []
    for term, subterms in design.info.term_codings.items():
        if (name := term.name()) not in columns:
            continue
        infos, codes = (
            [design.info.factor_infos[f] for f in term.factors],
            [f.code for f in term.factors],
        )
        variables = variables_in(design, codes)
        is_basis = any((info.num_columns or 1) > 1 for info in infos)
        found = Term(
            name, columns[name], codes, list(map(title_of, codes)), variables, is_basis
        )
        if len(infos) == 1 and infos[0].categories and len(subterms) == 1:
            names = design.info.column_names[design.info.term_slices[term]]
            coding = subterms[0].contrast_matrices[term.factors[0]].matrix
            kept = [each not in design.dropped for each in names]
            found = found._replace(levels=infos[0].categories, coding=coding[:, kept])
        out.append(found)
    return out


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
    terms, wanted = terms_of(design), "".join(str(name).split())
    found = [term for term in terms if "".join(term.name.split()) == wanted]
    found = found or [term for term in terms if name in term.variables]
    if len(found) > 1:
        raise ValueError(
            f"{name!r} is in several terms: {listing(t.name for t in found)}. Name one."
        )
    if not found:
        known = list(dict.fromkeys([*(term.name for term in terms), *design.names]))
        hint = suggestion(name, known) or f" The names are {listing(known, 12)}."
        raise ValueError(f"There is no coefficient or term {name!r}.{hint}")
    return found[0].columns


def level_codes(
    design: ArrayDesign | FormulaDesign, term: Term, x: Array, frame: pd.DataFrame | None
) -> Array | None:
    """Return each subject's level of a factor or of a 0/1 column, or None for other terms."""
    if term.levels and isinstance(design, FormulaDesign) and frame is not None:
        ((factor, info),) = (
            item for item in design.info.factor_infos.items() if item[0].code == term.name
        )
        if not design.unavailable:
            values = factor.raw(info.state, frame.reset_index(drop=True))
            return np.asarray(
                pd.Index(term.levels, dtype=object).get_indexer(values.astype(object))
            )
    if len(term.columns) == 1 and len(term.factors) == 1 and not term.levels:
        values = x[:, term.columns[0]]
        if ((values == 0) | (values == 1)).all() and np.ptp(values):
            return values.astype(int)
    return None


def slopes(names: Sequence[str]) -> list[str]:
    """Leave out the intercept, unless it is all there is."""
    return [name for name in names if name not in INTERCEPTS] or list(names)
