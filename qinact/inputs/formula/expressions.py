"""The Python inside a formula: the names that it uses, and its value."""

from __future__ import annotations

import ast
import builtins
import copy
import inspect
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, MappingView
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from qinact.common.doubts import warn
from qinact.exceptions import listing, suggestion
from qinact.inputs import columns, frames, spelling
from qinact.inputs.formula.patsy_internals import QUOTING, is_patsys, rebuilt

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
USUAL_MODULES = {"np": np, "pd": pd}
# The prefix of a function that has the same name as a column.
FUNCTION = "_function_"
RENAMED = {
    FUNCTION + name: value for name, value in (vars(builtins) | PATSY_NAMES).items()
}


@lru_cache(maxsize=2048)
def tree(code: str) -> ast.expr:
    """Parse an expression. The tree is shared, so don't change it."""
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"{code!r:.200} in the formula is not a Python expression. {QUOTING}"
        ) from None


def called(node: ast.AST) -> str | None:
    """Return the name of the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    name = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
    return name and name.removeprefix(FUNCTION)


def bare_name(node: ast.AST) -> str | None:
    """Return the column name, if the expression is nothing more than one."""
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        name = getattr(node.args[0], "value", None)
        return name if isinstance(name, str) else None
    return node.id if isinstance(node, ast.Name) else None


def function_nodes(root: ast.AST) -> list[ast.Name]:
    """List the names that must be functions: those called, contrasts, and np or pd."""
    calls = [node for node in ast.walk(root) if isinstance(node, ast.Call)]
    contrasts = [call.args[1] for call in calls if called(call) == "C" and call.args[1:]]
    nodes = [call.func for call in calls] + [
        n for n in contrasts if bare_name(n) in PATSY_NAMES
    ]
    with_arguments = {call.func for call in calls if call.args}
    for node in ast.walk(root):
        if isinstance(node, ast.Attribute) and bare_name(node.value) in USUAL_MODULES:
            # A column may be named np too, and then np.mean() is its method.
            is_method = hasattr(pd.Series, node.attr) and node not in with_arguments
            if (
                hasattr(USUAL_MODULES[str(bare_name(node.value))], node.attr)
                and not is_method
            ):
                nodes.append(node.value)
    return [node for node in nodes if isinstance(node, ast.Name)]


@lru_cache(maxsize=2048)
def names_in(code: str) -> tuple[tuple[str, bool], ...]:
    """List the names that an expression reads, each with whether it is as a function."""
    nodes = list(ast.walk(tree(code)))
    functions = set(function_nodes(tree(code)))
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {
        n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    }
    uses = ((bare_name(node), node in functions) for node in nodes)
    return tuple(
        dict.fromkeys((n, f) for n, f in uses if n is not None and n not in bound)
    )


def columns_in(code: str, frame: pd.DataFrame) -> list[str]:
    """List the columns that an expression reads."""
    return [
        name for name, is_function in names_in(code) if not is_function and name in frame
    ]


def check_quoted_labels(code: str, frame: pd.DataFrame) -> None:
    """Warn if a column is compared with a label that it holds only in another spelling."""
    for node in ast.walk(tree(code)):
        sides: list[ast.expr] = []
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and called(node) in ("isin", "eq", "ne"):
            sides = [getattr(node.func, "value", node.func), *node.args]
        parts = (part for side in sides for part in getattr(side, "elts", [side]))
        written = [part.value for part in parts if isinstance(part, ast.Constant)]
        has_text = any(isinstance(label, str) for label in written)
        for name in map(bare_name, sides):
            if name in frame and (has_text or frame[name].dtype.kind == "O"):
                _check_spelling(frame[name], written, code)


def _check_spelling(values: pd.Series, written: list[Any], code: str) -> None:
    held = values.dropna().unique().tolist()
    absent = {spelling.essence(label) for label in written if label not in held}
    if alike := [v for v in held if v not in written and spelling.essence(v) in absent]:
        warn(
            "label spelt otherwise",
            (code, values.name),
            f"{code} names a label that column {values.name!r} holds only with another case, "
            "spacing, encoding or type, so those rows do not match it.",
            example=f"It holds {listing(alike)}.",
        )


def wrap(code: str, helpers: Mapping[Any, str]) -> str:
    """Put a call of a helper around some nodes of the code's tree."""
    edits = [(node.col_offset, f"{helper}(") for node, helper in helpers.items()]
    edits = [(node.end_col_offset, ")") for node in helpers] + edits
    return _insert(code, edits)


