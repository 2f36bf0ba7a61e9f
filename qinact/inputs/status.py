"""The status column: which rows are events, competing events and censorings."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.estimation.subjects import CENSORED, COMPETING, EVENT
from qinact.exceptions import listing
from qinact.inputs import spelling
from qinact.inputs.options import Options

# Names of columns in which 1 usually means that there was no event.
REVERSED = re.compile(
    r"(?i)(?!.*\b(not?|non|un)_)(\w*_)?(cnsr|censor|censored|censoring|alive|survived)(_\w*|\d*)"
)
# While rows are chosen, an event whose cause matters has this outcome plus its cause's position.
FIRST_CAUSE = 3
ALL_CAUSES = "all"
MOST_CAUSES = 30


def code_list(codes: Any) -> list[Any]:
    """Return one status code or several as a list, with None for a blank."""
    several = list(codes) if pd.api.types.is_list_like(codes) else [codes]
    return [None if pd.isna(code) else code for code in several]


def may_be_blank(censored: Any) -> bool:
    """Say whether a missing status means censored."""
    return any(code is None for code in code_list(censored))


class Status(NamedTuple):
    """What a status column says."""

    outcome: Array  # EVENT, COMPETING or CENSORED for each row
    competing: list[Any]  # the codes that were read as competing events
    causes: list[Any]  # the codes of the events, if they are told apart


def read_status(status: pd.Series, time_name: object, options: Options) -> Status:
    """Read each row's outcome from its code."""
    cause, censored = options.cause, options.censored
    lost = code_list(censored)
    name = status.name
    which, found = pd.factorize(status, sort=True)
    held = found.tolist()
    if (which < 0).any():  # a blank's code is -1, which picks the last
        held.append(None)
    spellings = spelling.by_essence(code for code in held if code not in lost)
    spelling.check_no_missing_marks(name, spellings)
    if options.by_cause:
        events = _causes(status, held, lost)
        kinds = [CENSORED if c in lost else FIRST_CAUSE + events.index(c) for c in held]
        return Status(np.array(kinds, dtype=np.int8)[which], [], events)
    if cause is None:
        _check_binary(name, time_name, held, lost)
        events = [1]
        lost = [0, *lost]
    else:
        events = code_list(cause)
        _check_codes(name, held, events, lost)
    kinds = [EVENT if c in events else CENSORED if c in lost else COMPETING for c in held]
    competing = [code for code in held if code not in events and code not in lost]
    _check_competing(name, held, competing, events, lost)
    return Status(np.array(kinds, dtype=np.int8)[which], competing, [])


def _causes(status: pd.Series, held: list[Any], lost: list[Any]) -> list[Any]:
    """List the codes that are not of censoring, each of which is a cause."""
    name = status.name
    causes = [code for code in held if code not in lost]
    if (
        not any(code in held for code in lost)
        and lost == [0]
        and status.dtype.kind not in "biuf"
    ):
        raise ValueError(
            f"by_cause needs to know which code of status column {name!r} means censored. It "
            f"holds {listing(held, 12)}. Pass that code as censored=."
        )
    if not 0 < len(causes) <= MOST_CAUSES:
        raise ValueError(
            f"Status column {name!r} has {len(causes):,} codes besides censored={listing(lost)}, "
            f"but by_cause takes from 1 to {MOST_CAUSES} causes. Group them, as with .map()."
        )
    if ALL_CAUSES in causes:
        raise ValueError(
            f"Status column {name!r} has the code {ALL_CAUSES!r}, which by_cause uses for the "
            "total of the causes. Rename it."
        )
    _check_codes(name, held, causes, lost)
    spelling.check_labels(status)
    if len(causes) < len(held) and (
        absent := [c for c in lost if c not in (*held, None)]
    ):
        warn(
            "absent code of censoring, by cause",
            name,
            f"censored={listing(absent)} never occurs in status column {name!r}. Check its "
            f"spelling, because each of {listing(causes)} counts as a cause.",
        )
    return causes


