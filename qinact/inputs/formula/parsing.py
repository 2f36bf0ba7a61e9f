"""The text of a formula, as patsy's terms and the expressions of its response."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from typing import Any

import patsy

from qinact.exceptions import ArgumentError
from qinact.inputs.arguments import MAX_COLUMNS
from qinact.inputs.formula import patsy_internals
from qinact.inputs.formula.expressions import called, tree
from qinact.inputs.formula.patsy_internals import explained

EXAMPLE = "'Surv(time, status) ~ x'"
SURV_KEYWORDS = {"event": "status", "status": "status", "entry": "entry"}
# The count of terms is an upper bound, since terms may repeat or be taken out. Past
# this, patsy is not asked to expand them.
MOST_TERMS = 20 * MAX_COLUMNS


def parse(formula: object) -> patsy.ModelDesc:
    """Parse a formula into patsy's terms."""
    if not isinstance(formula, str):
        raise ValueError(f"A formula is a string such as {EXAMPLE}, not {formula!r:.60}.")
    with explained():
        desc, count = patsy_internals.expanded(formula, MOST_TERMS)
    if desc is not None:
        count = sum(1 for term in desc.rhs_termlist if term.factors)
    if desc is None or count > MAX_COLUMNS:
        raise ValueError(
            f"The formula has about {count:,} terms, past the limit of {MAX_COLUMNS} columns. "
            "Lower the order of its interactions, or check for dummies made from an ID column."
        )
    return desc


def factor_codes(terms: Iterable[patsy.Term]) -> list[str]:
    """List the distinct expressions in some terms."""
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))


def outcome_codes(formula: str) -> list[str]:
    """List the expressions on the left side of a formula that is known to be valid."""
    return factor_codes(patsy_internals.left_side(formula))


def response(desc: patsy.ModelDesc, given: Iterable[str]) -> dict[str, str]:
    """Return the expressions of the left side, by role. ``given`` are the other roles."""
    codes = factor_codes(desc.lhs_termlist)
    if len(codes) != 1:
        found = " + ".join(codes) or "empty"
        raise ValueError(
            f"The left side of the formula must be one time, as in {EXAMPLE}, but it "
            f"is {found}."
        )
    node = tree(codes[0])
    is_surv = called(node) == "Surv"
    nodes = _surv_arguments(node) if is_surv else {"endog": node}
    if called(time := nodes["endog"]) in ("log", "log1p", "log2", "log10"):
        raise ValueError(
            f"The left side must be the time itself, not {ast.unparse(time)}: the model "
            "takes the log of the time lost. Remove the transformation."
        )
    for role in set(nodes) & set(given):
        raise ValueError(
            f"The {role} is given twice, in Surv() and as {role}=. Keep one."
        )
    if not is_surv and "status" not in given:
        raise ArgumentError(
            f"No status was given. Write Surv({codes[0]}, status) or pass status=. If "
            f"nothing is censored, write Surv({codes[0]})."
        )
    return {role: ast.unparse(each) for role, each in nodes.items()}


def _surv_arguments(call: Any) -> dict[str, ast.expr]:
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    kind = getattr(named.pop("type"), "value", "") if "type" in named else None
    if kind not in (None, "right", "counting", "mstate"):
        raise ValueError(
            f"{ast.unparse(call)} is not supported: only right censoring is. For times that are "
            "rounded to a common step, pass resolution= and rounding=."
        )
    by_name = {
        role: named.pop(key) for key, role in SURV_KEYWORDS.items() if key in named
    }
    by_place = [
        *call.args,
        *(named.pop(key) for key in ("time", "time2") if key in named),
    ]
    size = len(by_place) + len(by_name)
    roles = ["entry", "endog", "status"] if size == 3 else ["endog", "status"]
    nodes = by_name | dict(
        zip((r for r in roles if r not in by_name), by_place, strict=False)
    )
    lacks_status = any(k.arg == "time2" for k in call.keywords) and size < 3
    if named or lacks_status or len(nodes) != size or "endog" not in nodes:
        raise ValueError(
            f"Cannot read {ast.unparse(call)}. Write Surv(time, status) or, for delayed entry "
            "and start-stop rows, Surv(entry, time, status)."
        )
    return nodes
