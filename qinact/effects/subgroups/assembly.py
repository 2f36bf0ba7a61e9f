"""The table of subgroups, from the rows of each variable that makes some."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qinact.common.doubts import Doubt, recording, warning_notes
from qinact.effects import footnotes, imputed_columns, letters, row_blocks
from qinact.effects.exposures import Exposure, exposures_of
from qinact.effects.footnotes import Fitted
from qinact.effects.ratio_table import RatioTable
from qinact.effects.row_blocks import Request, label_of
from qinact.effects.rows import Column, Row, Sheet
from qinact.effects.subgroups import groupings
from qinact.effects.subgroups.lines import Subgrouped, SubgroupLines, rows_of
from qinact.effects.subgroups.sources import columns_of, tables_of
from qinact.exceptions import listing, suggestion
from qinact.inputs import arguments
from qinact.records import Estimate
from qinact.reporting.cautions import Cautions
from qinact.reporting.summary import doubts_of, readers_doubts
from qinact.reporting.user_labels import Labels, squeezed
from qinact.reporting.value_labels import number_text
from qinact.study import Study


class Wanted(NamedTuple):
    """Whose effect is to be shown in which subgroups, where to find those, and how to run."""

    name: str
    by: list[str]
    data: Any
    caller: Mapping[str, Any]
    n_jobs: int | None
    progress: bool | None


class _Part(NamedTuple):
    """Each arm's rows for everyone or for one variable, and the doubts about them."""

    by_arm: list[list[Row]]
    doubts: list[Doubt]


def table(
    study: Study,
    fit: Estimate,
    wanted: Wanted,
    request: Request,
    title: str | None,
    digits: int | None,
) -> RatioTable:
    """Tabulate an effect in everyone, and then in each variable's subgroups."""
    fit.uncertainty.require()
    request = request.for_fit(fit)
    maker, parts, told = _parts(study, fit, wanted, request)
    if request.is_brief:
        parts, warnings = _with_cautions(study, fit, maker, parts)
    else:
        warnings = warning_notes([*doubts_of(study.about, [fit]), *told])
    by_arm = [
        [row for part in parts for row in part.by_arm[j]]
        for j in range(len(maker.compared))
    ]
    names, levels = maker.exposure.part.names, maker.exposure.part.levels
    arms = request.labels.levels(names, levels)
    shown = [
        _column(Fitted(study.about, fit, rows, []), arms, arm, maker.reference, request)
        for rows, arm in zip(by_arm, maker.compared, strict=True)
    ]
    every_row = Fitted(study.about, fit, [row for rows in by_arm for row in rows], [])
    notes = [
        _reading(study, fit, arms, maker, request),
        *footnotes.details([every_row], shown[:1], request.is_brief),
    ]
    headings = [request.labels.group(names, levels, j) for j in range(len(arms))]

    def relabel(labels: Labels) -> RatioTable:
        return table(study, fit, wanted, request._replace(labels=labels), title, digits)

    methods = footnotes.method_note([fit], shown, request.is_brief)
    sheet = Sheet(shown, request.alpha, title or "", digits, headings, warnings, methods)
    return RatioTable(sheet, notes, relabel)


def _with_cautions(
    study: Study, fit: Estimate, maker: SubgroupLines, parts: list[_Part]
) -> tuple[list[_Part], list[str]]:
    """Give the rows the letters of their doubts, and return the notes that explain them."""
    (of_fit,) = readers_doubts(study.about, [fit])
    cautions = Cautions([of_fit])
    variables = maker.exposure.part.variables
    marked = []
    for part in parts:
        doubts = [*of_fit, *part.doubts]
        by_arm = [
            letters.lettered(rows, cautions, doubts, study, variables)
            for rows in part.by_arm
        ]
        marked.append(part._replace(by_arm=by_arm))
    return marked, cautions.notes()


def _part(lines: Iterable[Subgrouped], request: Request) -> _Part:
    with recording() as doubts:
        return _Part(rows_of(list(lines), request), doubts)


