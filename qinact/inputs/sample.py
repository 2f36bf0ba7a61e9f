"""The validated sample: immutable arrays, in the user's row order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import Doubt, merged, warn
from qinact.common.linalg import Array, constant_columns, dependent_columns
from qinact.estimation.subjects import CENSORED, COMPETING, Spells, Subjects
from qinact.exceptions import listing
from qinact.inputs import arguments, frames
from qinact.inputs.options import Options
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
    tiebreak: Array | None = None  # tells apart subjects whose columns are all equal
    cells: Array | None = None  # see Subjects

    def __post_init__(self) -> None:
        for values in self.columns.values():
            values.flags.writeable = False

    def among(self, kept: Array) -> Sample:
        """Return the sample of the subjects that a mask keeps."""
        columns = {role: values[kept] for role, values in self.columns.items()}
        labels = self.stratum_labels
        if "censor_strata" in columns:
            used, columns["censor_strata"] = np.unique(
                columns["censor_strata"], return_inverse=True
            )
            labels = [labels[stratum] for stratum in used]
        spells = None
        if self.spells is not None:
            subject, begin, exog = (each[kept[self.spells[0]]] for each in self.spells)
            spells = (np.cumsum(kept) - 1)[subject], begin, exog
        return Sample(self.index[kept], columns, labels, spells)

    def shared_with(self, other: Sample) -> tuple[Array, Array]:
        """Return the positions, here and in another sample, of the subjects whom both have.

        They are matched by label if they can be. In a stack of imputations, each has labels of
        its own, and as many rows are taken to be in the same order.
        """
        if self.index.is_unique and other.index.is_unique:
            found = other.index.get_indexer(self.index)
            if (found >= 0).any():
                return np.flatnonzero(found >= 0), found[found >= 0]
        in_order = np.arange(len(self.index) * (len(self.index) == len(other.index)))
        return in_order, in_order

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
            psu_counts=about.psu_counts,
            tiebreak=self.tiebreak,
            cells=self.cells,
        )


class Source(NamedTuple):
    """The user's table, for the columns that a model does not read. It is never saved."""

    table: pd.DataFrame
    subset: Array | slice
    subjects: Array | slice  # each one's row, among those of the subset

    def column(self, name: str) -> pd.Series:
        """Return each subject's value."""
        values = frames.column(self.table, name, "by").iloc[self.subset]
        return values.iloc[self.subjects].reset_index(drop=True)


class Variables(NamedTuple):
    """The chosen subjects, and their other variables with plain dtypes."""

    selection: Selection
    is_pandas: bool
    values: dict[str, Any]  # a Series or a frame, by role
    spells: tuple[Array, Array, Array] | None = None
    columns: tuple[str, ...] = ()  # the names in the user's table
    source: Source | None = None
    psu_counts: Array | None = None
    n_rows: int | None = None  # of that table, if a subset chose from it


def validate(
    variables: Variables, options: Options, warned: list[Doubt]
) -> tuple[Description, Sample]:
    """Check the variables, and split them into a description and a sample.

    ``warned`` is the recording of the warnings so far, which these checks may add to.
    """
    chosen = variables.selection
    names = dict(chosen.names)
    columns = {}
    for role, values in variables.values.items():
        check = ROLES[role].check
        if check and values.size:
            names[role] = [str(name) for name in pd.DataFrame(values).columns]
            columns[role] = check(values)
    columns |= chosen.outcomes
    is_weighted = columns["weights"] > 0 if "weights" in columns else slice(None)
    outcome = columns["status"][is_weighted]
    constant = constant_columns(columns["exog"])
    ties = arguments.choice("ties", options.ties, ["events_first", "pooled"])
    if ties == "pooled" and chosen.clock.resolution:
        warn(
            "ties with resolution",
            "",
            "ties='pooled' has no effect with resolution, which places events and censorings "
            "apart within each step. Leave it out.",
        )
    about = Description(
        **chosen.clock._asdict(),
        n_dropped=chosen.n_dropped,
        n_outside=chosen.n_outside,
        n_missing=chosen.n_missing,
        ties=ties,
        keeps_time_at_risk=True,
        cause=None if options.cause is None else listing(code_list(options.cause), 20),
        competing=listing(chosen.competing, 20),
        default_weights=not options.names_censoring_model,
        is_pandas=variables.is_pandas,
        has_constant=bool(constant) or spans_constant(columns["exog"]),
        intercepts=[names["exog"][j] for j in constant],
        nobs=len(columns["status"]),
        n_rows=variables.n_rows,
        n_weighted=len(outcome),
        n_censored=int(np.sum(outcome == CENSORED)),
        n_competing=int(np.sum(outcome == COMPETING)),
        n_clusters=_count_clusters(columns, names, is_weighted)
        if "groups" in columns
        else None,
        psu_counts=variables.psu_counts,
        population=None,
        population_checksum=None,
        names=names,
        columns=list(variables.columns),
        doubts=merged(warned),
    )
    labels = []
    if "censor_strata" in columns:
        labels = labels_of(variables.values["censor_strata"], columns["censor_strata"])
    return about, Sample(chosen.index.copy(deep=True), columns, labels, variables.spells)


def spans_constant(x: Array) -> bool:
    """Say whether some combination of a design's columns is constant."""
    return x.shape[1] in dependent_columns(np.column_stack([x, np.ones(len(x))]))


def _count_clusters(
    columns: dict[str, Array], names: dict[str, list[str]], is_weighted: Array | slice
) -> int:
    if (count := len(np.unique(columns["groups"][is_weighted]))) < 2:
        fix = "Leave groups out if the subjects are independent."
        if "survey_strata" in columns:
            fix = "Choose a domain that spans more PSUs."
        raise ValueError(
            f"groups column {names['groups'][0]!r} holds a single cluster, so no variance "
            f"can be estimated. {fix}"
        )
    return count


def labels_of(frame: pd.DataFrame, codes: Array) -> list[str]:
    """Name each code by the values of its first row."""
    first = np.unique(codes, return_index=True)[1]
    return [
        ", ".join(f"{name}={value}" for name, value in zip(frame, row, strict=True))
        for row in frame.iloc[first].itertuples(index=False)
    ]
