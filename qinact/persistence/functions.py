"""The modules, functions and other objects that a formula borrowed from its caller.

A library's function is stored by name. The user's own is stored as code too,
which only the same version of Python can run. Whatever can't be restored
affects prediction alone.
"""

from __future__ import annotations

import inspect
import io
import pickle
import sys
import sysconfig
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import cloudpickle

PYTHON = sys.implementation.cache_tag
# What installers name their folders, whether they are a user's, an environment's or the system's.
LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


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
    return {
        **state,
        "python": PYTHON,
        "pickle": None if by_name else pickle_by_value(value, cloudpickle.Pickler),
    }


def foreign_from_state(state: dict[str, Any]) -> Any:
    """Undo :func:`foreign_state`, as far as this process allows."""
    stored = state["pickle"]
    # Only cloudpickle's own records hold code, which other versions of Python can't run.
    if stored is not None and (state["python"] == PYTHON or b"cloudpickle" not in stored):
        with suppress(Exception):  # a library that it used may be gone
            return pickle.loads(stored)
    if state["module"] is not None:
        with suppress(ImportError, AttributeError):
            module = import_module(state["module"])
            return module if state["name"] is None else getattr(module, state["name"])
    return Unavailable(state)


def _is_users(value: Any) -> bool:
    return inspect.isfunction(value) and not _is_installed(
        Path(value.__code__.co_filename)
    )


def _is_installed(file: Path) -> bool:
    """Say whether a file came with Python or with a package, wherever that was put."""
    if LIBRARY_FOLDERS & set(file.parts) or file.is_relative_to(
        sysconfig.get_path("stdlib")
    ):
        return True
    # A folder of any other name, as from pip's --target, may hold the user's own files too.
    return any(
        f"\n{file.relative_to(folder).as_posix()}," in f"\n{package.read_text('RECORD')}"
        for folder in file.parents
        for package in metadata.distributions(path=[str(folder)])
    )


def _public_home(value: Any, name: str | None) -> str | None:
    """Find the shortest module path that exports the object."""
    parts = (getattr(value, "__module__", None) or "").split(".")
    paths = [".".join(parts[: i + 1]) for i in range(len(parts))]
    for path in [*paths, "numpy", "scipy.special"]:
        if name and getattr(sys.modules.get(path), name, None) is value:
            return path
    return None


def pickle_by_value(value: Any, pickler: type[cloudpickle.Pickler]) -> bytes | None:
    """Pickle an object with the user's code that it needs, or return None if it can't be."""
    module = inspect.getmodule(value) if _is_users(value) else None
    if module and module.__name__ in cloudpickle.list_registry_pickle_by_value():
        module = None
    if module:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickler(file := io.BytesIO(), protocol=5).dump(value)
        return file.getvalue()
    except (pickle.PicklingError, TypeError, NotImplementedError):
        return None
    finally:
        if module:
            cloudpickle.unregister_pickle_by_value(module)
