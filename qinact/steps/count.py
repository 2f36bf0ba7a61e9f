"""The subjects and events in each level, which are counted when the fit is made."""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import Array
from qinact.inputs.formula.dummies import sets_of_dummies
from qinact.inputs.formula.terms import level_codes, terms_of
from qinact.study import Study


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
            if len(term.levels) in (0, 2):
                binary[term.name] = codes == 1
    s = study.subjects
    counted = s.rows[s.in_window(t0)]
    dummies = sets_of_dummies({name: has[counted] for name, has in binary.items()})
    for names in dummies:
        has_some = np.any([binary[name] for name in names], axis=0)
        for name in names:
            counts[name][0] = study.tally(has_some.astype(int), 2, t0, everyone)[0]
    return counts, dummies
