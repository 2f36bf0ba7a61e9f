"""Models given as a formula: from a frame to the model's variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qinact.inputs import columns, design, expressions, frames
from qinact.inputs.arrays import keep_all, keep_plain, take_all
from qinact.inputs.sample import Variables


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the variables of the code that called this function's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=2).namespace


def read_formula(
    formula: str,
    data: Any,
    extras: dict[str, Any],
    *,
    subset: Any,
    drop_cols: Any,
    censor_formula: str | None,
    missing: str,
    caller: Mapping[str, Any],
) -> tuple[Variables, design.FormulaDesign, pd.DataFrame]:
    """Return the variables, the design, and a copy of the rows and columns used."""
    desc = expressions.parse(formula)
    time_code, status_code = expressions.response(desc, "status" in extras)
    censor_terms = _censor_terms(censor_formula, "censor_exog" in extras)
    codes = [time_code, *filter(None, [status_code])]
    codes += expressions.factor_codes(desc.rhs_termlist + censor_terms)

    table = frames.as_frame(data)
    subset = subset(table) if callable(subset) else subset
    rows = frames.DataRows(table.index, frames.has_index(data), subset)
    scope = expressions.resolve(codes, table, caller)
    used = pd.DataFrame(
        {name: rows.take_vector(values, name) for name, values in scope.vectors.items()},
        copy=False,
    )
    taken = take_all(rows, {r: _by_name(v, table, r) for r, v in extras.items()})

    # Before evaluating anything, because NaN > 0 is False and center(NaN) fails.
    complete = frames.complete_rows([used, *taken.values()], missing)
    used = keep_plain(used, complete)
    taken = keep_all(taken, complete)

    fitted, exog = design.learn(
        formula, desc.rhs_termlist, used, scope.constants, drop_cols
    )
    if not exog.shape[1]:
        raise ValueError("The formula has no terms. For an intercept alone, write ~ 1.")
    if censor_terms:
        censor_exog = design.learn("", censor_terms, used, scope.constants)[1]
        taken["censor_exog"] = censor_exog.drop(columns="Intercept", errors="ignore")
    if status_code is not None:
        taken["status"] = _response(status_code, used, scope.constants)
    taken.setdefault("status", pd.Series(1, index=used.index, name="status"))
    taken = {"endog": _response(time_code, used, scope.constants), "exog": exog, **taken}

    index = table.index[rows.chosen][complete]
    variables = Variables(index, int(np.sum(~complete)), True, taken)
    return variables, fitted, used.set_axis(index.copy(deep=True))


def _censor_terms(censor_formula: str | None, has_exog: bool) -> list[patsy.Term]:
    if censor_formula is None:
        return []
    if has_exog:
        raise ValueError("Pass censor_formula or censor_exog, not both.")
    desc = expressions.parse(censor_formula)
    if desc.lhs_termlist:
        raise ValueError(
            f"censor_formula has no left side: write '~ age + arm', not {censor_formula!r}."
        )
    return list(desc.rhs_termlist)


def _by_name(values: Any, table: pd.DataFrame, role: str) -> Any:
    """Replace a column name, or a list of them, with the columns."""
    if isinstance(values, str):
        return frames.column(table, values, role).rename(values)
    is_text = isinstance(values, list | tuple) and all(isinstance(v, str) for v in values)
    if is_text and len(values) != len(table):
        named = {name: frames.column(table, name, role).array for name in values}
        return pd.DataFrame(named, index=table.index)
    return values


def _response(code: str, used: pd.DataFrame, constants: dict[str, Any]) -> pd.Series:
    name = expressions.bare_name(code)
    if name is None:
        for read in set(expressions.names_in(code)) & set(used.columns):
            columns.check_labels(used[read])
    values = expressions.evaluate(code, used, constants)
    if np.shape(values) != (len(used),):
        raise ValueError(f"{code} on the left side must give one value for each row.")
    values = pd.Series(values).reset_index(drop=True).rename(name or code)
    frames.complete_rows([values], "raise")
    return columns.plain(values)
