"""The subjects and events in each level, which are counted when the fit is made."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from qinact.inputs.formula.terms import level_codes, terms_of
from qinact.linalg import Array, pieces
from qinact.study import Study

# Two 0/1 columns are dummies of one factor if nobody has both, and this many would by chance.
EXPECTED_WITH_BOTH = 3


def level_counts(
    study: Study, t0: float, everyone: bool = False
) -> tuple[dict[str, Array], list[list[str]]]:
    """Count the subjects and events in each term's levels. Also list the sets of dummies.

    A dummy's level 0 holds only those who have none of its set, as its ratio is against them.
    """
    counts = {}
    binary = {}
    for term in terms_of(study.design):
        codes = level_codes(study.design, term, study.data.columns["exog"], study.frame)
        if codes is not None:
            counts[term.name] = study.tally(codes, len(term.levels) or 2, t0, everyone)
            if term.levels in ((), (False, True)):
                binary[term.name] = codes == 1
    dummies = _sets_of_dummies(binary)
    for names in dummies:
        has_some = np.any([binary[name] for name in names], axis=0)
        for name in names:
            counts[name][0] = study.tally(has_some.astype(int), 2, t0, everyone)[0]
    return counts, dummies


def _sets_of_dummies(binary: dict[str, Array]) -> list[list[str]]:
    if len(binary) < 2:
        return []
    x = np.array(list(binary.values())).T
    both = np.zeros((len(binary), len(binary)))
    for rows in pieces(x):
        block = x[rows].astype(np.float32)
        both += block.T @ block
    sizes = np.diag(both)
    is_apart = (both == 0) & (np.outer(sizes, sizes) >= EXPECTED_WITH_BOTH * len(x))
    sets = []
    count, which = connected_components(is_apart)
    for members in (np.flatnonzero(which == j) for j in range(count)):
        overlaps = both[np.ix_(members, members)].sum() > sizes[members].sum()
        if len(members) > 1 and not overlaps and sizes[members].sum() < len(x):
            sets.append([list(binary)[j] for j in members])
    return sets
