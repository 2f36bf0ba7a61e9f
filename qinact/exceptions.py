"""The package's warnings and its one special error."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

from statsmodels.tools.sm_exceptions import ModelWarning


class QuantInactWarning(ModelWarning):
    """A result was computed, but there is a reason to doubt it."""


class ArgumentError(ValueError, TypeError):
    """An argument is missing or unknown."""


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "qinact":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QuantInactWarning, stacklevel=level)


def listing(values: Iterable[object], most: int = 6) -> str:
    """Write values as ``'a', 'b' and 3 more``."""
    shown = [repr(v.item() if hasattr(v, "item") else v) for v in values]
    if len(shown) > most:
        shown = [*shown[:most], f"{len(shown) - most} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that names the closest known name, if one is close."""
    spellings = {str(each).casefold(): str(each) for each in known}
    close = get_close_matches(str(name).casefold(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""
