"""Models given as a formula: from a frame to the model's variables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qinact.common.linalg import Array
from qinact.inputs import (
    columns,
    frames,
    idioms,
    missing,
    selection,
    spelling,
    start_stop,
    survey_design,
)
from qinact.inputs.arguments import MAX_COLUMNS
from qinact.inputs.arrays import (
    as_spells,
    changing_rows,
    gaps_of,
    keep_all,
    keep_plain,
    take_all,
    variables_of,
)
from qinact.inputs.formula import arithmetic, design, expressions, parsing, tracing
from qinact.inputs.options import FormulaOptions
from qinact.inputs.sample import Source, Variables
from qinact.inputs.status import check_some_event, may_be_blank


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the variables of the code that called this function's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=2).namespace


def read_formula(
    options: FormulaOptions, caller: Mapping[str, Any], *, builds: bool = True
) -> tuple[Variables, design.FormulaDesign, pd.DataFrame]:
    """Return the variables, the design, and a copy of the rows and columns used.

    Unless it ``builds`` the design's matrix, a column of ones stands in for that.
    """
    table = frames.as_frame(options.data)
    try:
        return _read(table, options, caller, builds)
    except RecursionError:
        raise ValueError(
            "The formula is nested too deeply for Python to read, as a sum of thousands of "
            "values is. Compute that expression as a column first."
        ) from None
    except ValueError as error:
        texts = [options.formula, options.censor_formula]
        for text in (text for text in texts if isinstance(text, str)):
            for hint in idioms.for_formula(text, table.columns, caller):
                raise type(error)(hint) from error
        raise


def _read(
    table: pd.DataFrame,
    options: FormulaOptions,
    caller: Mapping[str, Any],
    builds: bool,
) -> tuple[Variables, design.FormulaDesign, pd.DataFrame]:
    extras = options.by_role()
    desc = parsing.parse(options.formula)
    left = parsing.response(desc, extras)
    censor_terms = _censor_terms(options.censor_formula, "censor_exog" in extras)
    codes = {role: [code] for role, code in left.items()}
    codes["exog"] = parsing.factor_codes(desc.rhs_termlist)
    if censor_terms:
        codes["censor_exog"] = parsing.factor_codes(censor_terms)

    subset = options.subset(table) if callable(options.subset) else options.subset
    rows = frames.DataRows(table.index, frames.has_index(options.data), subset)
    vectors, constants = expressions.resolve(chain(*codes.values()), table, caller)
    raw = pd.DataFrame(
        {n: rows.take_vector(v, n) for n, v in vectors.items()}, copy=False
    )
    given = {role: _by_name(values, table, role) for role, values in extras.items()}
    taken = take_all(rows, given)

    def empty_rows() -> Array:
        return np.asarray(table.isna().all(axis=1))

    sampled = survey_design.read_design(rows, taken, given, empty_rows)
    taken |= sampled.codes

    # Before evaluating anything, because NaN > 0 is False and center(NaN) fails.
    blank = may_be_blank(options.censored)
    gaps = gaps_of(taken, options)
    for role, role_codes in codes.items():
        gaps[role] = tracing.gaps_in(
            role_codes, raw, constants, blank and role == "status"
        )
    outcomes = pd.DataFrame(
        {n: raw[n] for n in _read_by(left.values(), raw)}, raw.index, copy=False
    )
    others = {r: v for r, v in taken.items() if r not in selection.COVARIATES}

    def read(kept: Array | slice) -> dict[str, Any]:
        return keep_all(others, kept) | _left_side(
            left, outcomes, kept, constants, options, others
        )

    is_empty: Array | bool = False
    if any(gaps.values()):
        is_empty = empty_rows()[rows.chosen]
    chosen = selection.select(
        read,
        gaps,
        table.index[rows.chosen],
        options,
        ids=taken.get("id"),
        is_single=any(columns.is_single(raw[n]) for n in _read_by([left["endog"]], raw)),
        has_entry="entry" in left or "entry" in taken,
        is_empty=is_empty,
    )
    if chosen.spells is not None and subset is not None:
        left_out = partial(
            _times_of, left["endog"], vectors, constants, rows, chosen.clock.scale.span
        )
        start_stop.warn_of_cuts(
            rows, given["id"], chosen.index, left_out, chosen.clock.start
        )
    names = tuple(name for name in table.columns[:MAX_COLUMNS] if isinstance(name, str))
    source = Source(table.copy(deep=False), rows.chosen, chosen.rows)
    variables = variables_of(taken, chosen, True)._replace(
        columns=names,
        source=source,
        psu_counts=sampled.psu_counts,
        n_rows=None if subset is None else len(table),
    )
    used = keep_plain(raw, chosen.rows)
    fitted, variables.values["exog"] = design.learn(
        options.formula,
        desc.rhs_termlist,
        used,
        constants,
        options.drop_cols,
        builds=builds,
    )
    if not fitted.names:
        raise ValueError("The formula has no terms. For an intercept alone, write ~ 1.")
    if censor_terms:
        every_row = raw[_read_by(codes["censor_exog"], raw)]
        variables = _with_censoring(variables, censor_terms, every_row, used, constants)
    frame = (
        fitted.as_stored(used, variables.values["exog"].to_numpy()) if builds else used
    )
    frame.index = chosen.index.copy(deep=True)
    return variables, fitted, frame


def _times_of(
    code: str,
    vectors: dict[str, Any],
    constants: dict[str, Any],
    rows: frames.DataRows,
    span: pd.Timedelta | None,
    positions: Array,
) -> Array:
    """Evaluate the time on other rows of the data than the chosen ones."""
    others = rows.at(positions)
    names = [name for name, _ in expressions.names_in(code) if name in vectors]
    raw = pd.DataFrame({name: others.take_vector(vectors[name], name) for name in names})
    values = pd.Series(
        expressions.evaluate(code, keep_plain(raw, slice(None)), constants)
    )
    if values.dtype.kind == "m":
        values = values / span
    return np.asarray(values, float)


def _read_by(codes: Iterable[str], frame: pd.DataFrame) -> list[str]:
    return list(
        dict.fromkeys(n for code in codes for n in expressions.columns_in(code, frame))
    )


def _left_side(
    codes: dict[str, str],
    raw: pd.DataFrame,
    rows: Array | slice,
    constants: dict[str, Any],
    options: FormulaOptions,
    given: Mapping[str, Any],
) -> dict[str, pd.Series]:
    """Evaluate the time, and the status and entry if the formula has them, on some rows."""
    used = keep_plain(raw, rows)
    blank = may_be_blank(options.censored)
    values = {
        r: _response(c, used, constants, blank and r == "status")
        for r, c in codes.items()
    }
    if "status" in codes and options.cause is None:
        check_some_event(
            values["status"], (used[n] for n in _read_by([codes["status"]], used))
        )
    for code in codes.values():
        expressions.check_quoted_labels(code, used)
    if "status" not in codes and "status" not in given:
        values["status"] = pd.Series(1, index=used.index, name="status")
    return values


def _with_censoring(
    variables: Variables,
    terms: list[patsy.Term],
    raw: pd.DataFrame,
    used: pd.DataFrame,
    constants: dict[str, Any],
) -> Variables:
    """Add the censoring model's design. With id, it is learnt from every row."""
    if (spells := variables.selection.spells) is not None:
        subject, begin, used = changing_rows(spells, raw)
    learnt, exog = design.learn("", terms, used, constants)
    if patsy.INTERCEPT in terms:
        intercept = learnt.info.term_slices[patsy.INTERCEPT].start
        exog = exog.iloc[:, np.arange(exog.shape[1]) != intercept]
    if spells is not None:
        variables = variables._replace(spells=as_spells(subject, begin, exog.to_numpy()))
        exog = exog[np.diff(subject, prepend=-1) != 0]
    variables.values["censor_exog"] = exog
    return variables


def _censor_terms(censor_formula: str | None, has_exog: bool) -> list[patsy.Term]:
    if censor_formula is None:
        return []
    if has_exog:
        raise ValueError("Pass censor_formula or censor_exog, not both.")
    desc = parsing.parse(censor_formula)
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


def _response(
    code: str, used: pd.DataFrame, constants: dict[str, Any], may_be_blank: bool
) -> pd.Series:
    if (name := expressions.bare_name(expressions.tree(code))) in used:
        return used[name].rename(name)
    arithmetic.check_operators(code, used, constants)
    for read in expressions.columns_in(code, used):
        spelling.check_labels(used[read])
    values = expressions.evaluate(code, used, constants)
    if np.shape(values) != (len(used),):
        raise ValueError(f"{code} on the left side must give one value for each row.")
    values = pd.Series(values).reset_index(drop=True).rename(code)
    if not may_be_blank:
        missing.complete_rows(missing.of_columns(values), len(values), "raise")
    return columns.plain(values)
