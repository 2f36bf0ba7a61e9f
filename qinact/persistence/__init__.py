"""The saved form of models, results and grids.

A saved file is a pickle of one call, ``qinact.persistence.restore(state)``, where
``state`` holds only Python's built-in types. That name and the meaning of each
format version never change.
"""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any

from qinact.grid import GridResults
from qinact.inputs.sample import Description, Sample
from qinact.model import QuantInact
from qinact.persistence.designs import design_from_state, design_state
from qinact.persistence.values import decode, encode
from qinact.results import (
    Estimate,
    HypothesisTest,
    QuantInactResults,
    QuantInactResultsWrapper,
)

# The fields of Description, Sample, Estimate and HypothesisTest are stored by
# name. Changing one needs a new version, and a migration in restore.
FORMAT_VERSION = 1


def state_of(saved: Any) -> dict[str, Any]:
    """Return the state of a model, results or a grid."""
    if isinstance(saved, QuantInact):
        kind, model, cells = "model", saved, []
    elif isinstance(saved, GridResults):
        kind, model, cells = "grid", saved.model, saved._cells
    elif isinstance(saved, QuantInactResultsWrapper):
        kind, model, cells = "results", saved.model, [saved._results]
    else:
        kind, model, cells = "unwrapped results", saved.model, [saved]
    has_data = model._sample is not None
    state = {
        "description": _fields(model._about),
        "design": design_state(model._design, has_data),
        "sample": _fields(model._sample) if has_data else None,
        "frame": getattr(model.data, "frame", None),
        "ipcw": {cell.t0: cell._ipcw for cell in cells},
        "cells": [
            (_fields(cell._estimate), {k: asdict(t) for k, t in cell._tests.items()})
            for cell in cells
        ],
    }
    return {"version": FORMAT_VERSION, "kind": kind, "content": encode(state)}


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a model, results or a grid. Unpickling calls this.

    Parameters
    ----------
    state : dict
        The content of a saved file.

    Returns
    -------
    QuantInact, QuantInactResults or GridResults
    """
    if state["version"] > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {state['version']}, but this qinact reads "
            f"up to version {FORMAT_VERSION}. Upgrade qinact."
        )
    content = decode(state["content"])
    about = Description(**content["description"])
    sample = content["sample"] and Sample(**content["sample"])
    design = design_from_state(content["design"])
    model = QuantInact._from_parts(about, design, sample, content["frame"])
    cells = []
    for estimate, tests in content["cells"]:
        cell = QuantInactResults(
            model, Estimate(**estimate), content["ipcw"][estimate["t0"]]
        )
        cell._tests.update({name: HypothesisTest(**test) for name, test in tests.items()})
        cells.append(cell)
    if state["kind"] == "model":
        return model
    if state["kind"] == "grid":
        return GridResults(cells)
    return QuantInactResultsWrapper(cells[0]) if state["kind"] == "results" else cells[0]


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}
