"""Patterns that an imputer broke: 0/1 columns, sets of dummies, and squares or products.

Averaged rows and subgroups know these by their exact values. The subjects who had nothing
imputed still show them.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from qinact.effects import derived_columns
from qinact.exceptions import listing
from qinact.inputs.formula.dummies import sets_of_dummies
from qinact.inputs.formula.terms import terms_of
from qinact.records import Estimate
from qinact.study import PooledStudy, Study

# A few rows are imputed alike every time, and pass for observed. So dummies may overlap a little.
SLACK = 0.1


def check_derived(study: Study, variables: Collection[str]) -> None:
    """Warn if a pooled fit holds fixed a column that was computed from one of these."""
    if not isinstance(study, PooledStudy):
        return
    is_moved = np.zeros(len(study.about.exog_names), bool)
    for term in terms_of(study.design):
        is_moved[term.columns] = bool(set(term.variables) & set(variables))
    derived_columns.check_rows(study, study.observed_design, is_moved)


def check(study: Study, fit: Estimate, variables: Collection[str]) -> None:
    """Refuse variables whose levels a table would misread, and warn of derived columns."""
    if not isinstance(study, PooledStudy):
        return
    x = study.observed_design
    binary = {}
    moved = set()
    for term in terms_of(study.design):
        if len(term.factors) == len(term.columns) == 1:
            if np.array_equal(np.unique(values := x[:, term.columns[0]]), [0, 1]):
                binary[term.name] = values == 1
            if set(term.variables) & set(variables):
                moved.add(term.name)
    for name in moved:
        is_counted = [name in each.counts for each in fit.members]
        if (name in binary or any(is_counted)) and not all(is_counted):
            raise ValueError(
                f"{name!r} is 0 or 1 where it was observed, but the imputer gave it other values, "
                "so its effect would be read as that of a number. Impute it as a category, or ask "
                f"for compare_average({{{name!r}: 1}}, {{{name!r}: 0}})."
            )
    found = [
        *sets_of_dummies(binary, SLACK),
        *(s for each in fit.members for s in each.dummies),
    ]
    for names in found:
        if moved & set(names) and names not in fit.dummies and _is_imputed(study, names):
            raise ValueError(
                f"{listing(names)} look like the dummies of one factor, but in some imputations a "
                "subject has two of them, so they have no one reference. Impute the factor as one "
                "column, or set all of them in compare_average."
            )
    check_derived(study, variables)


def _is_imputed(study: PooledStudy, names: list[str]) -> bool:
    """Say whether the number who have some terms at once differs between imputations."""
    by_term = study.design.term_columns()
    columns = [by_term[name][0] for name in names]
    blocks = (member.data.columns["exog"][:, columns] for member in study.each)
    return len({(x.T @ x).round(6).tobytes() for x in blocks}) > 1
