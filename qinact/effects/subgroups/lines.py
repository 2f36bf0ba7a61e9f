"""An exposure's effect in each subgroup, with its counts and the test of interaction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qinact.common.doubts import Doubt, anywhere, pooled, silenced, tell
from qinact.common.linalg import Array
from qinact.effects import averaged_rows, derived_columns, profiles, row_blocks
from qinact.effects.exposures import Exposure
from qinact.effects.letters import cells_of
from qinact.effects.row_blocks import Line, Request
from qinact.effects.rows import Row, RowKind
from qinact.effects.subgroups import refitting
from qinact.effects.subgroups.groupings import Subgrouping
from qinact.effects.subgroups.refitting import Refit
from qinact.estimation.replication import Plan
from qinact.exceptions import NotEstimableError
from qinact.inference.uncertainty import Uncertainty
from qinact.inputs.formula.parts import Part
from qinact.inputs.formula.terms import title_of
from qinact.records import Estimate
from qinact.reporting.summary import doubts_of
from qinact.study import Study

NOT_ESTIMABLE = (
    "A subgroup is not estimable if one of its arms has no subjects or no events or, for a risk, "
    "nobody who is known to be free of the event. Such an arm is left out of that variable's fit."
)
VARIES = {
    "ratio": (
        "In this model the ratio differs between subjects, so a row is its geometric mean over "
        "the subgroup."
    ),
    "difference": (
        "In this model the difference varies between subjects, so a row is its mean over the "
        "subgroup."
    ),
}


class Subgrouped(NamedTuple):
    """Some subgroups' lines in one data set, with a list for each arm but the reference."""

    lines: list[list[Line]]
    fit: Estimate  # that they come from
    doubts: list[Doubt]  # of that fit, which the first fit did not have
    left_out: tuple[int, ...] = (0, 0)  # those with no value, and those in no group


def rows_of(found: Sequence[Subgrouped], request: Request) -> list[list[Row]]:
    """Give each arm's lines their figures and the test of interaction, over all imputations."""
    lines = [
        row_blocks.pooled(each) for each in zip(*(f.lines for f in found), strict=True)
    ]
    variable = lines[0][0].row.variable
    doubts = pooled([each.doubts for each in found])
    # Two groupings of one column may print alike, so the subject is the grouping as written.
    about = (d._replace(subject=f"{d.subject}, {lines[0][0].row.term}") for d in doubts)
    tell(doubt.only_for(f"the subgroups of {variable}") for doubt in about)
    counts = np.mean([each.left_out for each in found], axis=0)
    notes = tuple(
        f"{np.ceil(count):.0f} subjects {who} of {variable} are left out of its rows."
        for count, who in zip(counts, ["with no value", "in no group"], strict=True)
        if count
    )
    gaps = [gap for each in lines for gap in _gaps(each)]
    return [
        row_blocks.with_overall(
            [
                row._replace(notes=notes + row.notes)
                for row in row_blocks.estimated(each, request)
            ],
            gaps,
            found[0].fit,
            least_df=1,
        )
        for each in lines
    ]


