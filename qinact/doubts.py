"""Reasons to doubt a result. A message is for people; logic reads only the code."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import NamedTuple

from qinact.exceptions import warn

LATER_TOO = " Some later horizons have this fault too."


class Code(Enum):
    """The kinds of doubt. The values are part of the saved format."""

    # Anything that was warned of while the data was read.
    INPUT = "input"
    # Follow-up and censoring.
    PAST_FOLLOW_UP = "past follow-up"
    LOW_SURVIVAL = "low censoring survival"
    DEPENDENT_CENSORING = "dependent censoring"
    COARSE_TIMES = "coarse times"
    WIDE_STEPS = "wide steps"
    # Delayed entry.
    UNSEEN_SUBJECTS = "unseen subjects"
    THIN_RISK_SET = "thin risk set"
    THIN_TAIL = "thin tail"
    UNBALANCED = "unbalanced weights"
    LOST_TRACK = "weights lose track"
    UNEVEN_WEIGHTS = "uneven weights"
    UNUSED_OPTION = "unused option"
    # Standard errors and tests.
    FEW_EVENTS = "few events"
    LOW_QUANTILE = "low quantile"
    RARE_LEVEL = "rare level"
    FEW_CLUSTERS = "few clusters"
    FEW_DF = "few degrees of freedom"
    STRATA_OF_CASES = "strata of cases"
    FEW_REPLICATES = "few replicates"
    OUT_OF_REACH = "precision out of reach"
    NOT_CONVERGED = "not converged"
    ZERO_QUANTILE = "zero quantile"
    STUCK_REPLICATES = "stuck replicates"
    THIN_JOINT_TEST = "thin joint test"
    # The general population.
    OUTSIDE_LIFE_TABLE = "outside life table"
    CENSORED_BY_RISK = "censoring depends on the expected risk"
    # Pooling.
    SAME_FITS = "identical fits"
    OTHER_OUTCOMES = "outcomes differ"
    # Saved files.
    RETIRED_WEIGHTS = "retired weights"
    UNKNOWN_SIZES = "unknown sizes"
    UNCLASSIFIED = "unclassified"  # saved before doubts had codes


class Doubt(NamedTuple):
    """One reason to doubt a result, with its cause and its remedy in words."""

    code: Code
    message: str
    # What is kept without the data, if the message quotes a subject's value.
    rounded: str = ""
    # Of the doubts that share a topic at several horizons, only the first is told.
    topic: str = ""


def without_data(doubts: Iterable[Doubt]) -> list[Doubt]:
    """Return doubts that quote no single subject's value."""
    return [d._replace(message=d.rounded or d.message, rounded="") for d in doubts]


def merged(by_imputation: Sequence[Sequence[Doubt]]) -> list[Doubt]:
    """List each kind of doubt once, in the words of the first imputation that has it."""
    found: dict[tuple[Code, str, int], list[Doubt]] = {}
    for doubts in by_imputation:
        seen = Counter[tuple[Code, str]]()
        for doubt in doubts:
            kind = doubt.code, doubt.topic
            found.setdefault((*kind, seen[kind]), []).append(doubt)
            seen[kind] += 1
    out = []
    for first, *others in found.values():
        added = ""
        if (count := 1 + len(others)) < len(by_imputation):
            added += f" This is so in {count} of the {len(by_imputation)} imputations."
        if any(other.message != first.message for other in others):
            added += (
                " The details differ between imputations, so see each fit's own warning."
            )
        rounded = first.rounded and first.rounded + added
        first = first._replace(message=first.message + added, rounded=rounded)
        out.append(first)
    return out


def messages(doubts: Iterable[Doubt]) -> list[str]:
    """List what some doubts say, once each."""
    told: dict[str, str] = {}
    for doubt in doubts:
        key = doubt.topic or doubt.message
        if key not in told:
            told[key] = doubt.message
        elif not told[key].startswith(doubt.message) and not told[key].endswith(
            LATER_TOO
        ):
            told[key] += LATER_TOO
    return list(told.values())


def warn_of(doubts: Iterable[Doubt]) -> None:
    """Warn once of each doubt. A precision that is out of reach was warned of on the way."""
    for message in messages(d for d in doubts if d.code is not Code.OUT_OF_REACH):
        warn(message)


def dependent_censoring(
    horizons: Iterable[float], level: float, has_entry: bool
) -> Doubt:
    """Say what a censoring test that fails at this level means, and what to do."""
    if has_entry:
        what = "Censoring or entry"
        remedy = (
            "Leave out censor_formula and censor_strata, to get weights that are balanced "
            "on the formula's terms, or add those terms to censor_strata."
        )
    else:
        what = "Censoring"
        remedy = "Add them to the censoring model with censor_strata= or censor_formula=."
    times = ", ".join(f"{t0:g}" for t0 in horizons)
    return Doubt(
        Code.DEPENDENT_CENSORING,
        f"{what} before t0={times} depends on the covariates (censoring test, p < "
        f"{level}), which can bias the estimates. {remedy}",
    )
