"""Older formats, rewritten as the next one."""

from __future__ import annotations

import re
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.estimation.groups.at_risk import at_risk
from qinact.estimation.groups.figures import Figures
from qinact.estimation.groups.sizes import Sizes, of_curve, times_to_try
from qinact.estimation.rounding import VISIT
from qinact.estimation.weights.base import WeightModel
from qinact.inference.monte_carlo import Spread
from qinact.inference.schemes import Perturbation
from qinact.records import Description, Estimate, GroupEstimate
from qinact.records.measures import CONTRAST_EVENTS, observed_measures
from qinact.steps.count import level_counts
from qinact.study import Study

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
# Where version 2's warnings quote the time or the covariate of a single subject.
QUOTED_VALUE = re.compile(
    r"(?:(?<= at )|(?<= and )|(?<= after )|(?<= above )|(?<= below )|(?<= between ))"
    r"-?\d+\.\d{2,}(?![\d%e])"
)
RUN_AGAIN = (
    "This fit was saved by qinact 0.2.0, whose default weights under delayed entry could be "
    "badly biased. Fit the model again."
)
# Up to version 3, what a transform learnt was stored under the names that patsy then used.
VERSION_3_LEARNT = {
    "_all_knots": "knots",
    "_degree": "degree",
    "_constraints": "constraints",
    "_sum": "total",
    "_count": "count",
    "current_n": "count",
    "current_mean": "mean",
    "current_M2": "squares",
}
BRIEF_STAYS = (
    "This was saved by an earlier qinact, which gave too much time at risk to subjects who enter "
    "and leave within one step of resolution. If many do, the risk is too low. Build the model "
    "again from the data."
)
UNKNOWN_SIZES = (
    "This table was saved by an earlier qinact, without all that small-sample limits now need. So "
    "they differ from those of a new table, and may be far too wide. Call time_lost again."
)


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Return version 1's content as version 2's."""
    about = dict(content["description"])
    sample = content["sample"]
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
            code: factor | {"runs": code} for code, factor in design["factors"].items()
        }
        design |= {"fingerprints": None, "digests": {}, "withheld": []}
    return content | {
        "design": design,
        "description": about,
        "sample": sample,
        "cells": cells,
    }


def from_version_2(content: dict[str, Any], kind: str) -> dict[str, Any]:
    """Return version 2's content as version 3's. :func:`completed` does the rest."""
    about = dict(content["description"])
    about["default_weights"] = about.pop("model_entry")
    # Version 2 knew an intercept by its name.
    about["intercepts"] = [
        n for n in about["names"]["exog"] if n in ("Intercept", "const")
    ]
    about |= {"competing": "", "columns": [], "doubts": [], "unit": None}
    about |= {"psu_counts": None, "population": None, "population_checksum": None}
    cells: list[Any]
    if kind == "time lost":
        cells = [
            _groups(_weighted(numbers, about), about) for numbers in content["cells"]
        ]
    else:
        cells = [
            (fit, _estimate(_weighted(numbers, about), tests))
            for fit, numbers, tests in content["cells"]
        ]
        if "formula" in (design := content["design"]):
            moved = {"samples": design["fingerprints"], "fingerprints": None}
            content = content | {
                "design": design | moved | {"references": {}, "unit_sums": None}
            }
    return content | {"description": about, "cells": cells, "members": []}


def from_version_3(content: dict[str, Any], kind: str) -> dict[str, Any]:
    """Return version 3's content as version 4's. :func:`with_sizes` does the rest."""
    about = _with_subjects(content["description"])
    # Its counts of censored subjects took in those of no weight.
    about |= {"n_rows": None, "n_weighted": about["nobs"], "keeps_time_at_risk": False}
    if about["rounding"] not in (None, VISIT) and "entry" in about["names"]:
        about["doubts"].append(("brief stays", "", BRIEF_STAYS, "", None))
    content = content | {"description": about}
    if kind == "time lost":
        return content | {"cells": list(map(_group_cell, content["cells"]))}
    for factor in (content["design"] or {}).get("factors", {}).values():
        # The old names stay too, since the transform may be one of the user's own.
        factor["transforms"] = [
            {new: old[name] for name, new in VERSION_3_LEARNT.items() if name in old}
            | old
            for old in factor["transforms"]
        ]
    return content | {
        "cells": [(fit, _uncorrected(fit, cell)) for fit, cell in content["cells"]],
        "members": [from_version_3(member, kind) for member in content["members"]],
    }


def _uncorrected(kind: str, cell: dict[str, Any]) -> dict[str, Any]:
    """Keep an older fit's plain limits, and the doubts that it had about them."""
    cell = _with_subjects(cell) | {"small_sample": False, "sandwich": None}
    cell["weight_moments"] = None
    del cell["effective_df"]
    if kind == "quantile":
        # A pooled cell has no coefficients of its own, and its members run its tests.
        params = (cell["uncertainty"] or {"estimates": np.empty(0)})["estimates"]
        units = np.ones(len(params))
        cell["scores"] = {"params": params, "units": units, "profiles": [], "tests": []}
    return cell


