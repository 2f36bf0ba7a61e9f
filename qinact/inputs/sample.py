"""The validated sample: immutable arrays, in the user's row order."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from qinact.estimation.linalg import Array, dependent_columns
from qinact.estimation.subjects import CENSORED, COMPETING, EVENT, Subjects
from qinact.exceptions import listing, warn
from qinact.inputs import arguments, columns


@dataclass(frozen=True)
class Sample:
    """Everything that is known about single subjects."""

    index: pd.Index
    time: Array
    outcome: Array
    exog: Array
    weights: Array | None
    clusters: Array | None
    strata: Array | None
    stratum_labels: list[str]
    censor_exog: Array | None

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(values := getattr(self, field.name), np.ndarray):
                values.flags.writeable = False

    def subjects(self) -> Subjects:
        """Arrange the sample for estimation."""
        return Subjects.arrange(
            self.time,
            self.outcome,
            self.exog,
            strata=self.strata,
            weights=self.weights,
            clusters=self.clusters,
            censor_exog=self.censor_exog,
        )


@dataclass(frozen=True)
class Description:
    """The options, names and counts of a model. They outlive ``remove_data``."""

    t0: float
    in_days: bool
    ties: str
    cause: str | None
    is_pandas: bool
    has_constant: bool
    nobs: int
    n_dropped: int
    n_censored: int
    n_competing: int
    n_clusters: int | None
    time_name: str
    exog_names: list[str]
    weights_name: str | None
    groups_name: str | None
    strata_names: list[str]
    censor_names: list[str]


@dataclass
class Variables:
    """The model's variables on the complete rows, with plain dtypes."""

    index: pd.Index
    n_dropped: int
    is_pandas: bool
    time: pd.Series
    status: pd.Series
    exog: pd.DataFrame
    weights: pd.Series | None = None
    groups: pd.Series | None = None
    censor_strata: pd.DataFrame | None = None
    censor_exog: pd.DataFrame | None = None


def validate(
    v: Variables, *, t0: Any, cause: Any, censored: Any, ties: str
) -> tuple[Sample, Description]:
    """Check the variables, and split them into a sample and its description."""
    time, in_days = _time(v.time)
    t0 = arguments.horizon(t0, in_days)
    ties = arguments.choice("ties", ties, ["events_first", "pooled"])
    outcome = _outcome(v.status, v.time.name, cause, censored)
    weights = None if v.weights is None else _weights(v.weights)
    clusters, n_clusters = _clusters(v.groups, weights)
    strata, stratum_labels = _strata(v.censor_strata)
    has_cox = v.censor_exog is not None and v.censor_exog.shape[1] > 0
    sample = Sample(
        index=v.index.copy(deep=True),
        time=time,
        outcome=outcome,
        exog=np.ascontiguousarray(v.exog, dtype=float),
        weights=weights,
        clusters=clusters,
        strata=strata,
        stratum_labels=stratum_labels,
        censor_exog=np.asarray(v.censor_exog, dtype=float) if has_cox else None,
    )
    return sample, Description(
        t0=t0,
        in_days=in_days,
        ties=ties,
        cause=None if cause is None else listing([cause]),
        is_pandas=v.is_pandas,
        has_constant=_spans_constant(sample.exog),
        nobs=len(time),
        n_dropped=v.n_dropped,
        n_censored=int(np.sum(outcome == CENSORED)),
        n_competing=int(np.sum(outcome == COMPETING)),
        n_clusters=n_clusters,
        time_name=str(v.time.name),
        exog_names=_names(v.exog),
        weights_name=None if v.weights is None else str(v.weights.name),
        groups_name=None if v.groups is None else str(v.groups.name),
        strata_names=_names(v.censor_strata),
        censor_names=_names(v.censor_exog),
    )


def _names(frame: pd.DataFrame | None) -> list[str]:
    return [] if frame is None else [str(name) for name in frame.columns]


def _spans_constant(x: Array) -> bool:
    if any(column[0] != 0 and (column == column[0]).all() for column in x.T):
        return True
    return x.shape[1] in dependent_columns(np.column_stack([x, np.ones(len(x))]))


