"""Columns that the user computed from another, which stay behind when that one is set."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs.formula.terms import terms_of
from qinact.prediction import Design
from qinact.study import Study

# The search reads about this many subjects, and is not made in a design with more columns.
N_ROWS = 1500
MOST_COLUMNS = 80
# One number is a curve of another if it has at most two turns, over this many values.
FEWEST_VALUES = 8
MOST_TURNS = 2


def check(study: Study, x: Design, base: Design) -> None:
    """Warn if two designs differ in a column, but not in its square, its product or the like."""
    fitted = study.data.columns["exog"]
    if fitted.shape[1] <= MOST_COLUMNS:
        sample = _sample_of(fitted)
        check_rows(study, fitted, (x[sample] != base[sample]).any(axis=0))


def check_rows(study: Study, fitted: Array, is_moved: Array) -> None:
    """Do the same, from some rows of the design and a mask of the columns that differ."""
    if fitted.shape[1] > MOST_COLUMNS or not len(fitted):
        return
    sample = fitted[_sample_of(fitted)]
    # A column that is nearly constant could pass for a function of anything.
    is_rich = (sample != np.median(sample, axis=0)).sum(axis=0) >= 3 * FEWEST_VALUES
    for term in terms_of(study.design):  # the formula's own products keep in step
        is_rich[term.columns] &= len(term.factors) == 1
    held = np.flatnonzero(~is_moved & is_rich)
    names = study.about.exog_names
    for j in np.flatnonzero(is_moved & is_rich):
        if found := sorted(set(_tied_to(sample[:, j], sample[:, held]))):
            warn(
                "derived column",
                names[j],
                f"{listing(names[held[i]] for i in found)} seems to be computed from {names[j]!r}, "
                "or the reverse, but is held fixed while that changes. So the comparison is with "
                "subjects who cannot exist. Write both in the formula, from one column, as in "
                "age + I(age**2) or arm * age.",
            )
            return


def _sample_of(x: Array) -> slice:
    return np.s_[:: len(x) // N_ROWS + 1]


def _tied_to(a: Array, others: Array) -> Iterator[int]:
    """Yield the columns that are a curve of a, or its product with another of them."""
    a = (a - a.mean()) / a.std()
    others = (others - others.mean(axis=0)) / others.std(axis=0)
    for i, c in enumerate(others.T):
        if _is_curve(a, c) or _is_curve(c, a):
            yield i
        terms = np.column_stack([np.ones(len(a)), a, c, a * c])
        left = others - terms @ np.linalg.lstsq(terms, others, rcond=None)[0]
        yield from (int(j) for j in np.flatnonzero(left.std(axis=0) < 1e-5) if j != i)


def _is_curve(x: Array, y: Array) -> bool:
    order = np.argsort(x)
    is_new, steps = np.diff(x[order]) > 0, np.diff(y[order])
    if is_new.sum() < FEWEST_VALUES or steps[~is_new].any():
        return False
    return bool(np.count_nonzero(np.diff(np.sign(steps[steps != 0]))) <= MOST_TURNS)