def _group_cell(cell: dict[str, Any]) -> dict[str, Any]:
    cell = _with_subjects(cell)
    sizes = cell.pop("effective_sizes")
    cell |= {"small_sample": None, "risk_sizes": sizes, "mean_sizes": sizes}
    cell |= dict.fromkeys(
        ["sandwiches", "expected_sandwiches", "weight_moments", "competing_curves"]
    )
    return cell | {"members": list(map(_group_cell, cell["members"]))}


def _with_subjects(record: dict[str, Any]) -> dict[str, Any]:
    """Give doubts their subjects. A topic was one that horizons shared, and the rest had none."""

    def doubt(
        code: str, message: str, rounded: str = "", topic: str = ""
    ) -> tuple[Any, ...]:
        return (
            code,
            topic or rounded or message,
            message,
            rounded,
            record["t0"] if topic else None,
            (),
        )

    return record | {"doubts": [doubt(*each) for each in record["doubts"]]}


def with_sizes(cells: list[GroupEstimate], about: Description) -> list[GroupEstimate]:
    """Give each measure of an older table its own size, from the curves and numbers at risk.

    Without its data, or with sampling weights or clusters, it keeps the size of the weights.
    """
    upgraded = []
    for fit in cells:
        if not fit.is_one_cause:
            total = fit
        has_data = all(each.follow_up is not None for each in total.each)
        if has_data and not (about.named("weights") or about.named("groups")):
            fit = _sized(fit, total, about)
        elif fit.uncertainty.is_known and _is_corrected(fit):
            doubt = Doubt("unknown sizes", "", UNKNOWN_SIZES)
            fit = replace(fit, doubts=[*fit.doubts, doubt])
        upgraded.append(fit)
    return upgraded


def _sized(fit: GroupEstimate, total: GroupEstimate, about: Description) -> GroupEstimate:
    """Work out a record's sizes. ``total`` is the record of all causes at the same horizon."""
    if fit.members:
        members = tuple(
            _sized(*pair, about) for pair in zip(fit.members, total.members, strict=True)
        )
        risk, mean = np.mean(
            [(each.risk_sizes, each.mean_sizes) for each in members], axis=0
        )
        return replace(fit, risk_sizes=risk, mean_sizes=mean, members=members)
    risk, mean = np.transpose([_sizes(fit, total, j) for j in range(len(fit.groups))])
    if fit.weight_model is WeightModel.PRODUCT_LIMIT and not about.named("censor_strata"):
        fit = replace(fit, risk_sizes=np.maximum(fit.risk_sizes, risk))
    return replace(fit, mean_sizes=mean)


