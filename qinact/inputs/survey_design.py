"""A survey's strata and PSUs, which are read from every row before any is left out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs import columns, spelling
from qinact.inputs.frames import DataRows


class Design(NamedTuple):
    """The whole design, and the chosen rows' places in it."""

    psu_counts: Array | None  # in each stratum; None if the data is not a survey
    codes: dict[str, pd.Series]  # by role, to stand in for the user's labels


def read_design(
    rows: DataRows,
    taken: dict[str, Any],
    given: dict[str, Any],
    is_empty: Callable[[], Array],
) -> Design:
    """Count each stratum's PSUs. Without ``groups``, each subject is a PSU.

    ``given`` holds the arguments by role, and ``taken`` their chosen rows. ``is_empty`` marks
    the rows of the data that hold nothing at all, and so are no part of the design.
    """
    if "survey_strata" not in given:
        return Design(None, {})
    everyone = rows.at(slice(None))
    labels = everyone.take(given["survey_strata"], "survey_strata")
    labels.columns = taken["survey_strata"].columns
    parts = [("survey_strata", values) for _, values in labels.items()]
    unit = next((role for role in ("groups", "id") if role in given), None)
    if unit is not None:
        parts.append((unit, everyone.take_vector(given[unit], unit)))
    kept = _filled_rows(parts, is_empty)

    codes = [spelling.codes(columns.plain(values[kept])) for _, values in parts]
    strata = spelling.crossed(codes[: labels.shape[1]])
    psus = np.arange(len(strata))
    if unit is not None:
        psus = spelling.crossed([strata, codes[-1]])
    counts = np.bincount(strata[np.unique(psus, return_index=True)[1]])
    if (counts == 1).any():
        lonely = labels[kept][counts[strata] == 1].drop_duplicates()
        raise _one_psu(lonely, len(counts), taken.get("groups"))

    def of_chosen(values: Array, name: str) -> pd.Series:
        every = np.full(len(kept), -1)  # an empty row is dropped for its other blanks
        every[kept] = values
        return pd.Series(every[rows.chosen], name=name)

    found = {"survey_strata": of_chosen(strata, ", ".join(labels.columns))}
    if unit == "groups":
        found["groups"] = of_chosen(psus, taken["groups"].name)
    return Design(counts, found)


def _filled_rows(
    parts: list[tuple[str, pd.Series]], is_empty: Callable[[], Array]
) -> Array:
    """Mark the rows that are part of the design, and refuse one with no place in it."""
    kept = np.ones(len(parts[0][1]), bool)
    for role, values in parts:
        is_blank = columns.is_missing(values)
        if is_blank.any() and (count := np.sum(is_blank & ~is_empty())):
            raise ValueError(
                f"{role} column {values.name!r} is blank in {count:,} of {len(values):,} rows. A "
                "survey's standard errors need the stratum and the PSU of every row, even outside "
                "subset. Fill them in, or remove those rows if they are not part of the sample."
            )
        kept &= ~is_blank
    if not kept.any():
        raise ValueError("No rows are left to fit: the data is empty.")
    return kept


def _one_psu(lonely: pd.DataFrame, n_strata: int, psus: pd.Series | None) -> ValueError:
    name = lonely.columns[0]
    is_plain = lonely.shape[1] == 1
    which = lonely[name] if is_plain else map(tuple, lonely.to_numpy().tolist())
    unit = "subject" if psus is None else "PSU"
    merging = ""
    if psus is not None:
        merging = (
            f" First make the PSUs distinct, with df[{psus.name!r}] = "
            f"df.groupby({[*lonely.columns, psus.name]!r}).ngroup()."
        )
    return ValueError(
        f"{len(lonely)} of the {n_strata} strata of {listing(lonely.columns)} "
        f"{'has' if len(lonely) == 1 else 'have'} a single {unit}, so no variance can be "
        f"estimated there: {listing(which)}. If you filtered the data, pass all of it, and choose "
        "the subjects with subset=. Otherwise merge each with a similar stratum, as in "
        f"df[{name!r}].replace({{lonely: similar}}).{merging}"
    )
