"""The variables that make subgroups, read for the subjects of a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs import columns, frames, spelling
from qinact.inputs.formula import arithmetic, expressions, tracing
from qinact.inputs.formula.patsy_internals import unboxed
from qinact.inputs.formula.terms import title_of
from qinact.inputs.missing import has_no_gap

MOST_SUBGROUPS = 30


class Subgrouping(NamedTuple):
    """One variable's subgroups."""

    names: list[str]  # as it was written, and less any coding
    variables: list[str]  # the columns that it reads
    levels: list[Any]
    codes: Array  # of each subject, and -1 where it is missing
    is_outside: Array  # marks those of them who have a value, but are in no group


def read(
    by: str,
    known: list[str],
    column: Callable[[str], pd.Series],
    caller: Mapping[str, Any],
) -> Subgrouping:
    """Read a column, or an expression of the ``known`` ones, as levels."""
    if by in known:
        names = variables = [by]
        values = columns.plain(column(by))
        is_outside = np.zeros(len(values), bool)
        is_factor = False
    else:
        variables = _variables(by, known)
        values, is_outside = _evaluated(by, variables, column, caller)
        names = [by, title_of(by)]
        is_factor = expressions.called(expressions.tree(by)) == "C"
    spelling.check_labels(values.rename(by))
    codes, levels = pd.factorize(values, sort=True)
    is_number = values.dtype.kind in "if" and not is_factor
    if len(levels) > (columns.MOST_NUMERIC_LABELS if is_number else MOST_SUBGROUPS):
        raise ValueError(
            f"{by!r} has {len(levels):,} values, which is too many for subgroups. Group them, as "
            f"in by='pd.cut({names[-1]}, [limits])'."
        )
    if len(levels) < 2:
        raise ValueError(
            f"{by!r} makes no subgroups: it holds only {listing(levels) or 'blanks'}."
        )
    return Subgrouping(names, variables, levels.tolist(), codes, is_outside)


def _variables(code: str, known: list[str]) -> list[str]:
    """List the columns that an expression reads."""
    try:
        names = [
            n
            for n, is_called in expressions.names_in(code)
            if n in known and not is_called
        ]
    except ValueError:
        names = []
    if not names:
        hint = frames.column_hint(code, pd.DataFrame(columns=known))
        listed = "" if "The data has" in hint else f" The data has {listing(known, 20)}."
        raise ValueError(
            f"There is no variable {code!r} to make subgroups of.{hint}{listed}"
        )
    return list(dict.fromkeys(names))


def _evaluated(
    code: str,
    names: list[str],
    column: Callable[[str], pd.Series],
    caller: Mapping[str, Any],
) -> tuple[pd.Series, Array]:
    """Return an expression's values, and mark those that it makes missing by itself."""
    raw = pd.DataFrame({name: columns.plain(column(name)) for name in names})
    vectors, constants = expressions.resolve([code], raw, caller)
    if others := set(vectors) - set(names):
        raise ValueError(
            f"by reads {listing(others)} from outside the data. Make it a column."
        )
    gaps = tracing.gaps_in([code], raw, constants)
    complete = raw[has_no_gap(gaps, len(raw))]
    arithmetic.check_operators(code, complete, constants)
    expressions.check_quoted_labels(code, complete)
    values = unboxed(arithmetic.as_real(code, complete, constants)[1])
    if np.shape(values) != (len(complete),):
        raise ValueError(f"by={code!r} must give one value for each subject.")
    values = pd.Series(pd.Series(values).array, complete.index)
    if n_outside := int(values.isna().sum()):
        warn(
            "in no subgroup",
            code,
            f"{code} puts {n_outside} subjects in no group, though they have a value. They are "
            "left out of its rows. Check its limits: pd.cut leaves out the lowest one.",
        )
    is_outside = values.isna().reindex(raw.index, fill_value=False).to_numpy()
    return values.reindex(raw.index), is_outside
