"""The modules, functions and other objects that a formula borrowed from its caller.

A library's function is stored by name. The user's own is stored as code too,
which only the same version of Python can run. Whatever can't be restored
affects prediction alone.
"""

from __future__ import annotations

import inspect
import pickle
import sys
import sysconfig
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from importlib import import_module
from numbers import Number
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np

PYTHON = sys.implementation.cache_tag
LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# A list of knots or levels is short; a column of subjects' values is not.
LONGEST_SETTING = 20


@dataclass(frozen=True)
class Unavailable:
    """Stands for something that could not be restored, and keeps its stored form."""

    state: dict[str, Any]


def foreign_state(value: Any) -> dict[str, Any]:
    """Describe an object by its importable name and, for the user's own, its code."""
    if isinstance(value, Unavailable):
        return value.state
    if inspect.ismodule(value):
        return {"module": value.__name__, "name": None, "python": None, "pickle": None}
    name = getattr(value, "__name__", None)
    home = _public_home(value, name)
    state = {"module": home, "name": name}
    by_name = home is not None and not _is_users(value)
    return {**state, "python": PYTHON, "pickle": None if by_name else _by_value(value)}


def foreign_from_state(state: dict[str, Any]) -> Any:
    """Undo :func:`foreign_state`, as far as this process allows."""
    if state["pickle"] is not None and state["python"] == PYTHON:
        with suppress(Exception):  # a library that it used may be gone
            return pickle.loads(state["pickle"])
    if state["module"] is not None:
        with suppress(ImportError, AttributeError):
            module = import_module(state["module"])
            return module if state["name"] is None else getattr(module, state["name"])
    return Unavailable(state)


def or_redefined(name: str, value: Any) -> Any:
    """Replace what could not be restored with the script's object of that name."""
    if isinstance(value, Unavailable):
        return getattr(sys.modules["__main__"], name, value)
    return value


def without_captured_data(value: Any) -> Any:
    """Leave out an object that may hold subjects' data."""
    if isinstance(value, Unavailable):
        return Unavailable({**value.state, "pickle": None})
    if _holds_no_data(value, set()):
        return value
    return Unavailable(dict.fromkeys(["module", "name", "python", "pickle"]))


def _is_users(value: Any) -> bool:
    return inspect.isfunction(value) and not value.__code__.co_filename.startswith(
        LIBRARIES
    )


def _public_home(value: Any, name: str | None) -> str | None:
    """Find the shortest module path that exports the object."""
    parts = (getattr(value, "__module__", None) or "").split(".")
    paths = [".".join(parts[: i + 1]) for i in range(len(parts))]
    for path in [*paths, "numpy", "scipy.special"]:
        if name and getattr(sys.modules.get(path), name, None) is value:
            return path
    return None


def _by_value(value: Any) -> bytes | None:
    module = inspect.getmodule(value) if _is_users(value) else None
    if module and module.__name__ in cloudpickle.list_registry_pickle_by_value():
        module = None
    if module:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(value))
    except (pickle.PicklingError, TypeError):
        return None
    finally:
        if module:
            cloudpickle.unregister_pickle_by_value(module)


def _global_names(code: CodeType) -> set[str]:
    inner = [_global_names(c) for c in code.co_consts if isinstance(c, CodeType)]
    return set(code.co_names).union(*inner)


def _holds_no_data(value: Any, seen: set[int]) -> bool:
    if (
        value is None
        or isinstance(value, Number | str | date | timedelta)
        or inspect.ismodule(value)
    ):
        return True
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    if isinstance(value, list | tuple | set | range):
        return len(value) <= LONGEST_SETTING and all(
            _holds_no_data(v, seen) for v in value
        )
    if not _is_users(value):
        return _public_home(value, getattr(value, "__name__", None)) is not None
    if id(value) in seen:
        return True
    names = _global_names(value.__code__) & set(value.__globals__)
    captured = [value.__globals__[name] for name in names]
    captured += [cell.cell_contents for cell in value.__closure__ or ()]
    captured += [value.__defaults__, value.__kwdefaults__, value.__dict__]
    return all(_holds_no_data(each, seen | {id(value)}) for each in captured)
