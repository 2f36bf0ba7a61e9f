"""A learnt design as plain state. patsy's own objects cannot be pickled."""

from __future__ import annotations

import sys
from collections import OrderedDict
from dataclasses import replace
from hashlib import sha256
from typing import Any

import pandas as pd
import patsy

from qinact.common.linalg import Array
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula import probes
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.expressions import environment, names_in
from qinact.inputs.formula.factors import Factor, same_values
from qinact.inputs.formula.parsing import factor_codes
from qinact.inputs.formula.patsy_internals import is_patsys, learnt, teach, transforms
from qinact.inputs.formula.probes import Fingerprint
from qinact.persistence.disclosure import may_hold_data
from qinact.persistence.functions import Unavailable
from qinact.persistence.values import encode

NOTHING = Unavailable(dict.fromkeys(["module", "name", "python", "pickle"]))
# Version 2's check of each factor: some rows, and its digest on them.
Samples = dict[str, tuple[pd.DataFrame, str | None]]


def design_state(design: ArrayDesign | FormulaDesign, has_data: bool) -> dict[str, Any]:
    """Describe a design: its terms, levels, contrasts and learnt transforms."""
    if isinstance(design, ArrayDesign):
        return {"names": design.names}
    info = design.info
    used = {name for code in factor_codes(info.terms) for name, _ in names_in(code)}
    state: dict[str, Any] = {
        "formula": design.formula,
        "constants": {name: v for name, v in design.constants.items() if name in used},
        "dtypes": dict(design.dtypes),
        "dropped": design.dropped,
        "unstable": design.unstable,
        "fingerprints": design.fingerprints
        and {code: tuple(each) for code, each in design.fingerprints.items()},
        "references": design.references,
        "unit_sums": design.unit_sums,
        "digests": {},
        "withheld": [name for name in design.unavailable if name not in design.constants],
        "columns": info.column_names,
        "factors": {f.code: _factor_state(each) for f, each in info.factor_infos.items()},
        "terms": [
            (_codes(term.factors), [_subterm_state(subterm) for subterm in subterms])
            for term, subterms in info.term_codings.items()
        ],
    }
    if not has_data:
        _withhold(state, info)
    return state


def _withhold(state: dict[str, Any], info: patsy.DesignInfo) -> None:
    """Take out of a state whatever may hold subjects' data."""
    for name, value in state["constants"].items():
        if may_hold_data(value):
            state["constants"][name] = NOTHING
            state["digests"][name] = _digest(value)
    shown = {
        level for each in info.factor_infos.values() for level in each.categories or ()
    }
    for name, dtype in state["dtypes"].items():
        if not isinstance(dtype, str) and may_hold_data(
            [c for c in dtype.categories if c not in shown]
        ):
            state["dtypes"][name] = "O"
            state["fingerprints"] = {}
            state["withheld"].append(f"the categories of {name}")
    for factor, factor_info in info.factor_infos.items():
        theirs = [learnt(t) for t in transforms(factor_info) if not is_patsys(t)]
        if theirs and may_hold_data(theirs):
            state["factors"][factor.code]["transforms"] = []
            state["withheld"].append(f"what {factor.code} learnt")


def _digest(value: Any) -> str | None:
    """Return a digest of a table or list. Code has none that outlives a version of Python."""
    if isinstance(value, dict):
        value = sorted(value.items(), key=str)
    text = repr(encode(sorted(value, key=str) if isinstance(value, set) else value))
    is_portable = "('foreign'" not in text and not isinstance(
        value, pd.Series | pd.DataFrame
    )
    return sha256(text.encode()).hexdigest() if is_portable else None


