"""Every key of the saved format.

The keys are written out, so a renamed field fails here and cannot change a file.
Changing a key needs a new version and a migration.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qinact.common.doubts import Doubt
from qinact.estimation.weights.base import WeightModel
from qinact.inference.freedom import (
    BoundedFreedom,
    ExactFreedom,
    Freedom,
    FreedomOfGroups,
)
from qinact.inference.hypotheses import HypothesisTest
from qinact.inference.sandwich import Sandwich
from qinact.inference.schemes import Perturbation
from qinact.inference.score_profiles import Profile, Scores, Side
from qinact.inference.uncertainty import Uncertainty
from qinact.inputs.sample import Sample
from qinact.persistence.designs import design_from_state, design_state
from qinact.records import (
    CohortEstimate,
    Description,
    Estimate,
    GroupEstimate,
    QuantileEstimate,
    kinds,
)
from qinact.steps.correct import connected
from qinact.study import PooledStudy, Study

DESCRIPTION = """t0 start default_weights n_outside
    in_days ties resolution rounding cause is_pandas has_constant intercepts nobs
    n_dropped n_missing tolerance n_censored n_competing n_clusters names competing
    columns doubts unit psu_counts population population_checksum n_rows n_weighted
    keeps_time_at_risk"""
SAMPLE = "index columns stratum_labels spells"
WEIGHTED = """t0 start seed weight_model n_late smallest_risk_set doubts n_subjects
    n_competing precision small_sample mc_error weight_moments"""
ESTIMATE = f"""{WEIGHTED} uncertainty n_events n_censored_by_t0 largest_weight
    effective_events sandwich counts dummies censoring_test slopes_test"""
# The keys that each record of a fit adds.
OWN_KEYS = {
    QuantileEstimate: "q method objective null_objective thin_events scores",
    CohortEstimate: "n_known",
}
KINDS: dict[str, tuple[type[Estimate], kinds.Kind]] = {
    "quantile": (QuantileEstimate, kinds.QUANTILE),
    "risk": (CohortEstimate, kinds.RISK),
    "mean": (CohortEstimate, kinds.MEAN),
    "mean, identity link": (CohortEstimate, kinds.MEAN_DIFFERENCE),
    "mean, logit link": (CohortEstimate, kinds.MEAN_SHARE),
}
GROUPS = f"""{WEIGHTED} groups labels quantiles uncertainty medians counts
    risk_sizes mean_sizes curve_times incidence reference in_steps factors levels
    competing risk_times at_risk follow_up cause is_one_cause expected expected_curves
    sandwiches expected_sandwiches competing_curves"""
UNCERTAINTY = "estimates factor df draws n_imputations"
TEST = "statistic pvalue df df_denom"
SANDWICH = """transform root is_exact of_clusters of_tail lone lone_clusters caution
    least_share"""
FREEDOMS: dict[str, tuple[type, str]] = {
    "exact": (ExactFreedom, "mean squares"),
    "of groups": (FreedomOfGroups, "mean squares"),
    "bounded": (BoundedFreedom, "mean parts spread"),
}
SCORES = "params units profiles tests"


class Form(NamedTuple):
    """How a field that holds one of our own classes is stored."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _write_uncertainty(uncertainty: Uncertainty) -> dict[str, Any]:
    """Leave out a factor that the draws alone give, since it would double their size."""
    stored = _fields(uncertainty, UNCERTAINTY)
    if uncertainty.draws is not None:
        usual = Perturbation.uncertainty(uncertainty.estimates, uncertainty.draws)
        if np.array_equal(usual.factor, uncertainty.factor, equal_nan=True):
            stored["factor"] = None
    return stored


def _read_uncertainty(stored: dict[str, Any]) -> Uncertainty:
    if stored["factor"] is None:
        usual = Perturbation.uncertainty(stored["estimates"], stored["draws"])
        stored = stored | {"factor": usual.factor}
    return Uncertainty(**stored)


def _write_freedom(freedom: Freedom) -> tuple[str, dict[str, Any]]:
    (name,) = (name for name, (kind, _) in FREEDOMS.items() if type(freedom) is kind)
    return name, _fields(freedom, FREEDOMS[name][1])


def _each(form: Form) -> Form:
    """Return the form of a list, of which any item may be None."""
    return Form(
        lambda items: [item and form.write(item) for item in items],
        lambda stored: [item and form.read(item) for item in stored],
    )


def _keyed(form: Form) -> Form:
    """Return the form of a list of values, each with the array that it is for."""
    return Form(
        lambda items: [(key, form.write(value)) for key, value in items],
        lambda stored: [(key, form.read(value)) for key, value in stored],
    )


