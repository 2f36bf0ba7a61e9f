"""A fit's adjusted ratios or differences: contrasts of averaged predictions."""

from __future__ import annotations

from collections.abc import Iterator

from qinact.linalg import Array
from qinact.prediction import Effect, average_effects
from qinact.records import Estimate
from qinact.reporting.effect_rows import Row
from qinact.reporting.labels import level_texts
from qinact.results import derived, profiles, row_blocks
from qinact.results.exposures import Exposure, exposures_of
from qinact.results.ratio_rows import TermRows, dummy_notes, everyone
from qinact.results.row_blocks import Block, Line, Request, label_of
from qinact.study import Study


def effects(
    fit: Estimate, x: Array, base: Array, weights: Array, average: str | None
) -> tuple[Effect, Effect]:
    """Return the contrast of two designs over weighted subjects, as shown and as tested.

    Without ``average`` it is their mean log ratio, which for most models is everyone's.
    """
    counted = weights > 0
    x, base, weights = x[counted], base[counted], weights[counted]
    if average is None:
        effect = Effect.linear(weights @ (x - base) / weights.sum(), fit)
        return effect, effect
    difference, log_ratio = average_effects(fit, x, base, weights)
    return difference if average == "difference" else log_ratio, log_ratio


class VariableRows:
    """Makes the rows of each variable of a fit."""

    def __init__(self, study: Study, fit: Estimate, request: Request) -> None:
        self._study = study
        self._fit = fit
        self._request = request
        self._weights = profiles.population_weights(study, fit)
        self._terms = TermRows(study, fit, request._replace(per={}, average=None))
        self.exposures = list(exposures_of(study, fit))

    def outline(self, exposure: Exposure) -> Block:
        """Return a variable's block, with only a heading. Its figures are slow to work out."""
        part = exposure.part
        heading = Row(part.identity, label_of(part, self._request.labels))
        names = [*part.names, *(each.code for each in exposure.readers)]
        steps = [] if part.levels else part.names
        return Block(names, part.variables, [heading], steps, [])

    def block(self, exposure: Exposure) -> Block:
        """Return a variable's rows."""
        study, fit, request = self._study, self._fit, self._request
        block = self.outline(exposure)
        (heading,) = block.rows
        step = request.step_of(*block.steps)
        if exposure.is_curve and step is None:
            return self._curve(exposure, block)
        if exposure.part.levels:
            lines = list(self._levels(exposure, heading))
            rows = row_blocks.estimated(lines, fit, request)
            tested = [line.effects[1] for line in lines if line.effects]
            return block._replace(rows=row_blocks.with_overall(rows, tested, fit))
        x = exposure.raised(study, step or 1)
        base = study.data.columns["exog"]
        derived.check(study, x, base)
        row = row_blocks.per_step(heading._replace(**everyone(study, fit)), step)
        line = Line(row, effects(fit, x, base, self._weights, request.average))
        (row,) = row_blocks.estimated([line], fit, request)
        row = row_blocks.with_step_hint(row, line, exposure.part.title, fit, request)
        return block._replace(rows=[row])

    def _levels(self, exposure: Exposure, heading: Row) -> Iterator[Line]:
        study, fit, labels = self._study, self._fit, self._request.labels
        part = exposure.part
        assert exposure.codes is not None
        counts = study.tally(exposure.codes, len(part.levels), fit.t0)
        notes = dummy_notes(part.code, fit, row_blocks.parts(study), labels)
        base = exposure.at_level(study, part.baseline)
        texts = zip(
            level_texts(part.levels), labels.levels(part.names, part.levels), strict=True
        )
        for j, (key, level) in enumerate(texts):
            subjects, events = counts[j]
            row = heading._replace(
                key=key, level=level, subjects=subjects, events=events, notes=tuple(notes)
            )
            if j == part.baseline:
                yield Line(row, None)
            else:
                x = exposure.at_level(study, j)
                derived.check(study, x, base)
                yield Line(
                    row, effects(fit, x, base, self._weights, self._request.average)
                )

    def _curve(self, exposure: Exposure, block: Block) -> Block:
        """Return the joint tests of the terms that have a variable as a spline."""
        bases = {part.code for part in exposure.readers if part.is_basis}
        blocks = [
            self._terms.block(t) for t in self._terms.terms if bases & set(t.factors)
        ]
        return block._replace(
            rows=[row for each in blocks for row in each.rows],
            doubts=[doubt for each in blocks for doubt in each.doubts],
        )
