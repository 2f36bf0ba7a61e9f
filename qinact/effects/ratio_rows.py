"""A fit's ratios. Each row is a contrast between profiles, so no coding can change it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import tell
from qinact.common.linalg import Array
from qinact.diagnostics.reliability import joint_doubts
from qinact.effects import row_blocks
from qinact.effects.row_blocks import Block, Line, Request, label_of
from qinact.effects.rows import Row, RowKind
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.parts import Part, Profiles
from qinact.inputs.formula.terms import Term, terms_of
from qinact.records import Estimate
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import level_texts, number_text
from qinact.study import Study

TIMES = " \N{MULTIPLICATION SIGN} "
# Values at which an expression is tried, to see whether it is a straight line.
TRIED_VALUES = [1.0, 2.0, 7.0, 30.0, 1000.0]


def shown_terms(study: Study) -> list[Term]:
    """List the terms in the formula's order, less the intercept unless it is all there is."""
    right_side = getattr(study.design, "formula", "").split("~", 1)[-1]
    written = "".join(right_side.split())
    terms = sorted(terms_of(study.design), key=lambda term: _place(term, written))
    intercepts = [[study.design.names.index(name)] for name in study.about.intercepts]
    return [
        term for term in terms if term.levels or term.columns not in intercepts
    ] or terms


def _place(term: Term, written: str) -> tuple[int, list[int]]:
    """Order terms as the formula has them, with interactions last. patsy puts factors first."""
    places = []
    for code in term.factors:
        pattern = re.escape("".join(code.split())) + r"(?![\w.])"
        outside_calls = re.search(r"(?<![\w.(])" + pattern, written)
        found = outside_calls or re.search(r"(?<![\w.])" + pattern, written)
        places.append(found.start() if found else 0)
    return len(term.factors), places


def everyone(study: Study, fit: Estimate) -> dict[str, Any]:
    """Return the counts of a row that is about all subjects."""
    subjects = study.about.nobs if fit.n_subjects is None else fit.n_subjects
    return {"subjects": subjects, "events": fit.n_events}


def dummy_notes(
    name: str, fit: Estimate, parts: dict[str, Part], labels: Labels
) -> list[str]:
    """Say whom a dummy is compared with, if a term is one."""
    return [
        f"Nobody has two of {', '.join(label_of(parts[each], labels) for each in names)}, so "
        "their reference is the subjects who have none."
        for names in fit.dummies
        if name in names
    ]