def _time(values: pd.Series) -> tuple[Array, bool]:
    name = values.name
    if values.dtype.kind == "M":
        raise ValueError(
            f"time column {name!r} holds dates, but a duration is expected. Subtract "
            "each subject's start date, as in Surv(end - start, status)."
        )
    if in_days := values.dtype.kind == "m":
        values = values / pd.Timedelta(days=1)
    time = columns.numbers(values, "time")
    if (time < 0).any():
        raise ValueError(
            f"time column {name!r} is negative in {np.sum(time < 0)} rows (lowest "
            f"{time.min():g}). Times count from each subject's start; correct those rows."
        )
    if ((time == 0) | (time == 1)).all() and not in_days:
        raise ValueError(
            f"time column {name!r} holds only 0 and 1, so it looks like a status, not "
            "a time. The order is Surv(time, status)."
        )
    return time, in_days


def _outcome(status: pd.Series, time_name: object, cause: Any, censored: Any) -> Array:
    for label, code in [("cause", cause), ("censored", censored)]:
        if pd.api.types.is_list_like(code):
            raise ValueError(
                f"{label} must be one code, not {code!r}. To combine codes, recode "
                f"status column {status.name!r} first."
            )
    which = columns.codes(status)
    held = status.iloc[np.unique(which, return_index=True)[1]].tolist()
    if cause is None:
        _check_binary(status.name, time_name, held, censored)
        cause = 1
    elif cause == censored:
        raise ValueError(
            f"cause and censored are both {cause!r}. Pass censored= the code of the "
            "subjects whose follow-up ended with no event."
        )
    elif cause not in held:
        raise ValueError(
            f"cause={cause!r} never occurs in status column {status.name!r}, which "
            f"holds {listing(held)}. Pass one of those."
        )
    elif censored not in held:
        warn(
            f"No row of status column {status.name!r} has the code censored={censored!r}, "
            f"so nothing is treated as censored. It holds {listing(held)}; if one of "
            "them means censored, pass it as censored=."
        )
    kinds = [
        EVENT if c == cause else CENSORED if c == censored else COMPETING for c in held
    ]
    return np.array(kinds, dtype=np.int8)[which]


def _check_binary(
    name: object, time_name: object, held: list[Any], censored: Any
) -> None:
    if censored != 0:
        raise ValueError(
            f"censored={censored!r} was given without cause. Pass cause= the code of "
            f"the event too; status column {name!r} holds {listing(held)}."
        )
    if all(code in (0, 1) for code in held):
        return
    if any(isinstance(code, str) for code in held):
        fix = "Name the codes with cause= and censored=, as in cause='Dead', censored='Alive'."
    else:
        fix = (
            f"If {held[-1]!r} means the event and all else is censored, write "
            f"Surv({time_name}, {name} == {held[-1]!r}). If they are competing causes, "
            "pass cause= the one of interest and censored= the code of censoring."
        )
    raise ValueError(
        f"status column {name!r} holds {listing(held)}, but 0/1 or True/False is "
        f"expected. {fix}"
    )


def _weights(values: pd.Series) -> Array:
    weights = columns.numbers(values, "weights")
    if (weights < 0).any():
        raise ValueError(
            f"weights column {values.name!r} is negative in {np.sum(weights < 0)} rows "
            f"(lowest {weights.min():g}). Weights must be 0 or more."
        )
    if not weights.any():
        raise ValueError(
            f"weights column {values.name!r} is all zero. Some must be positive."
        )
    return weights


def _clusters(
    groups: pd.Series | None, weights: Array | None
) -> tuple[Array | None, int | None]:
    if groups is None:
        return None, None
    clusters = columns.codes(groups)
    count = len(np.unique(clusters if weights is None else clusters[weights > 0]))
    if count < 2:
        raise ValueError(
            f"groups column {groups.name!r} holds a single cluster, so no variance can "
            "be estimated. Leave groups out if the subjects are independent."
        )
    return clusters, count


def _strata(frame: pd.DataFrame | None) -> tuple[Array | None, list[str]]:
    if frame is None:
        return None, []
    strata = np.zeros(len(frame), dtype=np.intp)
    for _, values in frame.items():
        own = columns.codes(values)
        strata = pd.factorize(strata * (own.max() + 1) + own, sort=True)[0]
    first = np.unique(strata, return_index=True)[1]
    if len(first) > max(len(frame) / 2, 1):
        raise ValueError(
            f"censor_strata {listing(frame.columns)} makes {len(first)} strata of "
            f"{len(frame)} subjects, too small to estimate censoring in. Group its "
            "values or, for a continuous variable, use censor_formula."
        )
    labels = [
        ", ".join(f"{name}={value}" for name, value in zip(frame, row, strict=True))
        for row in frame.iloc[first].itertuples(index=False)
    ]
    return strata, labels