def _check_competing(
    name: object,
    held: list[Any],
    competing: list[Any],
    events: list[Any],
    lost: list[Any],
) -> None:
    """Warn of competing events that may be a listed code, spelt in another way."""
    listed = {spelling.likeness(code): code for code in [*events, *lost]}
    pairs = [
        [code, listed[spelling.likeness(code)]]
        for code in competing
        if spelling.likeness(code) in listed
    ]
    spelling.check_one_type(name, pairs)
    absent = [code for code in lost if code is not None and code not in held]
    if pairs:
        found, meant = zip(*pairs, strict=True)
        warn(
            "codes alike",
            name,
            f"Status column {name!r} has codes that differ only by case or spaces, by punctuation, "
            f"or by their encoding, from {listing(dict.fromkeys(meant))}. So {listing(found)} will "
            "count as competing events. If they mean the same, clean the column, as with "
            ".str.strip(' .').str.lower(), or list them in cause= or censored=.",
        )
    elif competing and absent and len(absent) < len(lost):
        warn(
            "absent code of censoring",
            name,
            f"censored={listing(absent)} never occurs in status column {name!r}. Check its "
            f"spelling, because {listing(competing)} will count as competing events.",
        )


def check_some_event(status: pd.Series, sources: Iterable[pd.Series]) -> None:
    """Refuse a true-or-false status that is never true, showing the columns it came from."""
    if status.dtype.kind in "bif" and not status.any():
        held = [
            f" Column {v.name!r} holds {listing(v.unique())}."
            + spelling.encoding_hint([status.name], v.unique())
            for v in sources
        ]
        raise ValueError(
            f"No event is marked: the status {status.name} is 0 or False in every row."
            f"{''.join(held)} Check the spelling, case and type of the code for an event."
        )


def _check_codes(
    name: object, held: list[Any], events: list[Any], lost: list[Any]
) -> None:
    if both := [code for code in events if code in lost]:
        raise ValueError(
            f"cause and censored are both {both[0]!r}. Pass censored= the code of the "
            "subjects whose follow-up ended with no event."
        )
    absent = [code for code in events if code not in held]
    if absent or not events:
        problem = (
            f"cause={listing(absent or [[]])} never occurs in status column {name!r}, which "
            f"holds {listing(held, 12)}.{spelling.encoding_hint(events, held)}"
        )
        if len(absent) == len(events):
            raise ValueError(f"{problem} Pass one of those.")
        warn(
            "absent cause",
            name,
            f"{problem} Check its spelling: codes that are not listed are competing events.",
        )
    if not any(code in held for code in lost):
        warn(
            "nothing censored",
            name,
            f"No row of status column {name!r} has the code censored={listing(lost)}, "
            f"so nothing is treated as censored. It holds {listing(held)}; if one of "
            f"them means censored, pass it as censored=.{spelling.encoding_hint(lost, held)}",
        )


def _check_binary(
    name: object, time_name: object, held: list[Any], lost: list[Any]
) -> None:
    if any(code not in (0, None) for code in lost):
        raise ValueError(
            f"censored={listing(lost)} was given without cause. Pass cause= the code of "
            f"the event too; status column {name!r} holds {listing(held)}."
        )
    codes = [code for code in held if code is not None]
    if all(code in (0, 1) for code in codes):
        if REVERSED.fullmatch(str(name)):
            warn(
                "reversed status",
                name,
                f"Status column {name!r} is read as 1 = event, but its name suggests that 1 "
                "means no event, as in CDISC's CNSR. If so, pass cause=0, censored=1. If 1 is "
                "the event, pass cause=1 to say so.",
            )
        return
    if any(isinstance(code, str | bytes) for code in codes):
        fix = "Name the codes with cause= and censored=, as in cause='Dead', censored='Alive'."
    elif REVERSED.fullmatch(str(name)):
        fix = f"If 0 means the event, pass cause=0, censored={[c for c in codes if c != 0]}."
    else:
        fix = (
            f"If {codes[-1]!r} means the event and all else is censored, write "
            f"Surv({time_name}, {name} == {codes[-1]!r}). If they are competing causes, "
            "pass cause= the one of interest and censored= the code of censoring."
        )
    raise ValueError(
        f"status column {name!r} holds {listing(codes)}, but 0/1 or True/False is "
        f"expected. {fix}"
    )
