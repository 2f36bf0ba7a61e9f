"""The status column: which rows are events, competing events and censorings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from qinact.estimation.linalg import Array
from qinact.estimation.subjects import CENSORED, COMPETING, EVENT
from qinact.exceptions import listing, warn
from qinact.inputs import columns


def read_status(status: pd.Series, time_name: object, cause: Any, censored: Any) -> Array:
    """Return EVENT, COMPETING or CENSORED for each row."""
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
