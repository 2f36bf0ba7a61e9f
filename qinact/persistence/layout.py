"""Every key of the saved format.

The keys are written out, so a renamed field fails here and cannot change a file.
Changing a key needs a new version and a migration.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qinact.estimation.weights.base import WeightModel
from qinact.inputs.sample import Sample
from qinact.persistence.designs import design_from_state, design_state
from qinact.records import (
    Description,
    Estimate,
    GroupEstimate,
    HypothesisTest,
    MeanEstimate,
    QuantileEstimate,
    RiskEstimate,
    Weighted,
)
from qinact.study import Study

DESCRIPTION = """t0 start default_weights n_outside
    in_days ties resolution rounding cause is_pandas has_constant nobs
    n_dropped n_missing tolerance n_censored n_competing n_clusters names"""
SAMPLE = "index columns stratum_labels spells"
WEIGHTED = "t0 start seed weight_model n_late smallest_risk_set doubts"
ESTIMATE = f"""{WEIGHTED} params replicates n_events n_censored_by_t0 largest_weight
    effective_events counts"""
# For each kind of fit, its record and the keys that it adds.
KINDS: dict[str, tuple[type[Estimate], str]] = {
    "quantile": (QuantileEstimate, "q method objective null_objective thin_events"),
    "risk": (RiskEstimate, "n_known"),
    "mean": (MeanEstimate, "n_known"),
}
GROUPS = f"""{WEIGHTED} groups labels measures values replicates medians counts
    effective_sizes curves"""
TEST = "statistic pvalue df"


def write(study: Study, estimates: Sequence[Estimate]) -> dict[str, Any]:
    """Return the content of a file."""
    return {
        "description": _keys(study.about, DESCRIPTION),
        "design": design_state(study.design, study.sample is not None),
        "sample": study.sample and _keys(study.sample, SAMPLE),
        "frame": study.frame,
        "ipcw": {each.t0: each.ipcw for each in estimates},
        "cells": [_write_estimate(each) for each in estimates],
    }


def read(content: dict[str, Any]) -> tuple[Study, list[Any]]:
    """Undo :func:`write`."""
    exog = content["sample"] and content["sample"]["columns"]["exog"]
    study = Study(
        design_from_state(content["design"], content["frame"], exog),
        Description(**content["description"]),
        content["sample"] and Sample(**content["sample"]),
        content["frame"],
    )
    return study, [
        KINDS[kind][0](
            **_read_weighted(numbers),
            ipcw=content["ipcw"][numbers["t0"]],
            tests={name: HypothesisTest(**test) for name, test in tests.items()},
        )
        for kind, numbers, tests in content["cells"]
    ]


def write_groups(
    about: Description, estimates: Sequence[GroupEstimate]
) -> dict[str, Any]:
    """Return the content of a file of figures by group."""
    cells = [_write_weighted(each, GROUPS) for each in estimates]
    return {"description": _keys(about, DESCRIPTION), "cells": cells}


def read_groups(content: dict[str, Any]) -> tuple[Description, list[GroupEstimate]]:
    """Undo :func:`write_groups`."""
    return Description(**content["description"]), [
        GroupEstimate(**_read_weighted(c)) for c in content["cells"]
    ]


def _write_estimate(estimate: Estimate) -> tuple[str, dict[str, Any], dict[str, Any]]:
    (kind,) = (kind for kind, (record, _) in KINDS.items() if type(estimate) is record)
    tests = {name: _keys(test, TEST) for name, test in estimate.tests.items()}
    return kind, _write_weighted(estimate, f"{ESTIMATE} {KINDS[kind][1]}"), tests


def _write_weighted(record: Weighted, keys: str) -> dict[str, Any]:
    return _keys(record, keys) | {"weight_model": record.weight_model.value}


def _read_weighted(numbers: dict[str, Any]) -> dict[str, Any]:
    return numbers | {"weight_model": WeightModel(numbers["weight_model"])}


def _keys(record: Any, keys: str) -> dict[str, Any]:
    return {key: getattr(record, key) for key in keys.split()}
