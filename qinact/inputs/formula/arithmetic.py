"""Make an expression compute what it would on real numbers.

NumPy's integers overflow, its booleans add as OR, and ``^`` is not a power.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.inputs.formula.expressions import (
    bare_name,
    evaluate,
    function_nodes,
    tree,
    wrap,
)
from qinact.inputs.formula.patsy_internals import unboxed


def check_operators(code: str, frame: pd.DataFrame, constants: Mapping[str, Any]) -> None:
    """Refuse bitwise operators on anything but true and false, where R means otherwise."""

    def is_logical(node: ast.expr) -> bool:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            node = node.operand
        try:
            value = evaluate(ast.unparse(node), frame, constants)
        except ValueError:
            return True  # the whole expression will say what is wrong
        return isinstance(value, set | dict) or bool(
            pd.Series(np.ravel(value)).dropna().isin([0, 1]).all()
        )

    nodes = [n for n in ast.walk(tree(code)) if isinstance(n, ast.BinOp | ast.UnaryOp)]
    masked = {
        id(n)
        for each in nodes
        if isinstance(each.op, ast.BitAnd)
        for n in ast.iter_child_nodes(each)
    }
    for node in nodes:
        if isinstance(node, ast.UnaryOp):
            if isinstance(node.op, ast.Invert) and id(node) not in masked:
                x = ast.unparse(node.operand)
                if np.asarray(evaluate(x, frame, constants)).dtype.kind == "i":
                    warn(
                        "bitwise not",
                        x,
                        f"~{x} flips the bits of a whole number. For 'not', write {x} == 0.",
                    )
            continue
        if not isinstance(node.op, ast.BitXor | ast.BitOr | ast.BitAnd):
            continue
        sides = (node.left, node.right)
        text = ast.unparse(node)
        has_number = any(type(getattr(side, "value", None)) is int for side in sides)
        are_logical = all(map(is_logical, sides))
        if isinstance(node.op, ast.BitXor) and not are_logical:
            raise ValueError(
                f"In {text}, ^ is Python's bitwise XOR. For a power, use ** inside I(), as in "
                f"I({text.replace(' ^ ', '**')})."
            )
        if isinstance(node.op, ast.BitOr) and (has_number or not are_logical):
            other = ast.unparse(node.right)
            raise ValueError(
                f"In {text}, | is Python's bitwise OR; there are no random effects. Adjust for "
                f"{other} with C({other}), or allow for clusters with groups={other!r}. For "
                "'or', put each comparison in parentheses."
            )
        if not are_logical and not has_number:  # with a number, it reads a bit flag
            warn(
                "bitwise and",
                text,
                f"In {text}, & is bitwise. For 'and', compare each side: (a > 0) & (b > 0).",
            )


def as_real(
    code: str, frame: pd.DataFrame, constants: Mapping[str, Any]
) -> tuple[str, Any]:
    """Return the code that gives an expression its value on real numbers, and that value.

    A factor's code changes only if its groups would, since its levels name coefficients.
    """
    nodes = list(ast.walk(tree(code)))
    functions = set(function_nodes(tree(code)))
    kinds = {
        node: frame[name].dtype.kind
        for node in nodes
        if node not in functions and (name := bare_name(node)) in frame
    }
    sums = [
        n
        for n in nodes
        if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Add | ast.Sub)
    ]
    counts = {side: "_count" for node in sums for side in (node.left, node.right)}
    for node in sums:
        counts.pop(node, None)

    def widened(which: str, helper: str = "_real") -> str:
        return wrap(
            code, counts | {n: helper for n, kind in kinds.items() if kind in which}
        )

    codes = list(dict.fromkeys([code, widened(""), widened("i"), widened("ib")]))
    run = _remembering(lambda each: evaluate(each, frame, constants))
    real = next((each for each in reversed(codes) if run(each) is not None), None)
    if real is None:
        return code, evaluate(code, frame, constants)  # which raises
    as_written = run(code)
    is_right = _agree(as_written, run(real))
    # Floats differ for good reasons too, as in year.astype(str). Python's integers decide.
    if not is_right and _agree(as_written, run(widened("ib", "_exact"))):
        return code, as_written
    is_number = np.asarray(as_written).dtype.kind in "if" and not hasattr(
        as_written, "cat"
    )
    if is_number and is_right and _agree(as_written, run(widened("i"))):
        return widened("i"), run(widened("i"))  # new data might overflow
    chosen = next(each for each in codes if _agree(run(each), run(real)))
    return chosen, run(chosen)


def _remembering(function: Callable[[str], Any]) -> Callable[[str], Any]:
    known: dict[str, Any] = {}

    def run(code: str) -> Any:
        if code not in known:
            try:
                known[code] = function(code)
            except ValueError:
                known[code] = None
        return known[code]

    return run


def _agree(a: Any, b: Any) -> bool:
    """Say whether two values are the same numbers, or else make the same groups."""
    if a is None or b is None or a is b:
        return a is b and a is not None
    a, b = np.asarray(unboxed(a)), np.asarray(unboxed(b))
    if a.shape != b.shape:
        return False
    if a.dtype.kind in "bif":
        try:
            return bool(np.allclose(a, b.astype(float), 1e-9, 0, equal_nan=True))
        except (ValueError, TypeError, OverflowError):
            return False
    return bool(np.array_equal(pd.factorize(a.ravel())[0], pd.factorize(b.ravel())[0]))
