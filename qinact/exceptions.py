"""The package's warnings and errors, and their wording."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from operator import ne
from typing import Any, cast

from statsmodels.tools.sm_exceptions import ModelWarning

# 'stauts' is this near to 'status', and 'strata' is not.
NEAR = 0.8


class QuantInactWarning(ModelWarning):
    """A result was computed, but there is a reason to doubt it."""


def _obey_earlier_filters() -> None:
    """Let ``python -W``, and any filter from before this import, apply to our warnings.

    statsmodels puts "always" for ``ModelWarning`` ahead of them when it is imported. So they are
    put ahead of that again, in their order, and for our class alone.
    """
    for action, message, category, module, line in reversed(list(warnings.filters)):
        is_statsmodels = (action, message, category) == ("always", None, ModelWarning)
        if issubclass(QuantInactWarning, category) and not is_statsmodels:
            text, where = (
                str(getattr(each, "pattern", each or "")) for each in (message, module)
            )
            warnings.filterwarnings(
                cast(Any, action), text, QuantInactWarning, where, line
            )


_obey_earlier_filters()


class NotEstimableError(ValueError):
    """The data cannot support the model."""


class ArgumentError(ValueError, TypeError):
    """An argument is missing or unknown."""


class UnavailableError(ValueError, AttributeError):
    """The fit lacks what was asked for, so ``hasattr`` says False."""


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
