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


def from_version_2(content: dict[str, Any], kind: str) -> dict[str, Any]:
    """Return version 2's content as version 3's."""
    about = dict(content["description"])
    about["default_weights"] = about.pop("model_entry")
    cells: list[Any]
    if kind == "time lost":
        cells = [_name_weights(numbers, about) for numbers in content["cells"]]
    else:
        cells = [
            (fit, _name_weights(numbers, about), tests)
            for fit, numbers, tests in content["cells"]
        ]
    return content | {"description": about, "cells": cells}


def _name_weights(numbers: dict[str, Any], about: dict[str, Any]) -> dict[str, Any]:
    """Replace two flags with the name of the weights that the fit was made with."""
    numbers = dict(numbers)
    is_cox = numbers.pop("is_cox")
    if numbers.pop("all_follow_up", False):
        numbers["weight_model"] = "cox of all follow-up"
    elif about["default_weights"] and numbers["n_late"] and is_cox:
        numbers["weight_model"] = "cox of design"
    else:
        numbers["weight_model"] = "cox" if is_cox else "product limit"
    return numbers
