"""A fit made again, with an exposure's effect free to differ between subgroups."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array, constant_columns, redundancy
from qinact.effects import row_blocks
from qinact.effects.exposures import Exposure
from qinact.effects.subgroups.groupings import Subgrouping
from qinact.estimation.replication import Plan
from qinact.estimation.subjects import EVENT
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula import design, parsing
from qinact.inputs.frames import with_columns
from qinact.inputs.sample import spans_constant
from qinact.records import CohortEstimate, Estimate, QuantileEstimate
from qinact.steps.fit_cohort import fit_cohort
from qinact.steps.fit_quantiles import fit_quantiles
from qinact.study import Study


class Refit(NamedTuple):
    """The model with the interaction, among the subjects who can be in it."""

    study: Study
    fit: Estimate
    kept: Array  # marks those subjects
    # The same study, with the columns of the design that were dropped as redundant.
    whole: Study
    used: Array  # marks the columns that were not
    # Each of the others, as a combination of those. A contrast that differs in it is not known.
    redundant: Array
    factor: str  # the subgroups, as its formula has them

    def estimable(self, change: Array) -> bool:
        """Say whether the data determine a contrast of the whole design."""
        implied = change[self.used] @ self.redundant
        return bool(
            np.allclose(implied, change[~self.used], atol=1e-6 * np.abs(change).max())
        )


def supported(study: Study, fit: Estimate, cells: Array, size: int) -> Array:
    """Mark the cells whose subjects give a finite estimate: some have the event, and some not."""
    s = study.subjects
    is_good = study.tally(cells, size, fit.t0)[:, 1] > 0
    if isinstance(fit, CohortEstimate) and fit.kind.needs_event_free:
        is_free = s.is_known(fit.t0) & ((s.outcome != EVENT) | (s.share_by(fit.t0) < 1))
        is_good &= np.bincount(cells[s.rows[is_free]] + 1, minlength=size + 1)[1:] > 0
    return np.asarray(is_good)


def refit(
    study: Study,
    fit: Estimate,
    exposure: Exposure,
    by: Subgrouping,
    kept: Array,
    plan: Plan,
) -> Refit:
    """Add the interaction to a model, and fit it to some subjects with the same options."""
    whole, frame, factor = _with_interaction(study, exposure, by, kept, fit.t0)
    x = whole.data.columns["exog"]
    s = whole.subjects
    rows = s.rows[
        s.counted(fit.t0) if isinstance(fit, QuantileEstimate) else s.in_window(fit.t0)
    ]
    used, redundant = redundancy(x[rows])
    reduced = whole
    if not used.all():
        assert isinstance(whole.design, design.FormulaDesign)
        dropped = [*whole.design.dropped, *np.array(whole.design.names)[~used].tolist()]
        reduced = _study(whole, replace(whole.design, dropped=dropped), x[:, used], frame)

    again: Estimate
    if isinstance(fit, QuantileEstimate):
        (again,) = fit_quantiles(
            reduced, [fit.t0], [fit.q], plan, method=fit.method, start=None, is_grid=False
        )
    else:
        assert isinstance(fit, CohortEstimate)
        (again,) = fit_cohort(reduced, fit.kind, [fit.t0], plan, is_grid=False)
    return Refit(reduced, again, kept, whole, used, redundant, factor)


def _with_interaction(
    study: Study, exposure: Exposure, by: Subgrouping, kept: Array, t0: float
) -> tuple[Study, pd.DataFrame, str]:
    frame = study.covariates()
    if isinstance(study.design, ArrayDesign):
        quoted = {name: f"Q({name!r})" for name in study.design.names}
        terms, constants, dropped = ["0", *quoted.values()], {}, None
        crossed = [quoted[part.code] for part in exposure.fellows(study)]
        formula = "time ~ " + " + ".join(terms)
    else:
        formula, constants = study.design.formula, study.design.constants
        dropped = study.design.dropped
        crossed = [part.code for part in exposure.fellows(study)]
    code = _own_factor(study, by)
    if code is None:
        name = by.names[-1]
        while name in frame or name in constants:
            name = f"{name} subgroup"
        levels = pd.Index(by.levels, dtype=object, tupleize_cols=False)
        # A 0/1 column stays a number, as in the formula that the user would write.
        is_binary = by.levels == [0, 1] and not isinstance(by.levels[0], bool)
        values = by.codes if is_binary else pd.Categorical.from_codes(by.codes, levels)
        frame = with_columns(frame, {name: values})
        code = name if name.isidentifier() else f"Q({name!r})"
    formula += f" + ({' + '.join(crossed)}) * {code}"
    frame = frame[kept].reset_index(drop=True)
    right_side = parsing.parse(formula).rhs_termlist
    learnt, x = design.learn(formula, right_side, frame, constants, dropped or None)
    about = replace(study.about, t0=t0, nobs=int(kept.sum()))
    subset = Study(learnt, about, study.data.among(kept))
    return _study(subset, learnt, x.to_numpy(), frame), frame, code


def _own_factor(study: Study, by: Subgrouping) -> str | None:
    """Return the code of the model's factor that is this variable, if it has one."""
    if isinstance(study.design, ArrayDesign):
        return None
    for part in row_blocks.parts(study).values():
        is_binary = by.levels == [0, 1] and part.code == part.title
        if by.names[0] in (part.identity, part.code) and (part.levels or is_binary):
            return part.code
    return None


def _study(
    like: Study, learnt: design.FormulaDesign, x: Array, frame: pd.DataFrame
) -> Study:
    names = learnt.names
    about = replace(
        like.about,
        names=like.about.names | {"exog": names},
        intercepts=[names[j] for j in constant_columns(x)],
        has_constant=spans_constant(x),
    )
    columns = like.data.columns | {"exog": np.ascontiguousarray(x)}
    return Study(learnt, about, replace(like.data, columns=columns), frame)
