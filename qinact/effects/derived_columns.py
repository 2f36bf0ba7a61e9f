"""Columns that are tied to another, and stay behind when that one is set."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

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
# A combination that nobody has is no accident if this many would have it by chance.
CLEARLY_EMPTY = 10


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
    variables: dict[int, frozenset[str]] = {}
    for term in terms_of(study.design):
        is_rich[term.columns] &= len(term.factors) == 1
        variables |= dict.fromkeys(term.columns, frozenset(term.variables))
    names = study.about.exog_names
    for j in np.flatnonzero(is_moved & is_rich).tolist():
        # The formula keeps in step the columns that it makes from one variable.
        held = [
            i
            for i in np.flatnonzero(~is_moved & is_rich).tolist()
            if not variables[i] & variables[j]
        ]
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


def check_exclusive(study: Study, x: Design, base: Design) -> None:
    """Warn if an average is over subjects with two values that nobody has together."""
    fitted = study.data.columns["exog"]
    if fitted.shape[1] > MOST_COLUMNS:
        return
    rows = _sample_of(fitted)
    sample, designs = fitted[rows], np.stack([x[rows], base[rows]])
    is_high = sample == sample.max(axis=0)
    is_binary = (is_high | (sample == sample.min(axis=0))).all(axis=0)
    for term in terms_of(study.design):
        is_binary[term.columns] &= len(term.factors) == len(term.columns) == 1
    is_moved = (designs[0] != designs[1]).any(axis=0)
    is_held = ~is_moved & np.ptp(designs[0], axis=0).astype(bool)
    names = study.about.exog_names
    for j, i in product(
        *(np.flatnonzero(is_binary & each) for each in (is_moved, is_held))
    ):
        counts = np.bincount(2 * is_high[:, j] + is_high[:, i], minlength=4).reshape(2, 2)
        by_chance = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(sample)
        if ((counts == 0) & (by_chance >= CLEARLY_EMPTY)).any():
            warn(
                "exclusive columns",
                names[j],
                f"Nobody has one of the combinations of {names[j]!r} and {names[i]!r}, but the "
                "average sets the first and leaves the second. So it is partly over subjects who "
                "may not exist. If they code one factor, fit that as one column.",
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
