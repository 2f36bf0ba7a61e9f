"""Reasons to doubt a result, and the one path that takes them to the user.

:func:`tell` gives them to Python's warnings, and :func:`warning_notes` to tables and plots.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from qinact.common.visible import visible
from qinact.exceptions import QuantInactWarning

# A warning points past these. contextlib has a frame wherever ``recording`` decorates a function.
OUR_FRAMES = ("qinact", "contextlib", "functools")
PREFIX = "Warning: "


class Doubt(NamedTuple):
    """One reason to doubt a result. Two with the same code and subject are one."""

    code: str  # the kind of fault, in a few words
    subject: str  # what has it, such as a column or a cell of a grid
    message: str  # the cause and the remedy, for people
    rounded: str = ""  # what is kept without the data, if that quotes a subject's value
    t0: float | None = None  # given only if one telling serves all horizons
    is_mild: bool = False  # tables note it, but Python does not warn
    # If it bears on only some figures: their coefficients, or (group, measure) pairs. A cell of a
    # regression's factors is a tuple of (factor, level) pairs.
    places: tuple[object, ...] = ()

    @property
    def key(self) -> tuple[str, str]:
        """What repeats have in common."""
        return self.code, self.subject

    def bears_on(self, places: Collection[object]) -> bool:
        """Say whether it is about a whole fit, or about one of these places in it."""
        return not self.places or any(place in places for place in self.places)

    def adding(self, sentence: str) -> Doubt:
        """Return the doubt with one more sentence."""
        rounded = self.rounded and f"{self.rounded} {sentence}"
        return self._replace(message=f"{self.message} {sentence}", rounded=rounded)

    def only_for(self, part: str) -> Doubt:
        """Return the doubt as one about a part of a table."""
        doubt = self._replace(subject=f"{self.subject}, for {part}")
        return doubt.adding(f"This is for {part}.")


# The recordings that are open, or None while doubts are silenced.
_open: ContextVar[tuple[list[Doubt], ...] | None] = ContextVar("recordings", default=())


@contextmanager
def recording() -> Iterator[list[Doubt]]:
    """Keep the doubts that are told meanwhile, and let Python warn of each only once."""
    recorded: list[Doubt] = []
    token = _open.set(None if (outer := _open.get()) is None else (*outer, recorded))
    try:
        yield recorded
    finally:
        _open.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Tell nothing meanwhile, so that the caller can tell a fit's doubts in its own way."""
    token = _open.set(None)
    try:
        yield
    finally:
        _open.reset(token)


def tell(doubts: Iterable[Doubt], example: str = "") -> None:
    """Record some doubts, and warn of the new ones at the first line outside this package.

    The ``example`` is shown but never recorded, so it may quote subjects' values.
    """
    if (recordings := _open.get()) is None:
        return
    doubts = list(doubts)
    told = {doubt.key for each in recordings for doubt in each if not doubt.is_mild}
    for each in recordings:
        each += doubts
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in OUR_FRAMES:
        frame, level = frame.f_back, level + 1
    for doubt in merged(doubts):
        if not (doubt.is_mild or doubt.key in told):
            text = visible(f"{doubt.message} {example}").rstrip()
            warnings.warn(text, QuantInactWarning, stacklevel=level)


def warn(code: str, subject: object, message: str, example: str = "") -> None:
    """Make one doubt, and :func:`tell` it."""
    tell([Doubt(code, str(subject), message)], example)


def warning_notes(doubts: Iterable[Doubt]) -> list[str]:
    """Write doubts as the notes of a table or a plot."""
    return [PREFIX + doubt.message for doubt in merged(doubts)]


def merged(doubts: Iterable[Doubt]) -> list[Doubt]:
    """List each doubt once. One that several horizons have is told of the earliest."""
    found = []
    for repeats in _by_key(doubts):
        first = min(repeats, key=lambda doubt: doubt.t0 or 0)
        if others := sorted({doubt.t0 for doubt in repeats if doubt.t0} - {first.t0}):
            times = ", ".join(f"{t0:g}" for t0 in others)
            first = first.adding(f"The same kind of fault is found at t0={times}.")
        found.append(first)
    return found


def pooled(by_imputation: Sequence[Sequence[Doubt]]) -> list[Doubt]:
    """List each doubt once, in the words of the first imputation that has it."""
    found = []
    for repeats in _by_key(doubt for doubts in by_imputation for doubt in merged(doubts)):
        first, m = repeats[0], len(by_imputation)
        if len(repeats) < m:
            first = first.adding(f"This is so in {len(repeats)} of the {m} imputations.")
        if len(set(anywhere(repeats))) > 1:
            first = first.adding(
                "The details differ between imputations, so see each fit's own warning."
            )
        places = dict.fromkeys(place for doubt in repeats for place in doubt.places)
        found.append(first._replace(places=tuple(places)))
    return found


def _by_key(doubts: Iterable[Doubt]) -> Iterable[list[Doubt]]:
    groups: dict[tuple[str, str], list[Doubt]] = {}
    for doubt in doubts:
        groups.setdefault(doubt.key, []).append(doubt)
    return groups.values()


def anywhere(doubts: Iterable[Doubt]) -> list[Doubt]:
    """Return doubts as if each bore on all of its fit."""
    return [doubt._replace(places=()) for doubt in doubts]


def without_data(doubts: Iterable[Doubt]) -> list[Doubt]:
    """Return doubts that quote no single subject's value."""
    return [d._replace(message=d.rounded or d.message, rounded="") for d in doubts]


# Summaries look for this code, so as not to repeat a fit's own doubt.
DEPENDENT_CENSORING = "dependent censoring"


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
        DEPENDENT_CENSORING,
        times,
        f"{what} before t0={times} depends on the covariates (censoring test, p < "
        f"{level}), which can bias the estimates. {remedy}",
    )
