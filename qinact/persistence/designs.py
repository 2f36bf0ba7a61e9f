"""A learnt design as plain state. patsy's own objects cannot be pickled."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

import patsy

from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.design import FormulaDesign
from qinact.inputs.expressions import environment, factor_codes, names_in
from qinact.persistence.functions import Unavailable, or_redefined, without_captured_data


def design_state(design: ArrayDesign | FormulaDesign, has_data: bool) -> dict[str, Any]:
    """Describe a design: its terms, levels, contrasts and learnt transforms."""
    if isinstance(design, ArrayDesign):
        return {"names": design.names}
    info = design.info
    used = {name for code in factor_codes(info.terms) for name in names_in(code)}
    constants = {name: value for name, value in design.constants.items() if name in used}
    if not has_data:
        constants = {name: without_captured_data(v) for name, v in constants.items()}
    return {
        "formula": design.formula,
        "constants": constants,
        "dtypes": design.dtypes,
        "dropped": design.dropped,
        "unstable": design.unstable,
        "columns": info.column_names,
        "factors": {f.code: _factor_state(own) for f, own in info.factor_infos.items()},
        "terms": [
            (_codes(term.factors), [_subterm_state(subterm) for subterm in subterms])
            for term, subterms in info.term_codings.items()
        ],
    }


def design_from_state(state: dict[str, Any]) -> ArrayDesign | FormulaDesign:
    """Undo :func:`design_state`, without looking at any data."""
    if "formula" not in state:
        return ArrayDesign(state["names"])
    constants = {name: or_redefined(name, v) for name, v in state["constants"].items()}
    factors = [_factor(code, own, constants) for code, own in state["factors"].items()]
    codings = OrderedDict(
        (patsy.Term(_factors(codes)), [_subterm(subterm) for subterm in subterms])
        for codes, subterms in state["terms"]
    )
    info = patsy.DesignInfo(state["columns"], {f.factor: f for f in factors}, codings)
    return FormulaDesign(
        info=info,
        constants=constants,
        unavailable=tuple(n for n, v in constants.items() if isinstance(v, Unavailable)),
        **{name: state[name] for name in ("formula", "dtypes", "dropped", "unstable")},
    )


def _codes(factors: Any) -> list[str]:
    return [factor.code for factor in factors]


def _factors(codes: list[str]) -> list[patsy.EvalFactor]:
    return [patsy.EvalFactor(code) for code in codes]


def _factor_state(info: patsy.FactorInfo) -> dict[str, Any]:
    return {
        "type": info.type,
        "num_columns": info.num_columns,
        "categories": info.categories,
        "transforms": [vars(each) for each in info.state["transforms"].values()],
    }


def _factor(
    code: str, stored: dict[str, Any], constants: dict[str, Any]
) -> patsy.FactorInfo:
    factor = patsy.EvalFactor(code)
    state: dict[str, Any] = {}
    factor.memorize_passes_needed(state, environment(constants))
    # Fewer are found only if one is unavailable, and then prediction is refused.
    for transform, learnt in zip(
        state["transforms"].values(), stored["transforms"], strict=False
    ):
        vars(transform).update(learnt)
    return patsy.FactorInfo(
        factor, stored["type"], state, stored["num_columns"], stored["categories"]
    )


def _subterm_state(subterm: patsy.SubtermInfo) -> dict[str, Any]:
    contrasts = subterm.contrast_matrices.items()
    return {
        "factors": _codes(subterm.factors),
        "contrasts": {f.code: (c.matrix, list(c.column_suffixes)) for f, c in contrasts},
        "num_columns": subterm.num_columns,
    }


def _subterm(stored: dict[str, Any]) -> patsy.SubtermInfo:
    contrasts = {
        patsy.EvalFactor(code): patsy.ContrastMatrix(*contrast)
        for code, contrast in stored["contrasts"].items()
    }
    return patsy.SubtermInfo(
        _factors(stored["factors"]), contrasts, stored["num_columns"]
    )
