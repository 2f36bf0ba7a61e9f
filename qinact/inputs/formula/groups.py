"""The right side of a formula, read as the groups that its variables make."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from qinact.inputs import columns
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.parsing import factor_codes, parse
from qinact.inputs.sample import Variables, labels_of

MOST_GROUPS = 200


def by_group(
    variables: Variables, design: FormulaDesign, frame: pd.DataFrame
) -> tuple[Variables, list[Any]]:
    """Replace the design with a dummy for each group, and stratify by group.

    Also return the groups: the values of one variable, or else their labels.
    """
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
        factors[code] = pd.Categorical(values, pd.Index(levels, dtype=object))
    table = pd.DataFrame(factors, index=frame.index)
    codes = (
        table.groupby(list(table), observed=True).ngroup().to_numpy()
        if factors
        else np.zeros(len(frame), int)
    )
    if (count := codes.max() + 1) > MOST_GROUPS:
        raise ValueError(
            f"The formula makes {count:,} groups, past the limit of {MOST_GROUPS}."
        )
    labels = labels_of(table, codes) if factors else ["all"]
    first = np.unique(codes, return_index=True)[1]
    groups = table.iloc[first, 0].tolist() if len(factors) == 1 else labels

    dummies = pd.DataFrame(np.eye(count)[codes], columns=labels)
    strata = pd.concat([table, variables.values.get("censor_strata")], axis=1)
    added = {
        "exog": dummies,
        "censor_strata": strata.loc[:, ~strata.columns.duplicated()],
    }
    return variables._replace(values=variables.values | added), groups
