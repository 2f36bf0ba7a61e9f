"""The right side of a formula, read as the groups that its variables make."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs import columns
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.parsing import factor_codes, parse
from qinact.inputs.formula.terms import title_of
from qinact.inputs.sample import Variables, labels_of

MOST_GROUPS = 200


class Groups(NamedTuple):
    """The groups that a formula makes."""

    values: list[Any]  # those of one variable, or else labels
    reference: int
    factors: list[list[str]]  # each one's names: as it is written, and less any coding
    levels: list[tuple[Any, ...]]  # each group's
    labels: list[str]
    codes: Array  # each subject's group


def by_group(
    variables: Variables, design: FormulaDesign, frame: pd.DataFrame
) -> tuple[Variables, Groups]:
    """Find each subject's group, and stratify by group."""
    frame = frame.reset_index(drop=True)
    factors = {}
    infos = {
        factor.code: (factor, info) for factor, info in design.info.factor_infos.items()
    }
    for code in factor_codes(parse(design.formula).rhs_termlist):
        factor, info = infos[code]
        values = factor.raw(info.state, frame)
        levels = info.categories or np.unique(values).tolist()
        if not info.categories and (
            values.ndim > 1 or len(levels) > columns.MOST_NUMERIC_LABELS
        ):
            raise ValueError(
                f"{code} is continuous, with {len(levels):,} values, but time_lost needs groups. "
                f"Write pd.cut({code}, [limits]) or, if each value is a group, C({code}). For a "
                "trend, use quantinact."
            )
        if not info.categories:
            columns.numbers(pd.Series(values, name=code), "design")
        # By way of the distinct values, since a million objects are slow to look up.
        positions, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
        factors[code] = pd.Categorical(distinct, pd.Index(levels, dtype=object))[
            positions
        ]
    table = pd.DataFrame(factors, index=frame.index)
    codes = (
        table.groupby(list(table), observed=True).ngroup().to_numpy()
        if factors
        else np.zeros(len(frame), int)
    )
    if (count := codes.max() + 1) > MOST_GROUPS:
        raise ValueError(
            f"The formula makes {count:,} groups, past the limit of {MOST_GROUPS}. Merge "
            "some levels, or describe a subset at a time."
        )
    labels = labels_of(table, codes) if factors else ["all"]
    first = np.unique(codes, return_index=True)[1]
    groups = table.iloc[first, 0].tolist() if len(factors) == 1 else labels

    reference = _reference(table.iloc[first], design.references)

    strata = table
    if (named := variables.values.get("censor_strata")) is not None:
        varies = named.groupby(codes).nunique().max().to_numpy() > 1
        strata = pd.concat([table, named.loc[:, varies]], axis=1)
    names = [[code, title_of(code)] for code in factors]
    levels = [tuple(row) for row in table.iloc[first].astype(object).to_numpy().tolist()]
    found = Groups(groups, reference, names, levels, labels, codes)
    return variables._replace(values=variables.values | {"censor_strata": strata}), found


def _reference(groups: pd.DataFrame, named: dict[str, int]) -> int:
    """Return the position of the first group that has every level named as a reference."""
    has_all = np.ones(len(groups), bool)
    for code, position in named.items():
        has_all &= (groups[code].cat.codes == position).to_numpy()
    if not has_all.any():
        raise ValueError(
            f"No subject has the reference level of {listing(named)} at once, so there is no "
            "group to compare with. Choose other reference levels."
        )
    return int(has_all.argmax())
