"""The validated sample: immutable arrays, in the user's row order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.estimation import rounding
from qinact.estimation.linalg import Array, dependent_columns
from qinact.estimation.subjects import CENSORED, COMPETING, TIME_TOLERANCE, Subjects
from qinact.exceptions import listing
from qinact.inputs import arguments, times
from qinact.inputs.roles import ROLES
from qinact.inputs.status import code_list, read_status
from qinact.records import Description

# Times that came as float32 tie with t0 within two units of their last place.
SINGLE_TOLERANCE = 2.0**-22


@dataclass(frozen=True)
class Sample:
    """Everything that is known about single subjects."""

    index: pd.Index
    columns: dict[str, Array]  # by role
    stratum_labels: list[str]

    def __post_init__(self) -> None:
        for values in self.columns.values():
            values.flags.writeable = False

    def subjects(self, about: Description) -> Subjects:
        """Arrange the sample for estimation."""
        fields: dict[str, Any] = {ROLES[r].field: v for r, v in self.columns.items()}
        subjects = Subjects.arrange(**fields, tolerance=about.tolerance)
        if about.resolution and about.rounding:
            return rounding.spread(subjects, about.resolution, about.rounding)
        return subjects


class Dropped(NamedTuple):
    """The rows that were left out."""

    total: int
    missing: dict[str, int]  # by column; a row may be missing in several


class Variables(NamedTuple):
    """The model's variables on the complete rows, with plain dtypes."""

    index: pd.Index
    dropped: Dropped
    is_pandas: bool
    is_single: bool  # the times came as float32
    values: dict[str, Any]  # a Series or a frame, by role


def validate(
    variables: Variables, options: Mapping[str, Any]
) -> tuple[Description, Sample]:
    """Check the variables, and split them into a description and a sample."""
    given = {role: values for role, values in variables.values.items() if values.size}
    names = {role: list(map(str, pd.DataFrame(v))) for role, v in given.items()}
    columns = {r: check(v) for r, v in given.items() if (check := ROLES[r].check)}
    in_days = given["endog"].dtype.kind == "m"
    t0, cause = times.horizon(options["t0"], in_days), options["cause"]
    if step := times.resolution(options["resolution"], options["rounding"], in_days):
        times.check_step(columns["endog"], names["endog"][0], step)
    outcome = read_status(
        given["status"], given["endog"].name, cause, options["censored"]
    )
    columns["status"] = outcome
    about = Description(
        t0=t0,
        in_days=in_days,
        ties=arguments.choice("ties", options["ties"], ["events_first", "pooled"]),
        resolution=step,
        rounding=options["rounding"],
        cause=None if cause is None else listing(code_list(cause), 20),
        is_pandas=variables.is_pandas,
        has_constant=_spans_constant(columns["exog"]),
        nobs=len(outcome),
        n_dropped=variables.dropped.total,
        n_missing=variables.dropped.missing,
        tolerance=SINGLE_TOLERANCE if variables.is_single else TIME_TOLERANCE,
        n_censored=int(np.sum(outcome == CENSORED)),
        n_competing=int(np.sum(outcome == COMPETING)),
        n_clusters=_count_clusters(columns, names) if "groups" in given else None,
        names=names,
    )
    labels = []
    if "censor_strata" in given:
        labels = _labels(given["censor_strata"], columns["censor_strata"])
    return about, Sample(variables.index.copy(deep=True), columns, labels)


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


def _labels(frame: pd.DataFrame, codes: Array) -> list[str]:
    first = np.unique(codes, return_index=True)[1]
    return [
        ", ".join(f"{name}={value}" for name, value in zip(frame, row, strict=True))
        for row in frame.iloc[first].itertuples(index=False)
    ]
