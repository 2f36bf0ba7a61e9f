"""The table of risk and time lost by group, with the contrasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from qinact.common.doubts import Doubt, merged, warning_notes
from qinact.common.linalg import Array
from qinact.inference.uncertainty import Method, Uncertainty
from qinact.records import FOOTNOTE, Description, GroupEstimate
from qinact.reporting import limit_methods
from qinact.reporting.cautions import Cautions, for_readers, of_resampling
from qinact.reporting.numbers import (
    RISK_PLACES,
    difference_text,
    places_for,
    ratio_text,
    time_places,
)
from qinact.reporting.sampling import source_text
from qinact.reporting.summary import NO_INFERENCE, design_notes, pvalue_cell
from qinact.reporting.tables import Summary, Table
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import (
    horizon_text,
    level_percent,
    level_text,
    with_unit,
)

SCALES = "on the logit scale for a group's figure and the log scale for a ratio"
# The measures that follow from another, and so share its doubts.
RESTS_ON = {"rmst": "mean", "excess_mean": "mean", "excess_risk": "risk"}


class Intervals(NamedTuple):
    """A figure for each of some groups."""

    values: Array
    lower: Array
    upper: Array
    methods: Array  # of the limits
    pvalues: Array | None = None
    letters: Sequence[str] = ()  # of the cautions, in brief notes

    @classmethod
    def of(cls, figures: Uncertainty, alpha: float) -> Intervals:
        """Return some estimates with their limits."""
        lower, upper = figures.limits(alpha)
        return cls(figures.estimates, lower, upper, figures.methods)


class Row(NamedTuple):
    """What is shown of one measure. Contrasts are of the groups other than the reference."""

    name: str
    title: str
    is_time: bool
    by_group: Intervals
    differences: Intervals
    ratios: Intervals


def has_competing(about: Description, fit: GroupEstimate) -> bool:
    """Say whether anyone has a competing event in the window."""
    return bool(about.n_competing if fit.n_competing is None else fit.n_competing)


def _levels(fit: GroupEstimate) -> list[list[Any]]:
    return [list(dict.fromkeys(column)) for column in zip(*fit.levels, strict=True)]


def check_labels(about: Description, fits: list[GroupEstimate], labels: Labels) -> None:
    """Warn of labels that name nothing in a table."""
    first = fits[0]
    known: dict[str, Any] = dict.fromkeys([*first.labels, about.time_name])
    for names, held in zip(first.factors, _levels(first), strict=True):
        known |= dict.fromkeys(names, held)
    if first.cause is not None:
        known[about.named("status")] = list(dict.fromkeys(fit.cause for fit in fits))
    labels.check(known, about.columns)


def cause_names(
    about: Description, fits: list[GroupEstimate], labels: Labels
) -> list[str]:
    """Name the cause of each record."""
    status = [about.named("status")]
    return [
        labels.find_level(status, fit.cause)
        or (level_text(fit.cause) if fit.is_one_cause else "All")
        for fit in fits
    ]


def group_names(fit: GroupEstimate, labels: Labels) -> list[str]:
    """Name each group, with a line for each of its variables."""
    levels = _levels(fit)
    if not fit.factors:
        return [labels.name(label) for label in fit.labels]
    return [
        labels.find(label)
        or "\n".join(
            labels.group(names, held, held.index(level))
            for names, held, level in zip(fit.factors, levels, group, strict=True)
        )
        for label, group in zip(fit.labels, fit.levels, strict=True)
    ]


def summary(
    about: Description,
    fits: list[GroupEstimate],
    measures: list[list[Row]],
    labels: Labels,
    title: str | None,
    alpha: float,
    is_brief: bool,
) -> Summary:
    """Tabulate the figures: a block for each horizon and cause, and a column for each group.

    With two groups their contrast is in the same table. More get a table of their own.
    """
    first = fits[0]
    check_labels(about, fits, labels)
    totals = [fit for fit in fits if not fit.is_one_cause]
    names = group_names(first, labels)
    reference = names[first.reference].replace("\n", ", ")
    level = f"({level_percent(alpha)} CI)"
    contrast_header = [f"Difference\n{level}", "p", f"Ratio\n{level}", "p"]
    is_pair = len(names) == 2
    methods = _methods_shown(measures)
    marks = limit_methods.marks(methods)
    if is_brief:
        measures, warnings = _with_cautions(about, fits, measures)
    blocks = []
    contrast_blocks = []
    for fit, rows in zip(fits, measures, strict=True):
        blanks = [""] * len(contrast_header) * is_pair
        block = [row + blanks for row in _counts(about, fit, is_brief)]
        contrasts = []
        for row in rows:
            name = with_unit(row.title, about) if row.is_time else row.title
            places = _places(
                row, time_places(fit.t0 - fit.start) if row.is_time else RISK_PLACES
            )
            texts = _contrasts(row, places, marks)
            block.append([name, *_entries(row.by_group, places, marks)])
            block[-1] += texts[0] if is_pair else []
            for i, (j, text) in enumerate(zip(fit.others, texts, strict=True)):
                contrasts.append(
                    [name if i == 0 else "", names[j].replace("\n", ", "), *text]
                )
        blocks.append(block)
        contrast_blocks.append(contrasts)

    stubs = {
        "t0": ["" if fit.is_one_cause else horizon_text(fit.t0, about) for fit in fits]
    }
    if first.cause is not None:
        stubs["Cause"] = cause_names(about, fits, labels)
    header = ["", *names, *(contrast_header if is_pair else [])]
    tables = [_stacked(stubs, blocks, header, 1, title or "Risk and Time Lost", is_pair)]
    if len(names) > 2:
        header = ["", "Group", *contrast_header]
        tables.append(
            _stacked(stubs, contrast_blocks, header, 2, f"Against {reference}", True)
        )
    doubts = [*about.doubts, *(doubt for fit in fits for doubt in fit.doubts)]
    slight = [doubt.message for doubt in merged(doubts) if doubt.code == FOOTNOTE]
    if not is_brief:
        warnings = warning_notes(doubt for doubt in doubts if doubt.code != FOOTNOTE)
    notes = [
        _reading(about, totals, reference if len(names) > 1 else None, alpha, is_brief),
        *_method_notes(first, methods, is_brief),
        *_comparisons(about, totals),
        *(_dropped(about) if is_brief else slight),
        *design_notes(about, totals),
        *warnings,
    ]
    return Summary(tables, notes)


def _dropped(about: Description) -> list[str]:
    count = about.n_dropped
    return (
        [f"{count} {'row was' if count == 1 else 'rows were'} dropped."] if count else []
    )


def _with_cautions(
    about: Description, fits: list[GroupEstimate], measures: list[list[Row]]
) -> tuple[list[list[Row]], list[str]]:
    """Give each figure the letters of its doubts, and return the notes that explain them."""
    of_data = [*for_readers(about.doubts), *of_resampling(fits[0])]
    by_fit = []
    for fit in fits:
        if not fit.is_one_cause:
            shared = [*of_data, *(doubt for doubt in fit.doubts if not doubt.places)]
        by_fit.append([*shared, *fit.doubts])
    cautions = Cautions(by_fit)

    def lettered(row: Row, fit: GroupEstimate, doubts: list[Doubt]) -> Row:
        name = RESTS_ON.get(row.name, row.name)
        places = [(group, name) for group in fit.labels]
        own = [cautions.marks(doubts, [place]) for place in places]
        pairs = ([places[j], places[fit.reference]] for j in fit.others)
        both = [cautions.marks(doubts, pair) for pair in pairs]
        return row._replace(
            by_group=row.by_group._replace(letters=own),
            differences=row.differences._replace(letters=both),
            ratios=row.ratios._replace(letters=both),
        )

    marked = [
        [lettered(row, fit, doubts) for row in rows]
        for fit, rows, doubts in zip(fits, measures, by_fit, strict=True)
    ]
    return marked, cautions.notes()


def _stacked(
    stubs: dict[str, list[str]],
    blocks: list[list[list[str]]],
    header: list[str],
    n_labels: int,
    title: str,
    has_contrasts: bool,
) -> Table:
    """Stack blocks of rows, each with its ``stubs``. A single horizon is named above the labels."""
    # A cause may have none of the measures that were chosen.
    stubs = {name: list(compress(texts, blocks)) for name, texts in stubs.items()}
    blocks = list(filter(None, blocks))
    rules = np.cumsum([len(block) for block in blocks])[:-1].tolist()
    if not any(stubs["t0"][1:]):
        header = [f"t0 = {stubs['t0'][0]}", *header[1:]]
        stubs = {name: texts for name, texts in stubs.items() if name != "t0"}
    rows = [
        [*(texts[j] if i == 0 else "" for texts in stubs.values()), *row]
        for j, block in enumerate(blocks)
        for i, row in enumerate(block)
    ]
    header = [*stubs, *header]
    n_labels += len(stubs)
    joined = list(range(len(header) - 3, len(header))) if has_contrasts else []
    align = "l" * n_labels + "r" * (len(header) - n_labels)
    return Table(rows, align, header, title, rules, joined)


def _counts(about: Description, fit: GroupEstimate, is_brief: bool) -> list[list[str]]:
    subjects, events, followed, largest_weight = fit.counts.T
    if fit.is_one_cause:
        return [["Events by t0", *(f"{count:.0f}" for count in events)]]
    counts = {"Subjects": subjects, "Events by t0": events}
    if fit.competing is not None and has_competing(about, fit):
        counts["Competing events"] = fit.competing
    counts["Followed at t0"] = followed
    rows = [[name, *(f"{count:.0f}" for count in each)] for name, each in counts.items()]
    weights = ["Largest weight", *(f"{weight:.2f}" for weight in largest_weight)]
    return rows if is_brief else [*rows, weights]


def _places(row: Row, least: int) -> int:
    """Return enough decimal places for the narrowest interval of a row."""
    widths = np.concatenate(
        [each.upper - each.lower for each in (row.by_group, row.differences)]
    )
    return places_for(widths[widths > 0].min(initial=np.inf), least, least + 3)


def _entries(figures: Intervals, places: int, marks: dict[Method, str]) -> list[str]:
    return _marked(figures, partial(difference_text, least=places, digits=places), marks)


def _marked(
    figures: Intervals,
    write: Callable[[float, float, float], str],
    marks: dict[Method, str],
) -> list[str]:
    columns = figures.values, figures.lower, figures.upper, figures.methods
    letters = figures.letters or [""] * len(figures.values)
    return [
        "n/a"
        if np.isnan(value)
        else write(value, lower, upper) + marks.get(method, "") + own
        for value, lower, upper, method, own in zip(*columns, letters, strict=True)
    ]


def _contrasts(row: Row, places: int, marks: dict[Method, str]) -> list[list[str]]:
    """Return each group's difference and ratio, each followed by its own p-value."""
    columns = (
        _entries(row.differences, places, marks),
        _pvalues(row.differences),
        _marked(row.ratios, ratio_text, marks),
        _pvalues(row.ratios),
    )
    return [list(cells) for cells in zip(*columns, strict=True)]


