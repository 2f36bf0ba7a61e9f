"""A model's variables, as things that can be set for everyone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.effects import profiles, row_blocks
from qinact.effects.ratio_rows import shown_terms
from qinact.effects.set_designs import AtLevels, SetDesign, with_values
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula.parts import Part
from qinact.inputs.formula.terms import level_codes, positions_of_levels, terms_of
from qinact.records import Estimate
from qinact.reporting.value_labels import level_text
from qinact.study import Study


class Exposure(NamedTuple):
    """A variable with levels, each of which some subject stands for, or else a number."""

    part: Part  # its names, and its levels and reference if it has any
    readers: list[Part]  # the factors of the design that change with it
    codes: Array | None  # each subject's level
    # For each level, its values in the columns that are set. A dummy's set are among those.
    settings: pd.DataFrame | None

    @property
    def is_curve(self) -> bool:
        """Whether it is a number that the model has as a spline."""
        return self.codes is None and any(part.is_basis for part in self.readers)

    def fellows(self, study: Study) -> list[Part]:
        """Return every factor of the design that reads one of its variables."""
        parts = row_blocks.parts(study).values()
        return [part for part in parts if set(part.variables) & set(self.part.variables)]

    def at_levels(self, study: Study) -> AtLevels:
        """Return everyone's rows of the design, at each level."""
        return AtLevels(study, self.settings)

    def raised(self, study: Study, step: float) -> SetDesign:
        """Return everyone's rows of the design, with the number raised by a step."""
        (name,) = self.part.variables
        return with_values(study, {name: study.covariates()[name] + step})


def exposures_of(study: Study, fit: Estimate) -> Iterator[Exposure]:
    """Yield the model's variables, in the formula's order."""
    covariates = study.covariates()
    every_part = row_blocks.parts(study)
    used = (every_part[code] for term in shown_terms(study) for code in term.factors)
    parts = [
        p
        for p in {p.code: p for p in used}.values()
        if p.code not in study.about.intercepts
    ]
    examples = _examples_of_dummies(study, fit, every_part, covariates)
    done: set[str] = set()
    for name in (name for part in parts for name in part.variables):
        if name in done:
            continue
        readers = [part for part in parts if name in part.variables]
        variables = readers[0].variables
        is_apart = sum(bool(set(variables) & set(part.variables)) for part in parts) == 1
        if is_apart and (codes := _level_codes(study, readers[0])) is not None:
            part = readers[0]
            part = part._replace(
                levels=part.levels or (0, 1), baseline=int(part.baseline)
            )
            exposure = _with_levels(part, readers, codes, covariates)
            yield exposure._replace(settings=examples.get(part.code, exposure.settings))
            done.update(variables)
            continue
        done.add(name)
        part = Part(name, name, [name], identity=name)
        values = covariates[name]
        by_reader = [
            _level_codes(study, each) for each in readers if each.variables == [name]
        ]
        steps = [codes for codes in by_reader if codes is not None]
        if len(steps) == len(readers) and not profiles.is_discrete(
            values.dropna(), study
        ):
            yield _of_steps(part, readers, values, steps)
        elif profiles.is_discrete(values.dropna(), study) or (
            steps and values.nunique() <= profiles.FEW_VALUES
        ):
            codes, levels = pd.factorize(covariates[name], sort=True)
            part = part._replace(
                levels=tuple(levels), baseline=_reference(name, levels, readers)
            )
            yield _with_levels(part, readers, codes, covariates)
        else:
            yield Exposure(part, readers, None, None)


def _of_steps(
    part: Part, readers: list[Part], values: pd.Series, steps: list[Array]
) -> Exposure:
    """Make levels of a number that the model sees only in steps, as in I(x > 1) + I(x > 2)."""
    patterns, codes = np.unique(np.column_stack(steps), axis=0, return_inverse=True)
    by_pattern = values.groupby(codes.ravel())
    order = np.argsort(by_pattern.min().to_numpy())
    levels: list[Any] = []
    for j in order:
        in_step = by_pattern.get_group(j)
        low, high = in_step.min(), in_step.max()
        if in_step.nunique() == 1:
            levels.append(low.item())
        elif values.between(low, high).sum() == in_step.count():
            levels.append(f"{level_text(low)} to {level_text(high)}")
        else:
            levels.append(f"others from {level_text(low)} to {level_text(high)}")
    is_reference = (patterns[order] == [int(each.baseline) for each in readers]).all(
        axis=1
    )
    part = part._replace(levels=tuple(levels), baseline=int(is_reference.argmax()))
    return _with_levels(
        part, readers, np.argsort(order)[codes.ravel()], values.to_frame()
    )


def _level_codes(study: Study, part: Part) -> Array | None:
    """Return each subject's level of a factor or of a 0/1 term, or None for another number."""
    design = study.design
    for term in terms_of(design):
        if term.factors == [part.code]:
            return level_codes(design, term, study.data.columns["exog"], study.frame)
    if part.levels and not isinstance(design, ArrayDesign):  # it is only in interactions
        return positions_of_levels(design.factor_info(part.code), study.covariates())
    return None


def _with_levels(
    part: Part, readers: list[Part], codes: Array, covariates: pd.DataFrame
) -> Exposure:
    examples = [np.argmax(codes == level) for level in range(len(part.levels))]
    return Exposure(part, readers, codes, _rows_of(covariates, examples, [part]))


def _rows_of(
    covariates: pd.DataFrame, rows: list[Any], parts: list[Part]
) -> pd.DataFrame:
    names = dict.fromkeys(name for part in parts for name in part.variables)
    return covariates.iloc[rows][list(names)].reset_index(drop=True)


def _reference(name: str, levels: Any, readers: list[Part]) -> int:
    """Return the position of the reference that the model has for a variable's own values."""
    for part in readers:
        if part.levels and part.identity == name:
            return list(levels).index(part.levels[part.baseline])
    return 0


def _examples_of_dummies(
    study: Study, fit: Estimate, parts: dict[str, Part], covariates: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Return each dummy's settings: a subject with none of its set, and one with it alone."""
    found = {}
    for names in fit.dummies:
        fellows = [parts[name] for name in names]
        has = np.array([_level_codes(study, part) == 1 for part in fellows])
        counts = has.sum(axis=0)
        for name, has_it in zip(names, has, strict=True):
            rows = [counts.argmin(), np.argmax(has_it & (counts == 1))]
            found[name] = _rows_of(covariates, rows, fellows)
    return found
