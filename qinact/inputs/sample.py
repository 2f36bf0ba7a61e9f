"""The validated sample: immutable arrays, in the user's row order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.estimation.linalg import Array, dependent_columns
from qinact.estimation.subjects import (
    CENSORED,
    COMPETING,
    Spells,
    Subjects,
)
from qinact.exceptions import listing
from qinact.inputs import arguments
from qinact.inputs.roles import ROLES
from qinact.inputs.selection import Selection
from qinact.inputs.status import code_list
from qinact.records import Description


@dataclass(frozen=True)
class Sample:
    """Everything that is known about single subjects."""

    index: pd.Index
    columns: dict[str, Array]  # by role
    stratum_labels: list[str]
    spells: tuple[Array, Array, Array] | None = None  # the fields of Spells

    def __post_init__(self) -> None:
        for values in self.columns.values():
            values.flags.writeable = False

    def subjects(self, about: Description) -> Subjects:
        """Arrange the sample for estimation, with its times as they were recorded."""
        fields: dict[str, Any] = {str(ROLES[r].field): v for r, v in self.columns.items()}
        if "entry" in fields and not np.isfinite(fields["entry"]).any():
            del fields["entry"]
        return Subjects.arrange(
            **fields,
            spells=self.spells and Spells(*self.spells),
            start=about.start or 0.0,
            tolerance=about.tolerance,
        )


class Variables(NamedTuple):
    """The chosen subjects, and their other variables with plain dtypes."""

    selection: Selection
    is_pandas: bool
    values: dict[str, Any]  # a Series or a frame, by role
    spells: tuple[Array, Array, Array] | None = None


def validate(
    variables: Variables, options: Mapping[str, Any]
) -> tuple[Description, Sample]:
    """Check the variables, and split them into a description and a sample."""
    chosen, cause = variables.selection, options["cause"]
    given = {r: v for r, v in variables.values.items() if v.size and ROLES[r].check}
    names = chosen.names | {
        role: list(map(str, pd.DataFrame(v))) for role, v in given.items()
    }
    columns = {r: check(v) for r, v in given.items() if (check := ROLES[r].check)}
    columns |= chosen.outcomes
    outcome = columns["status"]
    censoring = (options.get(f"censor_{kind}") for kind in ("strata", "formula", "exog"))
    about = Description(
        **chosen.facts,
        ties=arguments.choice("ties", options["ties"], ["events_first", "pooled"]),
        cause=None if cause is None else listing(code_list(cause), 20),
        default_weights=all(each is None for each in censoring),
        is_pandas=variables.is_pandas,
        has_constant=_spans_constant(columns["exog"]),
        nobs=len(outcome),
        n_censored=int(np.sum(outcome == CENSORED)),
        n_competing=int(np.sum(outcome == COMPETING)),
        n_clusters=_count_clusters(columns, names) if "groups" in given else None,
        names=names,
    )
    labels = []
    if "censor_strata" in given:
        labels = labels_of(given["censor_strata"], columns["censor_strata"])
    return about, Sample(chosen.index.copy(deep=True), columns, labels, variables.spells)


def _spans_constant(x: Array) -> bool:
    if any(column[0] != 0 and (column == column[0]).all() for column in x.T):
        return True
    return x.shape[1] in dependent_columns(np.column_stack([x, np.ones(len(x))]))


def _count_clusters(columns: dict[str, Array], names: dict[str, list[str]]) -> int:
    weighed = columns["weights"] > 0 if "weights" in columns else slice(None)
    if (count := len(np.unique(columns["groups"][weighed]))) < 2:
        raise ValueError(
            f"groups column {names['groups'][0]!r} holds a single cluster, so no variance "
            "can be estimated. Leave groups out if the subjects are independent."
        )
    return count


def labels_of(frame: pd.DataFrame, codes: Array) -> list[str]:
    """Name each code by the values of its first row."""
    first = np.unique(codes, return_index=True)[1]
    return [
        ", ".join(f"{name}={value}" for name, value in zip(frame, row, strict=True))
        for row in frame.iloc[first].itertuples(index=False)
    ]