class SubgroupLines:
    """Works out an exposure's effects in one data set. A number counts as one arm."""

    def __init__(
        self,
        study: Study,
        fit: Estimate,
        exposure: Exposure,
        request: Request,
        plan: Plan,
    ) -> None:
        self._study = study
        self._fit = fit
        self.exposure = exposure
        self._request = request
        self._plan = plan
        part = exposure.part
        self._n_arms = len(part.levels) or 1
        self._arms = (
            np.zeros(study.about.nobs, int) if exposure.codes is None else exposure.codes
        )
        self.reference = int(part.baseline)
        self.compared = [j for j in range(self._n_arms) if j != self.reference] or [0]
        self.step = request.step_of(*part.names)

    def total(self) -> Subgrouped:
        """Return the line of all subjects, from the fit as it is."""
        study, fit = self._study, self._fit
        counts = study.tally(self._arms, self._n_arms, fit.t0)
        weights = profiles.population_weights(study, fit)
        lists = []
        for arm in self.compared:
            x, base = self._designs(study, arm)
            derived_columns.check(study, x, base)
            row = self._counted(Row("", "All subjects", is_total=True), counts, arm)
            effect = averaged_rows.effect(
                study, fit, x, base, weights, self._request.average
            )
            lists.append([Line(row, effect)])
        return Subgrouped(lists, fit, [])

    def of(self, by: Subgrouping) -> Subgrouped:
        """Return the lines of one variable's subgroups."""
        study, fit, labels = self._study, self._fit, self._request.labels
        shape = len(by.levels), self._n_arms
        cells = np.where(
            (by.codes < 0) | (self._arms < 0), -1, by.codes * shape[1] + self._arms
        )
        counts = study.tally(cells, shape[0] * shape[1], fit.t0).reshape(*shape, 2)
        is_good = refitting.supported(study, fit, cells, shape[0] * shape[1])
        kept = np.where(cells < 0, self._others_kept(by), is_good[cells])
        is_good = is_good.reshape(shape)
        is_pair = is_good[:, self.compared] & is_good[:, [self.reference]]

        part = Part(by.names[0], by.names[-1], by.variables)
        variable = row_blocks.label_of(part, labels)
        left_out = study.tally(np.where(by.codes < 0, by.is_outside, -1), 2, fit.t0)[:, 0]
        refit, doubts = self._refit(by, kept) if is_pair.any() else (None, [])
        heading = Row(by.names[0], variable)
        rows = [
            heading._replace(key=str(j), level=text)
            for j, text in enumerate(labels.levels(by.names, by.levels))
        ]
        lines = [
            list(self._lines(refit, by, arm, rows, counts, is_pair[:, i]))
            for i, arm in enumerate(self.compared)
        ]
        return Subgrouped(lines, refit.fit if refit else fit, doubts, tuple(left_out))

    def _others_kept(self, by: Subgrouping) -> Array:
        """Mark those in no arm, whose blank the formula deals with, if they can be fitted."""
        is_other = (self._arms < 0) & (by.codes >= 0)
        if not is_other.any():
            return np.asarray(is_other)
        cells = np.where(is_other, by.codes, -1)
        is_good = refitting.supported(self._study, self._fit, cells, cells.max() + 1)
        return np.asarray(is_other & is_good[cells])

    def _refit(self, by: Subgrouping, kept: Array) -> tuple[Refit | None, list[Doubt]]:
        """Fit the interaction, and return the doubts about it that the first fit did not have."""
        study, fit = self._study, self._fit
        try:
            with silenced():
                refit = refitting.refit(study, fit, self.exposure, by, kept, self._plan)
        except NotEstimableError as error:
            return None, [
                Doubt("not estimable", "", f"The rows are not estimable. {error}")
            ]
        # It is another fit, so a doubt of the same kind may be graver. Only a copy is left out.
        known = anywhere(doubts_of(study.about, [fit]))
        # Its coefficients are not the table's, so only its cells can tell the rows apart.
        return refit, [
            doubt._replace(places=cells_of(doubt))
            for doubt in doubts_of(refit.study.about, [refit.fit])
            if doubt._replace(places=()) not in known
        ]

    def _designs(self, study: Study, arm: int) -> tuple[Array, Array]:
        """Return everyone's rows of the design with the exposure, and without it."""
        if self.exposure.codes is None:
            raised = self.exposure.raised(study, self.step or 1)
            return raised[:], study.data.columns["exog"]
        designs = self.exposure.at_levels(study)
        return designs[arm][:], designs[self.reference][:]

    def _counted(self, row: Row, counts: Array, arm: int) -> Row:
        subjects, events = counts[sorted({arm, self.reference})].sum(axis=0)
        by_arm = tuple((int(n), int(m)) for n, m in counts)
        if (part := self.exposure.part).levels:
            row = row.comparing(part.names, part.levels[arm], part.levels[self.reference])
        return row._replace(subjects=subjects, events=events, by_arm=by_arm)

    def _lines(
        self,
        refit: Refit | None,
        by: Subgrouping,
        arm: int,
        rows: list[Row],
        counts: Array,
        is_pair: Array,
    ) -> Iterator[Line]:
        if refit is not None and is_pair.any():
            x, base = self._designs(refit.whole, arm)
            weights = profiles.population_weights(refit.study, refit.fit)
        for j, row in enumerate(rows):
            row = self._counted(row, counts[j], arm)
            if refit is not None and is_pair[j]:
                row = row.comparing([refit.factor, title_of(refit.factor)], by.levels[j])
                within = weights * (by.codes[refit.kept] == j)
                changes = (x - base)[within > 0]
                if refit.estimable(changes.mean(axis=0)):
                    if self._request.average is None and not np.allclose(
                        changes, changes[0]
                    ):
                        note = VARIES[self._request.scale]
                        row = row._replace(notes=(*row.notes, note))
                    designs = x[:, refit.used], base[:, refit.used]
                    average = self._request.average
                    yield Line(
                        row,
                        averaged_rows.effect(
                            refit.study, refit.fit, *designs, within, average
                        ),
                    )
                    continue
            notes = row.notes if is_pair[j] else (*row.notes, NOT_ESTIMABLE)
            yield Line(row._replace(kind=RowKind.NOT_ESTIMABLE, notes=notes), None)


def _gaps(lines: list[Line]) -> list[Uncertainty]:
    """Return each subgroup's effect less the first's, on the scale that is shown."""
    shown = [line.effect for line in lines if line.effect]
    return [each - shown[0] for each in shown[1:]]
