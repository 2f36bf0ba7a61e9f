"""Missing values, followed through the expressions of a formula.

A row goes if a value was invented from a missing one, as ``x > 0`` invents False. An
expression that deals with the gap, as ``x.fillna(0)`` does, keeps the row.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.inputs import columns
from qinact.inputs.formula.expressions import (
    bare_name,
    called,
    columns_in,
    evaluate,
    tree,
)
from qinact.inputs.missing import Gaps, merge, of_columns

# Functions that take the first of their arguments that is there.
FILLS = ("fillna", "combine_first")
# Other functions whose value at a missing argument is meant.
AWARE = re.compile(
    r"(is|not)(na|null)|isna[nt]|isfinite|nan\w+|fm(in|ax)|[fb]fill|interpolate"
)
# Any method is, if an argument is a missing value or says what to do with one.
MISSING_VALUES = ("nan", "NA", "NaT")
MISSING_KEYWORDS = ("fill_value", "na", "na_value")
RECODINGS = ("replace", "map", "isin")
CHOICES = ("where", "mask", "select")
LIBRARIES = ("np", "numpy", "pd", "pandas")


def gaps_in(
    codes: Iterable[str],
    frame: pd.DataFrame,
    constants: Mapping[str, Any],
    may_be_blank: bool = False,
) -> Gaps:
    """Return the gaps of some expressions. With ``may_be_blank``, NaN is a value."""
    found = []
    for code in codes:
        names = columns_in(code, frame)
        gaps = merge(of_columns(frame[name]) for name in names)
        nodes = ast.walk(tree(code))
        if gaps and (may_be_blank or any(_is_special(n, constants) for n in nodes)):
            plain = pd.DataFrame({name: columns.plain(frame[name]) for name in names})
            tracer = _Tracer(gaps, plain, constants)
            rows = (tracer.invented if may_be_blank else tracer.unknown)(tree(code))
            gaps = {
                name: mask & rows for name, mask in gaps.items() if np.any(mask & rows)
            }
        found.append(gaps)
    return merge(found)


def _is_aware(node: ast.Call, constants: Mapping[str, Any]) -> bool:
    """Say whether a call deals with missing values. Labels and names of columns don't count."""
    name = called(node) or ""
    if not isinstance(node.func, ast.Attribute):
        theirs = (getattr(library, name, None) for library in (np, pd))
        is_theirs = name in constants and any(constants[name] is f for f in theirs)
        return is_theirs and bool(AWARE.fullmatch(name))
    if AWARE.fullmatch(name) or any(k.arg in MISSING_KEYWORDS for k in node.keywords):
        return True
    parts = (part for each in [*node.args, *node.keywords] for part in ast.walk(each))
    return any(_is_missing_value(part, constants, name in RECODINGS) for part in parts)


def _is_missing_value(
    node: ast.AST, constants: Mapping[str, Any], none_counts: bool
) -> bool:
    if isinstance(node, ast.Constant):
        return none_counts and node.value is None
    if isinstance(node, ast.Attribute):
        return node.attr in MISSING_VALUES
    if isinstance(node, ast.Name):
        value = constants.get(node.id, 0)
        return value is not None and pd.isna(value) is True
    return isinstance(node, ast.Call) and ast.unparse(node).lower() == "float('nan')"


def _is_special(node: ast.AST, constants: Mapping[str, Any]) -> bool:
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.BitAnd | ast.BitOr)
    name = called(node) or ""
    is_own = isinstance(node.func, ast.Name) and constants.get(name) is not getattr(
        np, name, 0
    )
    return (name in FILLS + CHOICES and not is_own) or _is_aware(node, constants)


class _Tracer:
    """Follows missing values through an expression."""

    def __init__(
        self, gaps: Gaps, frame: pd.DataFrame, constants: Mapping[str, Any]
    ) -> None:
        self._gaps = gaps
        self._frame = frame
        self._constants = constants
        self._known: dict[ast.AST, Any] = {}

    def _value(self, node: ast.AST) -> Any:
        return evaluate(ast.unparse(node), self._frame, self._constants)

    def unknown(self, node: ast.AST) -> Any:
        """Mark the rows where a gap makes the value missing, or invents it."""
        if node not in self._known:
            self._known[node] = self._trace(node)
        return self._known[node]

    def _trace(self, node: ast.AST) -> Any:
        if (name := bare_name(node)) is not None:
            return self._gaps.get(name, np.False_)
        parts = [self.unknown(child) for child in ast.iter_child_nodes(node)]
        touched = _any(parts)
        if not touched.any():
            return np.False_
        try:
            return self._refine(node, touched)
        except (ValueError, TypeError, IndexError):  # the gaps broke it, so the rows go
            return touched

    def invented(self, node: ast.AST) -> Any:
        """Mark the rows that have a value only because a gap was read as one."""
        unknown = self.unknown(node)
        return unknown & ~self._is_blank(node) if unknown.any() else unknown

    def _is_blank(self, node: ast.AST) -> Any:
        return np.asarray(pd.isna(self._value(node)))

    def _is(self, node: ast.AST, truth: bool) -> Any:
        return ~self.unknown(node) & (np.asarray(self._value(node)).astype(bool) == truth)

    def _refine(self, node: ast.AST, touched: Array) -> Any:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            settles = isinstance(node.op, ast.BitOr)  # False & anything is False
            return (
                touched & ~self._is(node.left, settles) & ~self._is(node.right, settles)
            )
        if not isinstance(node, ast.Call | ast.Subscript):
            return touched
        if isinstance(node, ast.Call) and _is_special(node, self._constants):
            owner = getattr(node.func, "value", None)
            is_function = owner is None or bare_name(owner) in LIBRARIES
            given = [*node.args, *(keyword.value for keyword in node.keywords)]
            if owner is not None and not is_function:
                given.insert(0, owner)
            return self._of_call(node, given, is_function, touched)
        # A scalar, such as a median, belongs to no row.
        return np.False_ if np.isscalar(self._value(node)) else touched

    def _of_call(
        self, node: ast.Call, given: list[Any], is_function: bool, touched: Array
    ) -> Any:
        name = called(node)
        if name in FILLS:
            others = _any(map(self.unknown, given[1:]))
            return np.where(self._is_blank(given[0]), others, self.unknown(given[0]))
        if name not in CHOICES:
            return _any(map(self.invented, given)) | (touched & self._is_blank(node))
        if name == "select":
            tests, choices = (getattr(each, "elts", []) for each in given[:2])
            branches, rest = list(zip(tests, choices, strict=True)), given[2:]
        elif is_function:
            branches, rest = [(given[0], given[1])], given[2:]
        elif name == "where":
            branches, rest = [(given[1], given[0])], given[2:]
        else:
            branches, rest = [(given[1], given[2])], given[:1]
        rows = _any(map(self.unknown, rest)) if branches else touched
        for test, chosen in reversed(branches):
            rows = self.unknown(test) | np.where(
                self._is(test, True), self.unknown(chosen), rows
            )
        return rows


def _any(masks: Iterable[Any]) -> Any:
    total: Any = np.False_
    for mask in masks:
        total = total | mask
    return total
