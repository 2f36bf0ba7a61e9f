"""A fit's adjusted ratios or differences: contrasts of averaged predictions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qinact.common.linalg import Array
from qinact.effects import derived_columns, imputed_columns, profiles, row_blocks
from qinact.effects.exposures import Exposure, exposures_of
from qinact.effects.ratio_rows import TermRows, dummy_notes, everyone
from qinact.effects.row_blocks import Block, Line, Request, label_of
from qinact.effects.rows import Row
from qinact.inference.uncertainty import Uncertainty
from qinact.prediction import Design, average_effects
from qinact.records import Estimate
from qinact.reporting.value_labels import level_texts
from qinact.study import Study


def effect(
    study: Study,
    fit: Estimate,
    x: Design,
    base: Design,
    weights: Array,
    average: str | None,
) -> Uncertainty:
    """Return the contrast of two designs over weighted subjects: a difference, or a log ratio.

    Without ``average`` it is the mean change in the linear predictor, which for most models is
    everyone's.
    """
    if average is None:
        return fit.uncertainty.linear(weights @ (x[:] - base[:]) / weights.sum())
    derived_columns.check_exclusive(study, x, base)
    resample = profiles.resampler(study, fit, np.ones(len(weights), bool))
    difference, log_ratio = average_effects(fit, x, base, weights, resample)
    return difference if average == "difference" else log_ratio


class VariableRows:
    """Makes the rows of each variable of a fit. Pooled ones are averaged first, and pooled last."""

    def __init__(self, study: Study, fit: Estimate, request: Request) -> None:
        self._study = study
        self._fit = fit
        self._request = request
        self._terms = TermRows(study, fit, request._replace(per={}, average=None))
        self._each = [
            _Averages(*pair, request) for pair in zip(study.each, fit.each, strict=True)
        ]
        self.exposures = self._each[0].exposures

    def outline(self, exposure: Exposure) -> Block:
        """Return a variable's block, with only a heading. Its figures are slow to work out."""
        part = exposure.part
        heading = Row(part.identity, label_of(part, self._request.labels))
        names = [*part.names, *(each.code for each in exposure.readers)]
        steps = [] if part.levels else part.names
        return Block(names, part.variables, [heading], steps)

    def block(self, exposure: Exposure) -> Block:
        """Return a variable's rows."""
        request = self._request
        block = self.outline(exposure)
        (heading,) = block.rows
        step = request.step_of(*block.steps)
        if exposure.is_curve and step is None:
            return self._curve(exposure, block)
        imputed_columns.check(self._study, self._fit, exposure.part.variables)
        lines = row_blocks.pooled(
            [each.lines(exposure.part.variables[0], heading, step) for each in self._each]
        )
        rows = row_blocks.estimated(lines, request)
        if exposure.part.levels:
            tested = [line.effect for line in lines if line.effect]
            return block._replace(rows=row_blocks.with_overall(rows, tested, self._fit))
        row = row_blocks.with_step_hint(rows[0], lines[0], exposure.part.title, request)
        return block._replace(rows=[row])

    def _curve(self, exposure: Exposure, block: Block) -> Block:
        """Return the joint tests of the terms that have a variable as a spline."""
        bases = {part.code for part in exposure.readers if part.is_basis}
        blocks = [
            self._terms.block(t) for t in self._terms.terms if bases & set(t.factors)
        ]
        return block._replace(rows=[row for each in blocks for row in each.rows])


class _Averages:
    """Compares averaged predictions in one data set."""

    def __init__(self, study: Study, fit: Estimate, request: Request) -> None:
        self._study = study
        self._fit = fit
        self._request = request
        self._weights = profiles.population_weights(study, fit)
        self.exposures = list(exposures_of(study, fit))

    def lines(self, variable: str, heading: Row, step: float | None) -> list[Line]:
        """Return the lines of the exposure that reads a variable."""
        study = self._study
        (exposure,) = (e for e in self.exposures if variable in e.part.variables)
        if exposure.part.levels:
            return list(self._levels(exposure, heading))
        row = row_blocks.per_step(heading._replace(**everyone(study, self._fit)), step)
        x = exposure.raised(study, step or 1)
        return [self._line(row, x, study.data.columns["exog"])]

    def _levels(self, exposure: Exposure, heading: Row) -> Iterator[Line]:
        study, fit, labels = self._study, self._fit, self._request.labels
        part = exposure.part
        assert exposure.codes is not None
        counts = study.tally(exposure.codes, len(part.levels), fit.t0)
        notes = dummy_notes(part.code, fit, row_blocks.parts(study), labels)
        if notes:  # the reference of a dummy is those with none of its set
            counts = fit.counts[part.code]
        designs = exposure.at_levels(study)
        base = designs[part.baseline]
        texts = zip(
            level_texts(part.levels), labels.levels(part.names, part.levels), strict=True
        )
        for j, (key, level) in enumerate(texts):
            subjects, events = counts[j]
            row = heading._replace(
                key=key, level=level, subjects=subjects, events=events, notes=tuple(notes)
            )
            row = row.comparing(part.names, part.levels[j], part.levels[part.baseline])
            if j == part.baseline:
                yield Line(row, None)
            else:
                yield self._line(row, designs[j], base)

    def _line(self, row: Row, x: Design, base: Design) -> Line:
        derived_columns.check(self._study, x, base)
        return Line(
            row,
            effect(self._study, self._fit, x, base, self._weights, self._request.average),
        )