def _parts(
    study: Study, fit: Estimate, wanted: Wanted, request: Request
) -> tuple[SubgroupLines, list[_Part], list[Doubt]]:
    """Return the first imputation's maker of lines, each part of the table, and all doubts."""
    name, by, data, caller, n_jobs, progress = wanted
    makers, by_imputation = [], []
    with recording() as told:
        for one_study, one_fit, source in zip(
            study.each, fit.each, tables_of(data, len(fit.each)), strict=True
        ):
            size = None if one_fit.precision else one_fit.uncertainty.n_draws
            plan = arguments.plan(
                size,
                one_fit.precision,
                one_fit.seed,
                n_jobs,
                progress,
                one_fit.small_sample,
            )
            exposure = _exposure(one_study, one_fit, name, request)
            makers.append(SubgroupLines(one_study, one_fit, exposure, request, plan))
            known, column = columns_of(one_study, source, is_imputed=bool(fit.members))
            by_imputation.append(
                [groupings.read(each, known, column, caller) for each in by]
            )
        imputed_columns.check(study, fit, exposure.part.variables)
        row_blocks.check_same_levels(name, [m.exposure.part.levels for m in makers])
        names = row_blocks.known_names(study)
        by_variable = list(zip(*by_imputation, strict=True))
        for versions in by_variable:
            each = versions[0]
            if squeezed(each.names[0]) in map(squeezed, exposure.part.names):
                raise ValueError(f"by must hold other variables than {name!r}.")
            row_blocks.check_same_levels(each.names[0], [v.levels for v in versions])
            names |= dict.fromkeys(each.names) | {each.names[0]: each.levels}
        parts = [_part(map(SubgroupLines.total, makers), request)]
        parts += [
            _part(map(SubgroupLines.of, makers, each), request) for each in by_variable
        ]
    request.labels.check(names, known)
    return makers[0], parts, told


def _exposure(study: Study, fit: Estimate, name: Any, request: Request) -> Exposure:
    exposures = list(exposures_of(study, fit))
    for exposure in exposures:
        names = [*exposure.part.names, *exposure.part.variables]
        if squeezed(name) in map(squeezed, [*names, *(p.code for p in exposure.readers)]):
            steps = (
                [] if exposure.part.levels else list(map(squeezed, exposure.part.names))
            )
            if unknown := [key for key in request.per if key not in steps]:
                raise ValueError(
                    f"per has the key {unknown[0]!r}, but only the variable whose effect is shown "
                    "can have a step, and only if it is a number."
                )
            if exposure.is_curve:
                raise ValueError(
                    f"{name!r} is a spline, so it has no one effect. Use plot_effect with by=."
                )
            return exposure
    known = [exposure.part.title for exposure in exposures]
    raise ValueError(
        f"The model has no variable {name!r}.{suggestion(name, known)} It has "
        f"{listing(known, 20) or 'none'}."
    )


def _column(
    fitted: Fitted, arms: list[str], arm: int, reference: int, request: Request
) -> Column:
    if len(arms) > 2:
        fitted = fitted._replace(name=f"{arms[arm]} vs {arms[reference]}")
    (column,) = footnotes.columns_of([fitted], request)
    return column._replace(arms=(arm, reference) if arms else ())


def _reading(
    study: Study,
    fit: Estimate,
    arms: list[str],
    maker: SubgroupLines,
    request: Request,
) -> str:
    """Say what is compared, and how."""
    exposure = maker.exposure
    name = label_of(exposure.part, request.labels)
    compared = (
        f"per {'unit' if maker.step is None else number_text(maker.step)} of {name}"
    )
    if arms:
        others = " or ".join(arms[arm] for arm in maker.compared)
        compared = f"for {name} {others}, against {arms[maker.reference]}"
    fellows = [part.code for part in exposure.fellows(study)]
    not_adjusted_for = {*fellows, *study.about.intercepts}
    adjusted = dict.fromkeys(
        label_of(part, request.labels)
        for part in row_blocks.parts(study).values()
        if part.code not in not_adjusted_for
    )
    sentences = [
        *footnotes.meanings([fit], request),
        f"Each effect is {compared}"
        + (f", adjusted for {', '.join(adjusted)}." if adjusted else "."),
        "A variable's rows come from the model with its interaction added, and its p is the Wald "
        "test that their effects are equal.",
    ]
    if request.average is not None:
        sentences.append("Each row is averaged over its own subgroup.")
    parts = row_blocks.parts(study)
    for names in (names for names in fit.dummies if exposure.part.code in names):
        dummies = ", ".join(label_of(parts[each], request.labels) for each in names)
        averages = "" if request.average is None else " Averages set the others to 0."
        sentences.append(
            f"Nobody has two of {dummies}, but only {name} interacts with the subgroups, and its "
            f"reference includes those with the others.{averages}"
        )
        if not request.is_brief:
            sentences.append(
                "If they are the levels of one factor, fit that as one column."
            )
    return " ".join(sentences)
