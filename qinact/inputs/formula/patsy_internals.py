"""All that qinact knows of patsy beyond its documented interface.

``tests/inputs/formula/test_patsy_internals.py`` checks each of these facts.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from math import comb
from typing import Any

import patsy
from patsy.categorical import guess_categorical
from patsy.contrasts import code_contrast_matrix
from patsy.parse_formula import ParseNode, parse_formula

from qinact.common.doubts import warn
from qinact.common.linalg import Array

# For each of patsy's transforms, our name for what it learns, and its own attribute. Our names
# are part of the saved format.
_SPLINE = {"knots": "_all_knots", "constraints": "_constraints"}
LEARNT = {
    "BS": {"knots": "_all_knots", "degree": "_degree"},
    "CR": _SPLINE,
    "CC": _SPLINE,
    "TE": {"constraints": "_constraints"},
    "Center": {"total": "_sum", "count": "_count"},
    "Standardize": {
        "mean": "current_mean",
        "squares": "current_M2",
        "count": "current_n",
    },
}
QUOTING = "Write a column name with spaces, dots or symbols as Q('tumour size')."
# The fix for each of patsy's errors, by a phrase in its message.
PATSY_HINTS = {
    "expected levels": "The model can only predict for levels that it saw when fitted.",
    "missing values": "The term is undefined for some rows: change it or leave them out.",
    "outermost knots": "bs() cannot extrapolate. Set its lower_bound and upper_bound.",
    "level not found": "Write the level as the data holds it, in quotes if it is text.",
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


def is_patsys(value: Any) -> bool:
    """Say whether a value is of one of patsy's classes, such as a contrast."""
    return type(value).__module__.startswith("patsy.")


def transforms(info: patsy.FactorInfo) -> list[Any]:
    """List the transforms that a factor calls, such as splines, in order."""
    return list(info.state["transforms"].values())


def learnt(transform: Any) -> dict[str, Any]:
    """Return a transform's knots, centre or scale. One of the user's own gives its attributes."""
    if not is_patsys(transform):
        return vars(transform)
    names = LEARNT[type(transform).__name__]
    return {ours: getattr(transform, theirs) for ours, theirs in names.items()}


def teach(transform: Any, values: dict[str, Any]) -> None:
    """Give a new transform what another has :func:`learnt`."""
    if is_patsys(transform):
        names = LEARNT[type(transform).__name__]
        values = {theirs: values[ours] for ours, theirs in names.items()}
    vars(transform).update(values)


def rebuilt(kind: type, attributes: dict[str, Any]) -> Any:
    """Make one of patsy's objects from its attributes, since they refuse to be copied."""
    value: Any = object.__new__(kind)
    vars(value).update(copy.deepcopy(attributes))
    return value


def unboxed(value: Any) -> Any:
    """Take a factor's values out of the box that C() puts them in."""
    return value.data if type(value).__name__ == "_CategoricalBox" else value


def has_levels(value: Any) -> bool:
    """Say whether patsy reads a factor's value as categories."""
    return bool(guess_categorical(value))


def coding(levels: list[Any], contrast: Any) -> Array:
    """Return the matrix that codes some levels beside an intercept."""
    matrix: Array = code_contrast_matrix(False, levels, contrast).matrix
    return matrix


def left_side(formula: str) -> list[patsy.Term]:
    """Return the terms of a formula's left side, without expanding its right."""
    root = parse_formula(formula)
    root.args[-1] = parse_formula("1").args[-1]
    return list(patsy.ModelDesc.from_formula(root).lhs_termlist)


def expanded(formula: str, most: int) -> tuple[patsy.ModelDesc | None, int]:
    """Return a formula's terms, unless it may have over ``most``, and a bound on their number."""
    root = parse_formula(formula)
    root.args[-1] = _shallow(root.args[-1])
    count = _count_terms(root.args[-1], most)
    return patsy.ModelDesc.from_formula(root) if count <= most else None, count


def _shallow(node: ParseNode) -> ParseNode:
    """Regroup a long sum, which patsy would read by recursion, as a balanced one."""
    terms = []
    while node.type == "+" and len(node.args) == 2 and _is_term(node.args[1]):
        terms.append(node.args[1])
        node = node.args[0]
    if node.type in ("+", "-"):
        node.args = [_shallow(each) for each in node.args]
    terms.reverse()
    while len(terms) > 1:
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms = [
            p[0] if len(p) == 1 else ParseNode("+", None, p, p[0].origin) for p in pairs
        ]
    return ParseNode("+", None, [node, *terms], node.origin) if terms else node


def _is_term(node: ParseNode) -> bool:
    return node.type in ("PYTHON_EXPR", ":", "*")


def _count_terms(node: ParseNode, most: int) -> int:
    """Return the most terms that a node can make, and warn of a power of one term."""
    counts = [_count_terms(each, most) for each in node.args]
    if len(counts) < 2:
        return counts[0] if counts else int(node.type == "PYTHON_EXPR")
    left, right = counts
    if node.type == "**" and node.args[1].type == "NUMBER" and left <= most:
        power = node.args[1].token.extra
        if left == 1 and power.isdigit():
            base = node.args[0].origin.relevant_code()
            warn(
                "power of a term",
                (base, power),
                f"In a formula, {base}**{power} crosses {base} with itself, which is just "
                f"{base}. For its power, write I({base}**{power}).",
            )
        order = min(int(power), left, 30) if power.isdigit() else 1
        return sum(comb(left, i + 1) for i in range(order))
    by_type = {":": left * right, "*": left * right + left + right}
    return by_type.get(node.type, left + right)
