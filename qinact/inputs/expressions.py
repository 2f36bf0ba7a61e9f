"""The Python inside a formula: its response, and the names that it uses."""

from __future__ import annotations

import ast
import builtins
import copy
import inspect
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from qinact.exceptions import ArgumentError, suggestion
from qinact.inputs import frames

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
USUAL_MODULES = {"np": np, "pd": pd}
EXAMPLE = "'Surv(time, status) ~ x'"
QUOTING = "Write a column name with spaces, dots or symbols as Q('tumour size')."
# The fix for each of patsy's errors, by a phrase in its message.
PATSY_HINTS = {
    "expected levels": "The model can only predict for levels that it saw when fitted.",
    "missing values": "The term is undefined for some rows: change it or leave them out.",
    "outermost knots": "bs() cannot extrapolate. Set its lower_bound and upper_bound.",
    "tokenizing": QUOTING,
}


@contextmanager
def explained() -> Iterator[None]:
    """Turn patsy's errors into ValueError."""
    try:
        yield
    except patsy.PatsyError as error:
        hints = [hint for sign, hint in PATSY_HINTS.items() if sign in error.message]
        raise ValueError("\n".join([str(error), *hints[:1]])) from error


def parse(formula: object) -> patsy.ModelDesc:
    """Parse a formula into patsy's terms."""
    if not isinstance(formula, str):
        raise ValueError(f"A formula is a string such as {EXAMPLE}, not {formula!r:.60}.")
    try:
        with explained():
            return patsy.ModelDesc.from_formula(formula)
    except RecursionError:
        raise ValueError(
            f"The formula has about {formula.count('+') + 1:,} terms, past the limit that "
            "patsy can read. Check for dummies made from an ID column, or pass arrays."
        ) from None


def factor_codes(terms: Iterable[patsy.Term]) -> list[str]:
    """List the distinct expressions in some terms."""
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))


def _tree(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"{code!r} in the formula is not a Python expression. {QUOTING}"
        ) from None