def _pvalues(figures: Intervals) -> list[str]:
    if figures.pvalues is None:
        return [""] * len(figures.values)
    missing = np.isnan(figures.values)  # as the ratio of 0 to 0 is
    return list(map(pvalue_cell, np.where(missing, np.nan, figures.pvalues)))


def _methods_shown(measures: list[list[Row]]) -> set[Method]:
    return {
        Method(method)
        for rows in measures
        for row in rows
        for figures in (row.by_group, row.differences)
        for method in np.unique(figures.methods[~np.isnan(figures.lower)])
    }


def _method_notes(fit: GroupEstimate, methods: set[Method], is_brief: bool) -> list[str]:
    note = limit_methods.note(
        methods, fit.small_sample, fit.uncertainty.uses_t, SCALES, is_brief=is_brief
    )
    if Method.UNSEEN in methods and any(any(each.sandwiches or []) for each in fit.each):
        note += " The beta limits also allow for few clusters, by CR2 and t."
    return [note] if note else []


def _reading(
    about: Description,
    fits: list[GroupEstimate],
    reference: str | None,
    alpha: float,
    is_brief: bool,
) -> str:
    sentences = [
        "Risk is the share with the event by t0. Mean time lost is over everyone, and those "
        "without the event lose none."
    ]
    if has_competing(about, fits[-1]):
        sentences.append("It is the time lost to this cause alone.")
        if not is_brief:
            sentences.append(
                "For the restricted mean survival time, make every cause the event."
            )
    else:
        window = "t0 - start" if fits[0].start else "t0"
        sentences.append(
            f"The restricted mean survival time (RMST) is {window} less that."
        )
    if fits[0].quantiles:
        sentences.append("Quantiles of time lost are among those with the event.")
    if reference is not None:
        sentences.append(
            f"Each group has its own censoring curve. Differences and ratios are against the "
            f"reference, {reference}, and each p tests the one before it."
        )
    if fits[0].uncertainty.n_draws:
        source = source_text(about, fits, is_brief)
        sentences.append(f"{level_percent(alpha)} intervals from {source}")
    else:
        sentences.append(NO_INFERENCE)
    return " ".join(sentences)


def _comparisons(about: Description, fits: list[GroupEstimate]) -> list[str]:
    """Say how to read the causes and the expected figures, if there are any."""
    notes = []
    if fits[0].cause is not None:
        notes.append(
            f"The causes are the codes of {about.named('status')}. Their risks and mean times "
            "lost add up to those of all causes, but their quantiles do not."
        )
    if about.population is not None:
        methods = dict.fromkeys(
            "the mean hazard of those at risk (Ederer II)"
            if fit.n_late
            else "the mean of the subjects' own curves (Ederer I)"
            for fit in fits
        )
        method = " or, once some have entered late, from ".join(methods)
        notes.append(
            f"Expected figures are from {method}, in {about.population}. The table is taken as "
            "known. An excess is the observed less the expected. It is a comparison with the "
            "population, and not a causal effect. It may be 0 or less, so it has no ratio."
        )
    return notes
