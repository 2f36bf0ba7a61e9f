"""Dummies that the user made: 0/1 columns of which nobody has two."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from qinact.common.linalg import Array, pieces

# Two 0/1 columns are dummies of one factor if nobody has both, and this many would by chance.
EXPECTED_WITH_BOTH = 3


def sets_of_dummies(binary: dict[str, Array], slack: float = 0) -> list[list[str]]:
    """List the sets among named masks, allowing this share of the overlap that chance gives."""
    if len(binary) < 2:
        return []
    x = np.array(list(binary.values())).T
    both = np.zeros((len(binary), len(binary)))
    for rows in pieces(x):
        block = x[rows].astype(np.float32)
        both += block.T @ block
    sizes = np.diag(both)
    by_chance = np.outer(sizes, sizes) / len(x)
    is_rare = (both <= slack * by_chance) | np.eye(len(both), dtype=bool)
    is_apart = is_rare & (by_chance >= EXPECTED_WITH_BOTH)
    sets = []
    count, which = connected_components(is_apart)
    for members in (np.flatnonzero(which == j) for j in range(count)):
        overlaps = not is_rare[np.ix_(members, members)].all()
        if len(members) > 1 and not overlaps and sizes[members].sum() < len(x):
            sets.append([list(binary)[j] for j in members])
    return sets
