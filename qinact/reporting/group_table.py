"""The table of risk and time lost by group, with the contrasts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qinact.doubts import messages
from qinact.linalg import Array
from qinact.records import Description, GroupEstimate
from qinact.reporting.effect_rows import (
    RISK_PLACES,
    difference_text,
    ratio_text,
    time_places,
)
from qinact.reporting.labels import horizon_text, level_percent, with_unit
from qinact.reporting.naming import Labels
from qinact.reporting.sampling import replicates_text
from qinact.reporting.summary import NO_INFERENCE, design_notes, pvalue_cell
from qinact.reporting.tables import Summary, Table

TIME_LIVED = "Restricted mean survival time"


class Measure(NamedTuple):
    """One row of figures."""

    name: str
    is_time: bool
    intervals: Array  # (groups, 4): the estimate, its standard error, and its limits
    contrasts: Array  # (other groups, 8), with the columns of a frame of contrasts


def measure_names(fit: GroupEstimate) -> list[str]:
    """Name the risk, the mean and the quantiles."""
    quantiles = [
        "Median time lost, if event" if q == 0.5 else f"Quantile {q}, if event"
        for q in fit.quantiles
    ]
    return ["Risk", "Mean time lost", *quantiles]


def has_competing(about: Description, fit: GroupEstimate) -> bool:
    """Say whether anyone has a competing event in the window."""
    return bool(about.n_competing if fit.n_competing is None else fit.n_competing)


def group_names(about: Description, fit: GroupEstimate, labels: Labels) -> list[str]:
    """Name each group, with a line for each of its variables. Warn of labels that name nothing."""
    levels = [list(dict.fromkeys(column)) for column in zip(*fit.levels, strict=True)]
    known: dict[str, Any] = dict.fromkeys(fit.labels)
    for names, held in zip(fit.factors, levels, strict=True):
        known |= dict.fromkeys(names, held)
    labels.check(known, about.columns)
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
    measures: list[list[Measure]],
    labels: Labels,
    title: str | None,
    alpha: float,
) -> Summary:
    """Tabulate the figures: a block of rows for each horizon, and a column for each group.

    With two groups their contrast is in the same table. More get a table of their own.
    """
    first = fits[0]
    names = group_names(about, first, labels)
    reference = names[first.reference].replace("\n", ", ")
    level = f"({level_percent(alpha)} CI)"
    contrast_header = [f"Difference\n{level}", f"Ratio\n{level}", "p"]
    is_pair = len(names) == 2
    blocks = []
    contrast_blocks = []
    for fit, rows in zip(fits, measures, strict=True):
        block = [row + [""] * 3 if is_pair else row for row in _counts(about, fit)]
        contrasts = []
        for name, is_time, intervals, compared in rows:
            name = with_unit(name, about) if is_time else name
            places = time_places(fit.t0 - fit.start) if is_time else RISK_PLACES
            texts = [_contrast(each, places) for each in compared]
            block.append([name, *(_entry(each, places) for each in intervals)])
            block[-1] += texts[0] if is_pair else []
            for i, (j, text) in enumerate(zip(fit.others, texts, strict=True)):
                contrasts.append(
                    [name if i == 0 else "", names[j].replace("\n", ", "), *text]
                )
        blocks.append(block)
        contrast_blocks.append(contrasts)

    horizons = [horizon_text(fit.t0, about) for fit in fits]
    header = ["", *names, *(contrast_header if is_pair else [])]
    tables = [
        _by_horizon(horizons, blocks, header, 1, title or "Risk and Time Lost", is_pair)
    ]
    if len(names) > 2:
        header = ["", "Group", *contrast_header]
        tables.append(
            _by_horizon(
                horizons, contrast_blocks, header, 2, f"Against {reference}", True
            )
        )
    doubts = messages([*about.doubts, *(doubt for fit in fits for doubt in fit.doubts)])
    notes = [
        _reading(about, fits, reference if len(names) > 1 else None, alpha),
        *design_notes(about, fits),
        *(f"Warning: {message}" for message in doubts),
    ]
    return Summary(tables, notes)


def _by_horizon(
    horizons: list[str],
    blocks: list[list[list[str]]],
    header: list[str],
    n_labels: int,
    title: str,
    has_contrasts: bool,
) -> Table:
    """Stack each horizon's rows. A single horizon is named above the labels."""
    rules = np.cumsum([len(block) for block in blocks])[:-1].tolist()
    if len(blocks) == 1:
        rows = blocks[0]
        header = [f"t0 = {horizons[0]}", *header[1:]]
    else:
        rows = [
            [horizon if i == 0 else "", *row]
            for horizon, block in zip(horizons, blocks, strict=True)
            for i, row in enumerate(block)
        ]
        header = ["t0", *header]
        n_labels += 1
    joined = [len(header) - 2, len(header) - 1] if has_contrasts else []
    align = "l" * n_labels + "r" * (len(header) - n_labels)
    return Table(rows, align, header, title, rules, joined)


def _counts(about: Description, fit: GroupEstimate) -> list[list[str]]:
    subjects, events, followed, largest_weight = fit.counts.T
    counts = {"Subjects": subjects, "Events by t0": events}
    if fit.competing is not None and has_competing(about, fit):
        counts["Competing events"] = fit.competing
    counts["Followed at t0"] = followed
    rows = [[name, *(f"{count:.0f}" for count in each)] for name, each in counts.items()]
    return [*rows, ["Largest weight", *(f"{weight:.2f}" for weight in largest_weight)]]


def _entry(figures: Array, places: int) -> str:
    value, _, lower, upper = figures
    return (
        "n/a" if np.isnan(value) else difference_text(value, lower, upper, places, places)
    )


def _contrast(figures: Array, places: int) -> list[str]:
    difference, se, lower, upper, ratio, ratio_lower, ratio_upper, pvalue = figures
    return [
        _entry(np.array([difference, se, lower, upper]), places),
        "n/a" if np.isnan(ratio) else ratio_text(ratio, ratio_lower, ratio_upper),
        pvalue_cell(pvalue),
    ]


def _reading(
    about: Description, fits: list[GroupEstimate], reference: str | None, alpha: float
) -> str:
    sentences = [
        "Risk is the share with the event by t0. Mean time lost is over everyone, and those "
        "without the event lose none."
    ]
    if has_competing(about, fits[-1]):
        sentences.append(
            "It is the time lost to this cause alone. For the restricted mean survival time, make "
            "every cause the event."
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
            f"reference, {reference}, and p tests a ratio of 1."
        )
    if fits[0].uncertainty.n_draws:
        source = replicates_text(fits[0])
        sentences.append(f"{level_percent(alpha)} intervals from {source}.")
    else:
        sentences.append(NO_INFERENCE)
    return " ".join(sentences)