class TermRows:
    """Makes the rows of each term of a fit."""

    def __init__(self, study: Study, fit: Estimate, request: Request) -> None:
        self._study = study
        self._fit = fit
        self._request = request
        self._labels = request.labels
        self.terms = shown_terms(study)
        self._parts = row_blocks.parts(study)
        self._profiles = Profiles(study.design, self._parts)

    def outline(self, term: Term) -> Block:
        """Return a term's block, with only a heading."""
        parts = [self._parts[code] for code in term.factors]
        coefficients = [self._study.design.names[j] for j in term.columns]
        names = [term.name, ":".join(part.title for part in parts), *coefficients]
        heading = Row(":".join(part.identity for part in parts), self._title(term, parts))
        numbers = [part for part in parts if self._is_continuous(part)]
        steps = [name for part in numbers for name in (*part.names, *part.variables)]
        return Block(names, term.variables, [heading], steps)

    def block(self, term: Term) -> Block:
        """Return a term's rows."""
        parts = [self._parts[code] for code in term.factors]
        block = self.outline(term)
        heading = block.rows[0]._replace(notes=tuple(self._notes(term, parts)))
        is_number = len(parts) == 1 and self._is_continuous(parts[0])
        if term.is_basis:
            return self._joint(term, parts, heading, block)
        if not term.levels and term.columns == [self._intercept]:
            return block._replace(rows=self._level_itself(term, heading))
        if is_number:
            heading = heading._replace(**everyone(self._study, self._fit))
        lines = list(self._lines(term, parts, heading))
        rows = row_blocks.estimated(lines, self._request)
        if is_number:
            name = parts[0].title
            rows = [row_blocks.with_step_hint(rows[0], lines[0], name, self._request)]
        effects = [line.effect for line in lines if line.effect]
        return block._replace(rows=row_blocks.with_overall(rows, effects, self._fit))

    @property
    def _intercept(self) -> int | None:
        intercepts = self._study.about.intercepts
        return self._study.design.names.index(intercepts[0]) if intercepts else None

    def _level_itself(self, term: Term, heading: Row) -> list[Row]:
        """Return the row of a model that has only an intercept."""
        note = (
            f"The row of {heading.variable} is not a {self._request.scale}, but the odds or time "
            "lost itself."
        )
        row = heading._replace(**everyone(self._study, self._fit), notes=(note,))
        line = Line.linear(row, np.eye(len(self._fit.params))[term.columns[0]], self._fit)
        return row_blocks.estimated([line], self._request)

    def _is_continuous(self, part: Part) -> bool:
        return not (part.levels or part.is_basis or part.code in self._fit.counts)

    def _within(self, parts: Sequence[Part]) -> list[Part]:
        """Return the factors whose levels a term does not compare, but is estimated within.

        A term compares a factor's levels only if the model has it without that factor too.
        """
        codes = {part.code for part in parts}

        def has_margin(part: Part) -> bool:
            margin = codes - {part.code}
            others = (set(term.factors) for term in self.terms)
            return not margin or any(
                margin <= other
                and part.code not in other
                and all(self._parts[code].levels for code in other - margin)
                for other in others
            )

        return [part for part in parts if part.levels and not has_margin(part)]

    def _values(self, part: Part, is_within: bool, is_alone: bool) -> list[Any]:
        """List the values of a factor that a term has rows for."""
        if part.is_basis:
            units = np.eye(len(part.baseline))
            return [unit for unit in units if not np.array_equal(unit, part.baseline)]
        if part.levels:
            has_all = is_within or is_alone
            return [j for j in range(len(part.levels)) if has_all or j != part.baseline]
        if not self._is_continuous(part):
            return [0, 1] if is_alone else [1]
        return [self._step(part)[0]]

    def _contrasts(self, parts: Sequence[Part]) -> Iterator[tuple[dict[str, Any], Array]]:
        """Yield each profile that a term has a row for, and its contrast of the coefficients."""
        within = [part.code for part in self._within(parts)]
        choices = [
            self._values(part, part.code in within, len(parts) == 1) for part in parts
        ]
        for values in product(*reversed(choices)):
            profile = dict(
                zip((part.code for part in parts), reversed(values), strict=True)
            )
            held = {code: profile[code] for code in within}
            moved = {code: value for code, value in profile.items() if code not in within}
            if moved:
                yield profile, self._profiles.contrast(moved, held)
            else:  # cells, against the one that is at every reference
                yield profile, self._profiles.difference(profile, {}, within)

    def _lines(self, term: Term, parts: Sequence[Part], heading: Row) -> Iterator[Line]:
        is_alone = len(parts) == 1
        has_reference = is_alone or len(self._within(parts)) == len(parts)
        levels = {
            part.code: part.levels or (0, 1)
            for part in parts
            if part.levels or (is_alone and not self._is_continuous(part))
        }
        keys = {code: level_texts(held) for code, held in levels.items()}
        shown = {
            code: self._labels.levels(self._parts[code].names, held)
            for code, held in levels.items()
        }
        steps = (self._step(part)[1] for part in parts if self._is_continuous(part))
        per = [step for step in steps if step]
        for profile, weights in self._contrasts(parts):
            row = heading._replace(
                key=", ".join(keys[code][profile[code]] for code in levels)
                or ("per" if per else ""),
                level=", ".join([*(shown[code][profile[code]] for code in levels), *per]),
            )
            if term.name in self._fit.counts:
                subjects, events = self._fit.counts[term.name][profile[term.factors[0]]]
                row = row._replace(subjects=subjects, events=events)
            if is_alone and levels:
                (part,) = parts
                pair = (
                    levels[part.code][int(j)] for j in (profile[part.code], part.baseline)
                )
                row = row.comparing(part.names, *pair)
            coefficient = self._coefficient(weights)
            if coefficient not in (None, term.name) and (
                label := self._labels.find(coefficient)
            ):
                row = row._replace(level=label)
            if has_reference or weights.any():
                yield Line.linear(row, weights, self._fit)

    def coefficient_labels(self, term: Term) -> dict[str, str]:
        """Name those of a term's coefficients that are a row by themselves."""
        parts = [self._parts[code] for code in term.factors]
        names = {}
        lines = self._lines(term, parts, Row("", self._title(term, parts)))
        for row, _, weights in lines:
            if weights is not None and (coefficient := self._coefficient(weights)):
                names[coefficient] = ": ".join(filter(None, [row.variable, row.level]))
        if len(parts) > 1 and self._labels.find(term.name) is None:
            # With no footnote to read it by, each level must stand beside its own variable.
            for profile, weights in self._contrasts(parts):
                coefficient = self._coefficient(weights)
                if coefficient and self._labels.find(coefficient) is None:
                    names[coefficient] = TIMES.join(
                        self._at(p, profile[p.code]) for p in parts
                    )
        return names

    def _at(self, part: Part, position: int) -> str:
        name = label_of(part, self._labels)
        if not part.levels:
            return name
        return f"{name}: {self._labels.levels(part.names, part.levels)[position]}"

    def _coefficient(self, weights: Array) -> str | None:
        """Return the coefficient that a contrast is, if it is just one."""
        used = np.flatnonzero(weights)
        is_one = len(used) == 1 and weights[used[0]] == 1
        return self._study.design.names[used[0]] if is_one else None

    def _title(self, term: Term, parts: Sequence[Part]) -> str:
        found = self._labels.find(term.name, ":".join(part.title for part in parts))
        if found is not None:
            return found
        return TIMES.join(label_of(part, self._labels) for part in parts) or term.name

    def _joint(
        self, term: Term, parts: Sequence[Part], heading: Row, block: Block
    ) -> Block:
        """Return the one row of a spline, which tests that the curve is flat."""
        matrix = np.array([weights for _, weights in self._contrasts(parts)])
        test = self._fit.uncertainty.joint_test(matrix)
        note = "A term with several degrees of freedom (df) shows its joint Wald test."
        row = heading._replace(
            **everyone(self._study, self._fit),
            kind=RowKind.JOINT,
            key=f"{test.df} df",
            level=f"spline, {test.df} df" if term.is_spline else f"{test.df} df",
            pvalue=test.pvalue,
            notes=(*heading.notes, note),
        )
        tell(joint_doubts(self._fit, test))
        return block._replace(rows=[row])

    def _step(self, part: Part) -> tuple[float, str]:
        """Return how far a number moves in its row, and the user's step in words, if any."""
        if (step := self._request.step_of(*part.names)) is not None:
            return step, f"per {number_text(step)}"
        for name in part.variables:
            if (step := self._request.step_of(name)) is not None:
                text = f"per {number_text(step)} of {self._labels.name(name)}"
                return step * self._slope(part, name), text
        return 1.0, ""

    def _slope(self, part: Part, name: str) -> float:
        """Return how much an expression rises with its variable, if that is always the same."""
        design = self._study.design
        assert isinstance(design, FormulaDesign)
        values = design.values_of(part.code, pd.DataFrame({name: TRIED_VALUES}))
        slopes = np.diff(values) / np.diff(TRIED_VALUES)
        if len(part.variables) > 1 or not np.allclose(
            slopes, slopes[0], rtol=1e-8, atol=0
        ):
            raise ValueError(
                f"per= cannot give {name!r} a step, because the model has it as {part.code}, which "
                "is not a straight line in it alone, or depends on the other rows. Give that term "
                f"a step, as in per={{{part.code!r}: 10}}."
            )
        return float(slopes[0])

    def _notes(self, term: Term, parts: Sequence[Part]) -> Iterator[str]:
        """Yield what a reader needs to know of a term's rows."""
        names = [label_of(part, self._labels) for part in parts]
        codes = set(term.factors)
        within = [label_of(part, self._labels) for part in self._within(parts)]
        compared = [name for name in names if name not in within]
        title = TIMES.join(names)
        if len(parts) > 1 and not term.is_basis:
            scale = self._request.scale
            what = (
                f"{scale}s for {compared[0]}"
                if len(compared) == 1
                else f"{scale}s of {scale}s"
            )
            if not compared:
                yield f"The rows of {title} compare each combination with the reference."
            elif within:
                yield f"The rows of {title} are {what} within each level of {' and '.join(within)}."
            else:
                yield f"A row of {title} is a {scale} of {scale}s."
        others = [each for each in self.terms if each is not term]
        moved = codes - {part.code for part in self._within(parts)} or codes
        partners = dict.fromkeys(
            code
            for each in others
            if moved <= set(each.factors)
            for code in each.factors
            if code not in codes
        )
        if partners and parts:
            where = " and ".join(
                self._at_baseline(self._parts[code]) for code in partners
            )
            yield f"The rows of {title} hold where {where}."
        for name in term.variables:
            readers = [p for p in self._parts.values() if name in p.variables]
            if len(readers) > 1 and not all(
                p.levels or p.code in self._fit.counts for p in readers
            ):
                yield (
                    f"{self._labels.name(name)} is in several terms, which cannot change apart, so "
                    "their rows are not its effect."
                    + (
                        ""
                        if self._request.is_brief
                        else " average= or plot_effect shows that."
                    )
                )
        yield from dummy_notes(term.name, self._fit, self._parts, self._labels)

    def _at_baseline(self, part: Part) -> str:
        name = label_of(part, self._labels)
        if part.is_basis:
            return f"the columns of {name}'s curve are 0"
        levels = part.levels or (0, 1)
        if self._is_continuous(part):
            return f"{name} is 0"
        return f"{name} is {self._labels.levels(part.names, levels)[int(part.baseline)]}"


def checked_labels(study: Study, labels: Any) -> Labels:
    """Read the user's labels, and warn of any that name nothing in a model or its data."""
    checked = Labels(labels)
    checked.check(
        row_blocks.known_names(study), [*study.about.columns, study.about.time_name]
    )
    return checked


def coefficient_labels(study: Study, fit: Estimate, labels: Any) -> dict[str, str]:
    """Name the coefficients. With labels, one that has a row of its own is named as that is."""
    if labels is None:
        return {name: name for name in study.design.names}
    checked = checked_labels(study, labels)
    fit = replace(fit, uncertainty=fit.uncertainty.or_missing())
    maker = TermRows(study, fit, Request(checked, 0.05, {}, None))
    names = {name: checked.name(name) for name in study.design.names}
    for term in maker.terms:
        if term.factors and not term.is_basis:
            names |= maker.coefficient_labels(term)
    return names
