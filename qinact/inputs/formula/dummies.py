"""Columns with two values that are together one factor, as the user's own dummies are."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from qinact.common.linalg import Array, pieces, row_key
from qinact.inputs.formula.covariates import Covariate

# Two 0/1 columns look like dummies if nobody has both, and this many would by chance.
EXPECTED_WITH_BOTH = 3
# A level is named by at most this many of its columns.
MOST_NAMED = 4


def as_factors(covariates: list[Covariate], rows: Array) -> list[Covariate]:
    """Join the two-valued covariates that, in some rows, span the same designs as one factor.

    That is so if k of them make just k + 1 patterns, whatever the user meant by them. So what
    is made from the result is the same for every coding of that model.
    """
    others, binary, columns = [], [], []
    for each in covariates:
        codes = np.empty(0, int) if each.levels is None else each.values[rows]
        held = np.flatnonzero(np.bincount(codes + 1))
        if len(held) == 2:
            binary.append(each)
            columns.append(each.values + 1 == held[1])
        else:
            others.append(each)
    if len(binary) < 2:
        return covariates
    x = np.array(columns).T
    both = _with_both(x[rows])
    only = np.diag(both) - both
    cells = [both, only, only.T, len(rows) - both - only - only.T]
    for members in _linked(np.min(cells, axis=0) == 0):
        parts = [binary[j] for j in members]
        factor = _joined(parts, x[:, members], rows) if len(parts) > 1 else None
        others += parts if factor is None else [factor]
    return others


def _joined(parts: list[Covariate], x: Array, rows: Array) -> Covariate | None:
    """Return the factor whose levels are the patterns of x, unless they are too many."""
    keys = row_key(x)
    patterns, first = np.unique(keys[rows], return_index=True)
    if len(patterns) > len(parts) + 1:
        return None
    examples = rows[first]
    levels = []
    for row in examples:
        is_telling = (x[examples] == x[row]).sum(axis=0) == 1
        named = np.flatnonzero(is_telling)[:1] if is_telling.any() else range(len(parts))
        more = ", ..." if len(named) > MOST_NAMED else ""
        levels.append(
            ", ".join(parts[j].describe(row) for j in named[:MOST_NAMED]) + more
        )
    codes = np.where(np.isin(keys, patterns), patterns.searchsorted(keys), -1)
    name = f"({' + '.join(part.name for part in parts)})"
    return Covariate(name, codes, tuple(levels), is_joined=True)


def sets_of_dummies(binary: dict[str, Array], slack: float = 0) -> list[list[str]]:
    """List the sets among named masks, allowing this share of the overlap that chance gives.

    This is a guess at what the user meant, so it may change a table's rows but never a fit.
    """
    if len(binary) < 2:
        return []
    x = np.array(list(binary.values())).T
    both = _with_both(x)
    sizes = np.diag(both)
    by_chance = np.outer(sizes, sizes) / len(x)
    is_rare = (both <= slack * by_chance) | np.eye(len(both), dtype=bool)
    sets = []
    for members in _linked(is_rare & (by_chance >= EXPECTED_WITH_BOTH)):
        overlaps = not is_rare[np.ix_(members, members)].all()
        if len(members) > 1 and not overlaps and sizes[members].sum() < len(x):
            sets.append([list(binary)[j] for j in members])
    return sets


def _with_both(x: Array) -> Array:
    """Count the rows that have each pair of masks."""
    both = np.zeros((x.shape[1], x.shape[1]))
    for rows in pieces(x):
        block = x[rows].astype(np.float32)
        both += block.T @ block
    return both


def _linked(is_linked: Array) -> list[Array]:
    count, which = connected_components(is_linked)
    return [np.flatnonzero(which == j) for j in range(count)]
