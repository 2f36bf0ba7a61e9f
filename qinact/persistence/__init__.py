"""The saved form of models, results and grids.

A saved file is a pickle of one call, ``qinact.persistence.restore(state)``, where
``state`` holds only Python's built-in types. That name and the meaning of each
format version never change.
"""

from __future__ import annotations

from typing import Any

from qinact.estimation.solvers.links import LINKS
from qinact.grid import GridResults
from qinact.model import QuantInact
from qinact.persistence import (
    migration,
    moved,  # noqa: F401 (importing it is all that it needs)
    saved_keys,
)
from qinact.persistence.values import decode, encode
from qinact.records.kinds import RISK
from qinact.results import QuantInactResultsWrapper, TimeLost
from qinact.results.pooled import results_of

FORMAT_VERSION = 4


def state_of(saved: Any) -> dict[str, Any]:
    """Return the state of a model, results or a grid."""
    if isinstance(saved, TimeLost):
        content = encode(saved_keys.write_groups(saved.about, saved.estimates))
        return {"version": FORMAT_VERSION, "kind": "time lost", "content": content}
    if isinstance(saved, QuantInact):
        link = saved.link.name, saved.link.highest
        content = encode(saved_keys.write(saved.study, []) | {"link": link})
        return {"version": FORMAT_VERSION, "kind": "model", "content": content}
    if isinstance(saved, GridResults):
        kind, estimates = "grid", saved.estimates
    else:
        kind = (
            "results"
            if isinstance(saved, QuantInactResultsWrapper)
            else "unwrapped results"
        )
        estimates = [saved.estimate]
    content = encode(saved_keys.write(saved.study, estimates))
    return {"version": FORMAT_VERSION, "kind": kind, "content": content}


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a model, results or a grid. Unpickling calls this.

    Parameters
    ----------
    state : dict
        The content of a saved file.

    Returns
    -------
    QuantInact, QuantInactResults, CohortResults, GridResults or TimeLost
    """
    if state["version"] > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {state['version']}, but this qinact reads "
            f"up to version {FORMAT_VERSION}. Upgrade qinact."
        )
    content = decode(state["content"])
    if state["version"] == 1:
        content = migration.from_version_1(content)
    if state["version"] <= 2:
        content = migration.from_version_2(content, state["kind"])
    if state["version"] <= 3:
        content = migration.from_version_3(content, state["kind"])
    if state["kind"] == "time lost":
        about, cells = saved_keys.read_groups(content)
        if state["version"] <= 3:
            cells = migration.with_sizes(cells, about)
        return TimeLost(about, cells)
    study = saved_keys.read_study(content)
    estimates = saved_keys.read_estimates(content, study)
    if state["version"] <= 2:
        estimates = [migration.completed(estimate, study) for estimate in estimates]
    model = QuantInact.of(study)
    if "link" in content:
        name, highest = content["link"]
        model.link = LINKS[name](highest)
    elif state["kind"] == "risk model":  # before version 4
        model.link = RISK.link
    if not estimates:
        return model
    if state["kind"] == "grid":
        return GridResults(model, estimates)
    results = results_of(model, estimates[0])
    return QuantInactResultsWrapper(results) if state["kind"] == "results" else results