def _sizes(fit: GroupEstimate, total: GroupEstimate, group: int) -> Sizes:
    assert total.follow_up is not None
    window, first_event = (fit.start, fit.t0), fit.curve_times[group, 0]
    times = times_to_try(*window, first_event, fit.n_events[group], fit.n_late > 0)
    (n_at_risk,) = at_risk([total.follow_up[group]], times)
    # Events that are not in the curve would lower the survival, so this errs on the safe side.
    survival = 1 - total.read_curve(group, total.incidence.estimates[group], times)
    risk = Figures.of(fit.uncertainty.estimates[group]).risk
    return of_curve(window, risk, times, survival, n_at_risk)


def _is_corrected(fit: GroupEstimate) -> bool:
    risk, mean, _ = observed_measures(fit)
    return bool(min(risk.events.min(), mean.events.min()) < max(CONTRAST_EVENTS))


def completed(estimate: Estimate, study: Study) -> Estimate:
    """Add what versions 1 and 2 worked out only when it was asked for."""
    if study.sample is None:
        return estimate
    t0 = estimate.t0
    return replace(
        estimate,
        counts=estimate.counts or level_counts(study, t0, everyone=True)[0],
        censoring_test=estimate.censoring_test
        or study.censoring_test(t0, estimate.weight_model),
    )


def _weighted(numbers: dict[str, Any], about: dict[str, Any]) -> dict[str, Any]:
    """Name the weights that a fit was made with, and give its doubts codes."""
    numbers = numbers | {"n_subjects": None, "n_competing": None}
    is_cox = numbers.pop("is_cox")
    # Only this one's code is ever read, and its message is all that tells it apart.
    numbers["doubts"] = [
        (
            "dependent censoring" if "(censoring test, p <" in text else "unclassified",
            text,
            QUOTED_VALUE.sub(_about, text),
        )
        for text in numbers["doubts"]
    ]
    if numbers.pop("all_follow_up", False):
        numbers["weight_model"] = "cox of all follow-up"
    elif about["default_weights"] and numbers["n_late"] and is_cox:
        numbers["weight_model"] = "cox of design"
        numbers["doubts"].append(("retired weights", RUN_AGAIN))
    else:
        numbers["weight_model"] = "cox" if is_cox else "product limit"
    return numbers


def _about(found: re.Match[str]) -> str:
    two_digits = float(f"{float(found[0]):.2g}")
    return f"about {two_digits:g}"


def _estimate(numbers: dict[str, Any], tests: dict[str, Any]) -> dict[str, Any]:
    numbers |= _perturbed(numbers.pop("params"), numbers.pop("replicates"))
    return numbers | {
        "dummies": [],
        "effective_df": inf,
        "censoring_test": tests.get("censoring"),
        "slopes_test": tests.get("slopes"),
    }


def _groups(numbers: dict[str, Any], about: dict[str, Any]) -> dict[str, Any]:
    numbers |= _perturbed(numbers.pop("values"), numbers.pop("replicates"))
    numbers["quantiles"] = [float(name[1:]) for name in numbers.pop("measures")[2:]]
    numbers["curve_times"], incidence, se = numbers.pop("curves")
    numbers |= {"reference": 0, "in_steps": about["resolution"] is None}
    numbers |= {"factors": [], "levels": [], "members": []}
    numbers |= dict.fromkeys(["competing", "risk_times", "at_risk", "follow_up"])
    numbers |= dict.fromkeys(["cause", "expected", "expected_curves"]) | {
        "is_one_cause": False
    }
    numbers["incidence"] = {
        "estimates": incidence,
        "factor": se[None],
        "df": inf,
        "draws": None,
    }
    return numbers


def _perturbed(estimates: Array, replicates: Array) -> dict[str, Any]:
    stored = {"estimates": estimates, "factor": None, "df": inf, "draws": replicates}
    spread = Spread.of_plain(Perturbation.uncertainty(estimates, replicates).factor)
    return {"uncertainty": stored, "mc_error": spread.mc_errors(estimates)}