def _called(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def _quoted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and _called(node) == "Q" and len(node.args) == 1:
        return getattr(node.args[0], "value", None)
    return None


def bare_name(code: str) -> str | None:
    """Return the column name if the expression is nothing more than one."""
    node = _tree(code)
    return node.id if isinstance(node, ast.Name) else _quoted(node)


def response(desc: patsy.ModelDesc, has_status: bool) -> tuple[str, str | None]:
    """Return the expressions of the time and, if the formula has one, the status."""
    codes = factor_codes(desc.lhs_termlist)
    if len(codes) != 1:
        found = " + ".join(codes) or "empty"
        raise ValueError(
            f"The left side of the formula must be one time, as in {EXAMPLE}, but it "
            f"is {found}."
        )
    node = _tree(codes[0])
    is_surv = isinstance(node, ast.Call) and _called(node) == "Surv"
    time, status = _surv_arguments(node) if is_surv else (node, None)
    if _called(time) in ("log", "log1p", "log2", "log10"):
        raise ValueError(
            f"The left side must be the time itself, not {ast.unparse(time)}: the model "
            "takes the log of the time lost. Remove the transformation."
        )
    if status is not None and has_status:
        raise ValueError("The status is given twice, in Surv() and as status=. Keep one.")
    if not is_surv and not has_status:
        raise ArgumentError(
            f"No status was given. Write Surv({codes[0]}, status) or pass status=. If "
            f"nothing is censored, write Surv({codes[0]})."
        )
    return ast.unparse(time), None if status is None else ast.unparse(status)


def _surv_arguments(call: Any) -> tuple[ast.expr, ast.expr | None]:
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    if len(call.args) + len(named) > 2 or "time2" in named:
        raise ValueError(
            f"{ast.unparse(call)} is not supported: start-stop, interval and "
            "left-truncated times need other methods. Give one row a subject, as "
            "Surv(time, status)."
        )
    given = [
        *call.args,
        *(named.pop(k) for k in ("time", "event", "status") if k in named),
    ]
    if named or not given:
        raise ValueError(f"Cannot read {ast.unparse(call)}. Write Surv(time, status).")
    return given[0], given[1] if len(given) == 2 else None


def names_in(code: str) -> dict[str, bool]:
    """Map each name that an expression reads to whether it is called."""
    nodes = list(ast.walk(_tree(code)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    used = {}
    for node in nodes:
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            bound.add(node.id)
        elif isinstance(node, ast.Name):
            used[node.id] = id(node) in called
        elif isinstance(quoted := _quoted(node), str):
            used[quoted] = False
    return {name: is_called for name, is_called in used.items() if name not in bound}


def find_column(frame: pd.DataFrame, name: str) -> Any:
    """Return the label of the column that a name means, or the name itself."""
    if name not in frame.columns:
        for label in frame.columns:  # Python rewrites some accents in identifiers
            if isinstance(label, str) and unicodedata.normalize("NFKC", label) == name:
                return label
    return name


class Scope(NamedTuple):
    """What a formula's names refer to."""

    vectors: dict[str, Any]  # a value for each row
    constants: dict[str, Any]  # functions, modules and copies of other values


def resolve(
    codes: Iterable[str], frame: pd.DataFrame, caller: Mapping[str, Any]
) -> Scope:
    """Look each name up in the data, then among the caller's variables."""
    scope = Scope({}, {})
    for code in codes:
        for name, is_called in names_in(code).items():
            label, is_bare = find_column(frame, name), bare_name(code) == name
            if label in frame.columns and not is_called:
                scope.vectors[name] = frames.column(frame, label, "the formula")
            elif name in caller and _fits(caller[name], is_called, is_bare):
                _capture(name, caller[name], len(frame), scope)
            elif name in USUAL_MODULES:
                scope.constants[name] = USUAL_MODULES[name]
            elif is_bare or not (name in PATSY_NAMES or hasattr(builtins, name)):
                hint = suggestion(name, frame.columns)
                if any(
                    str(c).startswith(name) and not str(c).isidentifier() for c in frame
                ):
                    hint += f" {QUOTING}"
                kind = "function" if is_called else "column"
                raise ValueError(
                    f"The formula uses {name!r}, but no such {kind} exists.{hint}"
                )
    return scope


def _is_code(value: object) -> bool:
    return callable(value) or inspect.ismodule(value)


def _fits(value: object, is_called: bool, is_bare: bool) -> bool:
    # A local array named C must not hide patsy's C, nor a module pose as a column.
    return callable(value) if is_called else not (is_bare and _is_code(value))


def _capture(name: str, value: Any, n_rows: int, scope: Scope) -> None:
    if _is_code(value):
        scope.constants[name] = value
        return
    is_table = frames.has_names(value) and not isinstance(value, Mapping)
    is_sequence = isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))
    has_rows = is_sequence and len(value) == n_rows
    if is_table or (has_rows and np.ndim(value) > 1):
        raise ValueError(
            f"The formula reads the table {name!r} from outside the data, so its rows "
            "cannot be kept in step. Put its columns in the data and name them."
        )
    if has_rows:
        scope.vectors[name] = value
    else:
        scope.constants[name] = copy.deepcopy(value)


def environment(constants: Mapping[str, Any]) -> patsy.EvalEnvironment:
    """Return the namespace in which a formula is evaluated."""
    return patsy.EvalEnvironment([dict(constants), PATSY_NAMES])


def evaluate(code: str, frame: pd.DataFrame, constants: Mapping[str, Any]) -> Any:
    """Evaluate one expression on the data."""
    try:
        with np.errstate(all="ignore"):  # callers name the term that isn't finite
            return environment(constants).eval(code, inner_namespace=frame)
    except Exception as error:
        text = [n for n in names_in(code) if n in frame and frame[n].dtype == object]
        hint = f" Column {text[0]!r} holds text; convert it to numbers." if text else ""
        raise ValueError(
            f"Cannot evaluate {code} in the formula: {error}.{hint}"
        ) from error