def design_from_state(
    state: dict[str, Any], frame: pd.DataFrame | None, exog: Array | None
) -> ArrayDesign | FormulaDesign:
    """Undo :func:`design_state`. The data, if there is any, serves only to check it."""
    if "formula" not in state:
        return ArrayDesign(state["names"])
    stored = state["constants"]
    script = vars(sys.modules["__main__"])
    lost = [name for name, value in stored.items() if isinstance(value, Unavailable)]
    digests = state["digests"]
    found = [
        n
        for n in lost
        if n in script and (not digests.get(n) or digests[n] == _digest(script[n]))
    ]
    constants = stored | {name: script[name] for name in found}
    infos = [_factor(code, saved, constants) for code, saved in state["factors"].items()]
    factors = {info.factor.code: info.factor for info in infos}
    codings = OrderedDict(
        (
            patsy.Term(factors[c] for c in codes),
            [_subterm(each, factors) for each in subterms],
        )
        for codes, subterms in state["terms"]
    )
    design = FormulaDesign(
        info=patsy.DesignInfo(state["columns"], {f.factor: f for f in infos}, codings),
        constants=constants,
        unit_sums=state["unit_sums"],
        unavailable=(*(name for name in lost if name not in found), *state["withheld"]),
        fingerprints=state["fingerprints"]
        and {code: Fingerprint(*each) for code, each in state["fingerprints"].items()},
        **{
            k: state[k]
            for k in ("formula", "dtypes", "dropped", "unstable", "references")
        },
    )
    if design.unavailable or design.unstable:
        return design
    doubted = [name for name in found if not digests.get(name)]
    samples = state.get("samples")
    if (
        frame is not None
        and exog is not None
        and (found or samples or design.fingerprints)
    ):
        changed = [] if _rebuilds(design, frame, exog) else found or list(stored)
    elif samples is not None:
        changed = _changed_since_version_2(design, samples, doubted)
    elif design.fingerprints is None:
        return replace(design, unverified=tuple(doubted))
    else:  # the others are checked against their fingerprints at each prediction
        changed = [
            name
            for code in factors
            if code not in design.fingerprints
            for name in design.borrowed(code)
            if name in doubted
        ]
    if changed:  # the stored form is kept, so that saving again loses nothing
        return replace(design, constants=stored, unavailable=tuple(changed))
    return design if samples is None else _with_fingerprints(design, samples)


def _rebuilds(design: FormulaDesign, frame: pd.DataFrame, exog: Array) -> bool:
    try:
        return same_values(design.matrix(frame)[0], exog)
    except ValueError:
        return False


def _changed_since_version_2(
    design: FormulaDesign, samples: Samples, doubted: list[str]
) -> list[str]:
    """List the borrowed names that no longer give the fitted values, or can't be shown to."""
    changed = []
    for factor, info in design.info.factor_infos.items():
        names = design.borrowed(factor.code)
        rows, digest = samples.get(factor.code, (None, None))
        if digest is None:
            changed += [name for name in names if name in doubted]
        elif probes.digest(factor, info.state, rows) != digest:
            changed += [name for name in names if name in doubted] or names
    return changed


def _with_fingerprints(design: FormulaDesign, samples: Samples) -> FormulaDesign:
    """Replace version 2's rows, which could be real ones, so that they aren't saved again."""
    fingerprints = {}
    for factor, info in design.info.factor_infos.items():
        rows, digest = samples.get(factor.code, (None, None))
        if digest and (found := Fingerprint.of(factor, info.state, rows)):
            fingerprints[factor.code] = found
    return replace(design, fingerprints=fingerprints)


def _codes(factors: Any) -> list[str]:
    return [factor.code for factor in factors]


def _factor_state(info: patsy.FactorInfo) -> dict[str, Any]:
    return {
        "runs": info.factor.runs,
        "type": info.type,
        "num_columns": info.num_columns,
        "categories": info.categories,
        "transforms": list(map(learnt, transforms(info))),
    }


def _factor(
    code: str, stored: dict[str, Any], constants: dict[str, Any]
) -> patsy.FactorInfo:
    factor = Factor(code, stored["runs"])
    state: dict[str, Any] = {"levels": stored["categories"]}
    factor.memorize_passes_needed(state, environment(constants))
    info = patsy.FactorInfo(
        factor, stored["type"], state, stored["num_columns"], stored["categories"]
    )
    # Fewer are found only if one is unavailable, and then prediction is refused.
    for transform, values in zip(transforms(info), stored["transforms"], strict=False):
        teach(transform, values)
    return info


def _subterm_state(subterm: patsy.SubtermInfo) -> dict[str, Any]:
    contrasts = subterm.contrast_matrices.items()
    return {
        "factors": _codes(subterm.factors),
        "contrasts": {f.code: (c.matrix, list(c.column_suffixes)) for f, c in contrasts},
        "num_columns": subterm.num_columns,
    }


def _subterm(stored: dict[str, Any], factors: dict[str, Factor]) -> patsy.SubtermInfo:
    contrasts = {
        factors[code]: patsy.ContrastMatrix(*contrast)
        for code, contrast in stored["contrasts"].items()
    }
    return patsy.SubtermInfo(
        [factors[code] for code in stored["factors"]], contrasts, stored["num_columns"]
    )
