"""The package's warnings and errors, and their wording."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from functools import partial
from operator import ne

from statsmodels.tools.sm_exceptions import ModelWarning

# 'stauts' is this near to 'status', and 'strata' is not.
NEAR = 0.8
NUMBER = re.compile(r"(?<= )\d[\d.,]*")

_recorded: ContextVar[tuple[list[str], bool] | None] = ContextVar(
    "recorded", default=None
)


class QuantInactWarning(ModelWarning):
    """A result was computed, but there is a reason to doubt it."""


class ArgumentError(ValueError, TypeError):
    """An argument is missing or unknown."""


class UnavailableError(ValueError, AttributeError):
    """The fit lacks what was asked for, so ``hasattr`` says False."""


@contextmanager
def recording(*, is_pooled: bool = False) -> Iterator[list[str]]:
    """Keep the messages that are warned of meanwhile, so that a summary can repeat them.

    Each is told once. For pooled fits, so are those that differ only in their numbers.
    """
    messages: list[str] = []
    token = _recorded.set((messages, is_pooled))
    try:
        yield messages
    finally:
        _recorded.reset(token)


def warn(message: str, example: str = "") -> None:
    """Warn at the first line outside this package.

    The ``example`` is shown but never recorded, so it may quote subjects' values.
    """
    if (recorded := _recorded.get()) is not None:
        messages, is_pooled = recorded
        gist = partial(NUMBER.sub, "") if is_pooled else str
        if gist(message) in map(gist, messages):
            return
        messages.append(message)
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "qinact":
        frame = frame.f_back
        level = level + 1
    warnings.warn(f"{message} {example}".rstrip(), QuantInactWarning, stacklevel=level)


def listing(values: Iterable[object], most: int = 6) -> str:
    """Write values as ``'a', 'b' and 3 more``."""
    shown = [repr(v.item() if hasattr(v, "item") else v) for v in values]
    if len(shown) > most:
        shown = [*shown[:most], f"{len(shown) - most} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that names the closest known name, if one is close."""
    spellings = {str(each).casefold(): str(each) for each in known}
    word = str(name).casefold()
    close = get_close_matches(word, spellings, n=1, cutoff=NEAR)
    # In a short name, a single wrong letter is already too large a share.
    close += [
        s for s in spellings if len(s) == len(word) > 2 and sum(map(ne, s, word)) == 1
    ]
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""
