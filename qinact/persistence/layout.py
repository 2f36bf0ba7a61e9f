"""Every key of the saved format.

The keys are written out, so a renamed field fails here and cannot change a file.
Changing a key needs a new version and a migration.
"""

from __future__ import annotations

from typing import Any

from qinact.inputs.sample import Sample
from qinact.persistence.designs import design_from_state, design_state
from qinact.records import Description, HypothesisTest, QuantileEstimate
from qinact.study import Study

DESCRIPTION = """t0 in_days ties cause is_pandas has_constant nobs n_dropped n_censored
    n_competing n_clusters"""
ESTIMATE = """t0 seed params replicates n_events n_censored_by_t0 largest_weight
    effective_events doubts"""
QUANTILE = "q method objective null_objective"
TEST = "statistic pvalue df"
# For each role, the keys of its values and of its names.
COLUMNS = {
    "endog": ("time", "time_name"),
    "exog": ("exog", "exog_names"),
    "status": ("outcome", ""),
    "weights": ("weights", "weights_name"),
    "groups": ("clusters", "groups_name"),
    "censor_strata": ("strata", "strata_names"),
    "censor_exog": ("censor_exog", "censor_names"),
}


def write(study: Study, estimates: list[Any]) -> dict[str, Any]:
    """Return the content of a file."""
    about, sample = _keys(study.about, DESCRIPTION), study.sample
    for role, (_, key) in COLUMNS.items():
        if key.endswith("names"):
            about[key] = study.about.names.get(role, [])
        elif key:
            about[key] = study.about.named(role) or None
    return {
        "description": about,
        "design": design_state(study.design, sample is not None),
        "sample": sample
        and _keys(sample, "index stratum_labels")
        | {key: sample.columns.get(role) for role, (key, _) in COLUMNS.items()},
        "frame": study.frame,
        "ipcw": {each.t0: each.ipcw for each in estimates},
        "cells": [
            (
                _keys(each, f"{ESTIMATE} {QUANTILE}"),
                {k: _keys(t, TEST) for k, t in each.tests.items()},
            )
            for each in estimates
        ],
    }


def read(content: dict[str, Any]) -> tuple[Study, list[QuantileEstimate]]:
    """Undo :func:`write`."""
    about, sample = content["description"], content["sample"]
    names = {role: about.pop(key, None) for role, (_, key) in COLUMNS.items()}
    names = {role: [n] if isinstance(n, str) else n for role, n in names.items() if n}
    if sample:
        columns = {r: sample[k] for r, (k, _) in COLUMNS.items() if sample[k] is not None}
        sample = Sample(sample["index"], columns, sample["stratum_labels"])
    design = design_from_state(content["design"])
    return Study(design, Description(**about, names=names), sample, content["frame"]), [
        QuantileEstimate(
            **cell,
            ipcw=content["ipcw"][cell["t0"]],
            tests={name: HypothesisTest(**test) for name, test in tests.items()},
        )
        for cell, tests in content["cells"]
    ]


def _keys(record: Any, keys: str) -> dict[str, Any]:
    return {key: getattr(record, key) for key in keys.split()}
