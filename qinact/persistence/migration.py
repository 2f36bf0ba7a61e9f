"""Older formats, rewritten as the next one."""

from __future__ import annotations

from typing import Any

# For each role, version 1's keys for its values and for its names.
VERSION_1_COLUMNS = {
    "endog": ("time", "time_name"),
    "exog": ("exog", "exog_names"),
    "status": ("outcome", ""),
    "weights": ("weights", "weights_name"),
    "groups": ("clusters", "groups_name"),
    "censor_strata": ("strata", "strata_names"),
    "censor_exog": ("censor_exog", "censor_names"),
}


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Return version 1's content as version 2's."""
    about, sample = dict(content["description"]), content["sample"]
    names = {role: about.pop(key, None) for role, (_, key) in VERSION_1_COLUMNS.items()}
    about["names"] = {r: [n] if isinstance(n, str) else n for r, n in names.items() if n}
    about |= {"resolution": None, "rounding": None, "n_missing": {}, "tolerance": 1e-10}
    about |= {"start": None, "model_entry": False, "n_outside": 0}
    if sample:
        columns = {role: sample[key] for role, (key, _) in VERSION_1_COLUMNS.items()}
        sample = {
            "index": sample["index"],
            "columns": {role: each for role, each in columns.items() if each is not None},
            "stratum_labels": sample["stratum_labels"],
        }
    cells = []
    for numbers, tests in content["cells"]:
        thin = numbers["effective_events"] * min(numbers["q"], 1 - numbers["q"])
        added = {"all_follow_up": "censor_exog" in about["names"], "thin_events": thin}
        added |= {"is_cox": added["all_follow_up"], "start": 0.0, "n_late": 0}
        added |= {"smallest_risk_set": None, "counts": {}}
        cells.append(("quantile", numbers | added, tests))
    design = dict(content["design"])
    if "formula" in design:
        design["factors"] = {
            code: own | {"runs": code} for code, own in design["factors"].items()
        }
        design |= {"fingerprints": None, "digests": {}, "withheld": []}
    return content | {
        "design": design,
        "description": about,
        "sample": sample,
        "cells": cells,
    }