def unshadowed(code: str, frame: pd.DataFrame) -> str:
    """Rename the functions that a column of the same name would hide."""
    hidden = [node for node in function_nodes(tree(code)) if node.id in frame]
    return _insert(code, [(node.col_offset, FUNCTION) for node in hidden])


def _insert(code: str, edits: list[tuple[int, str]]) -> str:
    # By position, since rewriting the tree would recurse once for each summand.
    text = code.encode()
    for at, added in sorted(edits, key=lambda edit: edit[0], reverse=True):
        text = text[:at] + added.encode() + text[at:]
    return text.decode()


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
        for name, is_called in names_in(code):
            label = find_column(frame, name)
            is_bare = bare_name(tree(code)) == name
            if label in frame.columns and not is_called:
                scope.vectors[name] = frames.column(frame, label, "the formula")
            elif name in caller and _fits(caller[name], is_called, is_bare):
                _capture(name, caller[name], len(frame), scope)
            elif name in USUAL_MODULES:
                scope.constants[name] = USUAL_MODULES[name]
            elif is_bare or not (name in PATSY_NAMES or hasattr(builtins, name)):
                kind = "function" if is_called else "column"
                hint = (
                    suggestion(name, PATSY_NAMES)
                    if is_called
                    else frames.column_hint(name, frame)
                )
                raise ValueError(
                    f"The formula uses {name!r}, but no such {kind} exists.{hint}"
                )
    return scope


def _is_code(value: object) -> bool:
    return callable(value) or inspect.ismodule(value)


def _fits(value: object, is_called: bool, is_bare: bool) -> bool:
    # A local array named C must not hide patsy's C, nor a module pose as a column.
    if is_called:
        return callable(value) or hasattr(value, "code_with_intercept")
    return not (is_bare and _is_code(value))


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
        scope.constants[name] = _copied(value)


def _copied(value: Any) -> Any:
    """Copy a value, so that later edits to it change no prediction."""
    if isinstance(value, MappingView | Iterator):
        value = list(cast(Iterable[Any], value))
    if is_patsys(value):
        return rebuilt(type(value), vars(value))
    try:
        return copy.deepcopy(value)
    except (TypeError, NotImplementedError):
        return value


def _converter(kinds: str, dtype: type) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        is_chosen = getattr(getattr(value, "dtype", None), "kind", "-") in kinds
        return value.astype(dtype) if is_chosen else value

    return convert


# What rewritten code calls. Saved files hold that code, so these never change.
HELPERS = {
    "_count": _converter("b", int),
    "_real": _converter("biu", float),
    "_exact": _converter("biu", object),
}


def environment(constants: Mapping[str, Any]) -> patsy.EvalEnvironment:
    """Return the namespace in which a formula is evaluated."""
    renamed = {FUNCTION + name: value for name, value in constants.items()}
    return patsy.EvalEnvironment(
        [HELPERS, {**constants, **renamed}, PATSY_NAMES, RENAMED]
    )


def evaluate(code: str, frame: pd.DataFrame, constants: Mapping[str, Any]) -> Any:
    """Evaluate one expression on the data."""
    if (name := bare_name(tree(code))) in frame:
        return frame[name]
    try:
        with np.errstate(all="ignore"):  # callers name the term that isn't finite
            return environment(constants).eval(
                unshadowed(code, frame), inner_namespace=frame
            )
    except RecursionError:
        raise
    except Exception as error:
        text = [name for name in columns_in(code, frame) if frame[name].dtype == object]
        hint = (
            f" Column {text[0]!r} {columns.not_numbers(frame[text[0]])}" if text else ""
        )
        raise ValueError(
            f"Cannot evaluate {code} in the formula: {error}.{hint}"
        ) from error