FREEDOM_FORM = Form(_write_freedom, lambda stored: FREEDOMS[stored[0]][0](**stored[1]))
SANDWICH_FORM = Form(
    lambda sandwich: _stored(sandwich, SANDWICH),
    lambda stored: Sandwich(**_restored(stored)),
)
PROFILE_FORM = Form(
    lambda profile: [(side.distances, side.statistics) for side in profile],
    lambda stored: Profile(*(Side(*side) for side in stored)),
)
TEST_FORM = Form(
    lambda test: _fields(test, TEST), lambda stored: HypothesisTest(**stored)
)
FORMS = {
    "weight_model": Form(lambda model: model.value, WeightModel),
    "doubts": Form(
        lambda doubts: [
            (d.code, d.subject, d.message, d.rounded, d.t0, d.places) for d in doubts
        ],
        lambda stored: [Doubt(*each[:-1])._replace(places=each[-1]) for each in stored],
    ),
    "uncertainty": Form(_write_uncertainty, _read_uncertainty),
    "incidence": Form(_write_uncertainty, _read_uncertainty),
    "expected": Form(_write_uncertainty, _read_uncertainty),
    "censoring_test": TEST_FORM,
    "slopes_test": TEST_FORM,
    "sandwich": SANDWICH_FORM,
    "sandwiches": _each(SANDWICH_FORM),
    "expected_sandwiches": _each(SANDWICH_FORM),
    "of_clusters": FREEDOM_FORM,
    "of_tail": FREEDOM_FORM,
    "scores": Form(
        lambda scores: _stored(scores, SCORES), lambda stored: Scores(**_restored(stored))
    ),
    "profiles": _keyed(PROFILE_FORM),
    "tests": _keyed(TEST_FORM),
}


def write(study: Study, estimates: Sequence[Estimate]) -> dict[str, Any]:
    """Return the content of a file. A pooled fit's holds that of each imputation."""
    members = study.each if isinstance(study, PooledStudy) else ()
    return {
        "description": _stored(study.about, DESCRIPTION),
        "design": None
        if members
        else design_state(study.design, study.sample is not None),
        "sample": study.sample and _fields(study.sample, SAMPLE),
        "frame": study.frame,
        "ipcw": {estimate.t0: estimate.ipcw for estimate in estimates},
        "cells": [_write_estimate(estimate) for estimate in estimates],
        "members": [
            write(member, [estimate.members[j] for estimate in estimates])
            for j, member in enumerate(members)
        ],
    }


def read_study(content: dict[str, Any]) -> Study:
    """Return the study that :func:`write` stored."""
    about = Description(**_restored(content["description"]))
    if content["members"]:
        return PooledStudy(about, list(map(read_study, content["members"])))
    sample = content["sample"] and Sample(**content["sample"])
    exog = sample.columns["exog"] if sample else None
    design = design_from_state(content["design"], content["frame"], exog)
    return Study(design, about, sample, content["frame"])


def read_estimates(content: dict[str, Any], study: Study) -> list[Any]:
    """Return the estimates that :func:`write` stored, of the study that it stored."""
    members = list(map(read_estimates, content["members"], study.each))
    estimates = [
        _record(
            KINDS[kind][0],
            stored | {"ipcw": content["ipcw"][stored["t0"]], "kind": KINDS[kind][1]},
            [each[j] for each in members],
        )
        for j, (kind, stored) in enumerate(content["cells"])
    ]
    return estimates if members else [connected(each, study) for each in estimates]


def write_groups(
    about: Description, estimates: Sequence[GroupEstimate]
) -> dict[str, Any]:
    """Return the content of a file of figures by group."""
    cells = list(map(_write_group_cell, estimates))
    return {"description": _stored(about, DESCRIPTION), "cells": cells}


def read_groups(content: dict[str, Any]) -> tuple[Description, list[GroupEstimate]]:
    """Undo :func:`write_groups`."""
    estimates = list(map(_read_group_cell, content["cells"]))
    return Description(**_restored(content["description"])), estimates


def _write_group_cell(estimate: GroupEstimate) -> dict[str, Any]:
    members = list(map(_write_group_cell, estimate.members))
    return _stored(_unpooled(estimate), GROUPS) | {"members": members}


def _read_group_cell(stored: dict[str, Any]) -> Any:
    return _record(GroupEstimate, stored, list(map(_read_group_cell, stored["members"])))


def _unpooled(record: Any) -> Any:
    """Leave out a pooled uncertainty, which is as large as its members' and follows from them."""
    return replace(record, uncertainty=None) if record.members else record


def _record(kind: type, stored: dict[str, Any], members: list[Any]) -> Any:
    fields = _restored(stored) | {"members": tuple(members)}
    if members:
        fields["uncertainty"] = Uncertainty.pool([each.uncertainty for each in members])
    return kind(**fields)


def _write_estimate(estimate: Estimate) -> tuple[str, dict[str, Any]]:
    (name,) = (name for name, (_, kind) in KINDS.items() if estimate.kind is kind)
    return name, _stored(_unpooled(estimate), f"{ESTIMATE} {OWN_KEYS[type(estimate)]}")


def _stored(record: Any, keys: str) -> dict[str, Any]:
    return {
        key: FORMS[key].write(value) if key in FORMS and value is not None else value
        for key, value in _fields(record, keys).items()
    }


def _restored(stored: dict[str, Any]) -> dict[str, Any]:
    return {
        key: FORMS[key].read(value) if key in FORMS and value is not None else value
        for key, value in stored.items()
    }


def _fields(record: Any, keys: str) -> dict[str, Any]:
    return {key: getattr(record, key) for key in keys.split()}
